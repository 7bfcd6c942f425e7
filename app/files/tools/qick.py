"""What QICK's programs return, in any format: a sweep `x_pts`, and readings `avgi` and `avgq`.

A reading's axes are the readout channel, the readout within a shot, and the sweep; or a second
sweep `y_pts` and the first. Nothing says what was swept, or in which unit.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from metroloop.files.saved.grids import stacked
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable, by_group
from metroloop.files.tools.qubit_names import QUBIT

_FIRST_SWEEP = re.compile(r"(x|expt|f)_?pts")
_SECOND_SWEEP = re.compile(r"\w+pts")
_READINGS = {"avgi": "i", "avgq": "q", "avg_i": "i", "avg_q": "q"}
#: The magnitude and the angle of the reading, which would pass for the drive's.
_DERIVED = ("amps", "phases")


def arranged(variables: Sequence[Variable]) -> list[Variable] | None:
    groups = by_group(variables)
    scans = {group: scan for group, members in groups.items() if (scan := _scan(members))}
    if not scans:
        return None
    names = [QUBIT.search(group) for group in scans]
    qubits = [name[0] for name in names if name]
    if len(set(qubits)) == len(scans) > 1:
        return stacked([*zip(qubits, scans.values(), strict=True)])
    return [each for group, members in groups.items() for each in scans.get(group, members)]


def _scan(members: Sequence[Variable]) -> list[Variable] | None:
    readings = [each for each in members if each.name in _READINGS and not each.dimensions]
    lists = [each for each in members if len(each.long_sides) == 1 and each not in readings]
    sweeps = [each for each in lists if _SECOND_SWEEP.fullmatch(each.name)]
    sweeps.sort(key=lambda each: not _FIRST_SWEEP.fullmatch(each.name))
    if not (readings and sweeps):
        return None
    shape = readings[0].shape
    unnamed = ["qubit", "readout"]
    axes = [*unnamed, *(f"axis_{n}" for n in range(len(unnamed), len(shape)))][: len(shape)]
    found: list[Variable] = []
    for sweep in sweeps:
        (size,) = sweep.long_sides
        taken = [each.name for each in found]
        places = [n for n, side in enumerate(shape) if side == size and axes[n] not in taken]
        if places:
            axes[places[-1]] = sweep.name
            found.append(replace(sweep, shape=(size,), dimensions=(sweep.name,), use=Use.SWEPT))
    if not found:
        return None
    for each in members:
        if each.shape == shape and each not in sweeps and each.name not in _DERIVED:
            role = _READINGS.get(each.name, "")
            use = Use.MEASURED if role else each.use
            found.append(replace(each, dimensions=tuple(axes), role=role, use=use))
    return found
