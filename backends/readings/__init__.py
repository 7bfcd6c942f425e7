"""What a device hands back. Each kind of reading is one module here, and is listed in `KINDS`."""

from collections.abc import Mapping
from typing import Any

from metroloop.backends.readings.base import Detector, Reading, ReadoutModel
from metroloop.backends.readings.bits import whole
from metroloop.backends.readings.counts import Counts
from metroloop.backends.readings.photons import Photons
from metroloop.backends.readings.signal import Signal
from metroloop.backends.readings.soft import Soft
from metroloop.compiler.errors import InputError

__all__ = [
    "KINDS",
    "Counts",
    "Detector",
    "Photons",
    "Reading",
    "ReadoutModel",
    "Signal",
    "Soft",
    "from_data",
    "whole",
]

#: By their keys in a `result` message.
KINDS: dict[str, type[Reading]] = {kind.key: kind for kind in (Counts, Soft, Photons, Signal)}


def from_data(data: Mapping[str, Any]) -> Reading:
    """The inverse of `Reading.to_data`. `Job.read` checks the reading against its job."""
    try:
        for key, kind in KINDS.items():
            if key in data:
                return kind.from_data(data)
        return Counts.from_value(data)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"not a valid reading: {error!r:.200}") from None
