"""QUAlibrate: netCDF with an axis `qubit`, and readings `I` and `Q` or else `state`.

A drive is swept relative to each qubit's own setting, and a second coordinate has its full value.
"""

from collections.abc import Sequence
from dataclasses import replace

from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable

_READINGS = {"I": "i", "Q": "q", "state": "signal"}
_COORDINATES = {
    "full_amp": "amplitude",
    "abs_amp": "amplitude",
    "full_freq": "frequency",
    "freq_full": "frequency",
    "nb_of_pulses": "repeats",
    "N": "repeats",
}


def arranged(variables: Sequence[Variable]) -> list[Variable] | None:
    readings = [each for each in variables if each.name in _READINGS and "qubit" in each.dimensions]
    if not readings or any(each.name in ("shots", "ones") for each in variables):
        return None
    grid = readings[0].axes.keys()
    roles = _COORDINATES | ({} if [each.name for each in readings] == ["I"] else _READINGS)

    def is_of_the_scan(variable: Variable) -> bool:
        """A fit adds results for each qubit, which have names such as `amplitude` and `phase`."""
        own = variable.axes.keys()
        return own == grid or (own < grid and variable.use is not Use.MEASURED)

    kept = [each for each in variables if is_of_the_scan(each) or each.name in _COORDINATES]
    return [replace(each, role=roles.get(each.name, "")) for each in kept]
