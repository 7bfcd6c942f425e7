"""Tergite's autocalibration: netCDF in which each qubit has its own reading and its own axes.

Their names end in the qubit's, as `yq06` and `delaysq06` do. All values are in SI units, although
the file gives every unit as "NA".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metroloop.files.saved.grids import stacked
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable

#: The role and the unit of each axis that a scan can take.
_AXES = {
    "delays": ("time", "s"),
    "ramsey_delays": ("time", "s"),
    "artificial_detunings": ("shift", "Hz"),
    "mw_amplitudes": ("amplitude", ""),
    "mw_motzois": ("drag", ""),
    "spec_frequencies": ("frequency", "Hz"),
    "ro_frequencies": ("frequency", "Hz"),
    "ro_opt_frequencies": ("frequency", "Hz"),
}
#: Early files have the two parts of a reading as two variables.
_PARTS = {"_real": "i", "_imag": "q"}


def arranged(variables: Sequence[Variable]) -> list[Variable] | None:
    axes = {each.name: each for each in variables if each.dimensions == (each.name,)}
    parts: dict[tuple[str, str], dict[str, Variable]] = {}
    for reading in variables:
        qubit = reading.text("qubit")
        if not (qubit and reading.name.startswith(f"y{qubit}")):
            continue
        # Some experiments have a reading for each state that the qubit was prepared in.
        state = str(np.squeeze(reading.attributes.get("qubit_state", "")))
        role = next((role for end, role in _PARTS.items() if end in reading.name), "signal")
        own = [_renamed(reading, "y" if role == "signal" else role, role, "")]
        own += [_axis(axes[name], qubit) for name in reading.dimensions if name in axes]
        if state:
            own.append(replace(Variable.of("", "qubit_state", np.array(state)), use=Use.SWEPT))
        parts.setdefault((qubit, state), {}).update({each.name: each for each in own})
    if not parts:
        return None
    return stacked([(qubit, [*own.values()]) for (qubit, _), own in parts.items()])


def _axis(axis: Variable, qubit: str) -> Variable:
    name = axis.name.removesuffix(axis.text("coupler") or qubit)
    return _renamed(axis, name, *_AXES.get(name, ("", "")))


def _renamed(variable: Variable, name: str, role: str, unit: str) -> Variable:
    attributes = {"long_name": variable.name, "units": unit}
    return replace(variable, name=name, role=role, attributes=attributes)
