"""Every kind of device, and the one that a [device] table names."""

from collections.abc import Mapping
from typing import Any

# Importing a device is what makes its kind known.
from metroloop.backends.devices import aer, ideal  # noqa: F401
from metroloop.backends.devices.base import Device
from metroloop.backends.devices.ibm.device import IBMDevice  # noqa: F401
from metroloop.backends.devices.plugin import PluginDevice
from metroloop.backends.devices.pulsed.cirq import CirqDevice  # noqa: F401
from metroloop.backends.devices.pulsed.qibolab.device import QibolabDevice  # noqa: F401
from metroloop.backends.devices.pulsed.transmon.device import TransmonDevice  # noqa: F401
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.text import normal_name


def device_from(table: Mapping[str, Any], files: Files) -> Device:
    table = {"kind": aer.AerDevice.kind} | dict(table)
    bundled = normal_name(str(table["kind"])) in Device.kinds()
    return Device.from_table(table, files) if bundled else PluginDevice.named(table, files)
