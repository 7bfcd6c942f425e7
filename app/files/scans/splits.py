"""The columns and axes that have no role, and yet divide a target's rows into groups."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.frames import cells_of
from metroloop.compiler.schema.sheet import UNITS
from metroloop.controller.scans.groups import Split
from metroloop.files.saved.table import Use
from metroloop.files.scans.advice import as_a_setting, as_arguments
from metroloop.files.scans.columns import Columns
from metroloop.files.scans.roles import Roles, Sweepable, names_a_reading

#: A column that is no axis divides the rows only if each value has this many on average.
_RECURRING = 2
#: A line is sought in the frequencies that were swept, and this share of their span beyond.
_BEYOND = 0.5


def _joint(*partitions: Array) -> Array:
    """The groups of rows that share their group in each of these."""
    joint = np.zeros(len(partitions[0]), dtype=np.int64)
    for groups in partitions:
        joint = np.unique(joint * (groups.max() + 1) + groups, return_inverse=True)[1]
    return joint


def _are_alike(first: Array, second: Array) -> bool:
    return bool(first.max() == second.max() == _joint(first, second).max())


def _could_divide(values: Array, places: Array, use: Use, is_one_setting: bool) -> bool:
    """Whether a column's values, at these places, were set rather than read or counted off."""
    if len(values) == len(places):
        counts_rows = values.dtype.kind in "iuf" and bool((np.diff(values[places]) == 1).all())
        if use is Use.SWEPT and not counts_rows:
            return True
        return is_one_setting and use is not Use.MEASURED
    if use in (Use.SWEPT, Use.INDEX):
        return True
    sizes = np.bincount(places)
    if np.count_nonzero(sizes > 1) < 2 and not is_one_setting:
        return False  # It holds remarks on single rows.
    if use is Use.MEASURED and values.dtype != object:
        # A second reading may recur too, but neither in blocks nor equally often.
        is_in_blocks = _RECURRING * np.count_nonzero(np.diff(places)) < len(places)
        return bool(is_in_blocks or (sizes.min() > 1 and sizes.max() <= _RECURRING * sizes.min()))
    return is_one_setting or _RECURRING * len(values) <= len(places)


def splits_of(columns: Columns, targets: Sequence[int | None]) -> Iterator[Split]:
    of_target = _joint(np.array([target or 0 for target in targets]))
    played = (columns.sheet.distinct(columns.place(role))[1] for role in columns.settings)
    settings = [_joint(of_target, groups) for groups in played]
    is_one_setting = all(_are_alike(of_target, groups) for groups in settings)
    known = [of_target, *settings]
    for column in sorted(columns.unused):
        heading = columns.headings[column]
        is_axis = heading.use in (Use.SWEPT, Use.INDEX)
        if not is_axis and names_a_reading(heading):
            continue
        try:
            values, places = columns.sheet.distinct(column)
        except InputError:  # It is too large to read, as no column of labels would be.
            continue
        if len(values) == 1 or not _could_divide(values, places, heading.use, is_one_setting):
            continue
        groups = _joint(of_target, places)
        # It may only say again what another column says, as a time in another unit does.
        if any(_are_alike(groups, other) for other in known):
            continue
        if heading.use is Use.INDEX and _are_alike(_joint(*known), _joint(*known, groups)):
            continue  # The other columns say all that changes along this axis.
        known.append(groups)
        labels = np.array(cells_of(values), dtype=object)[places].tolist()
        yield Split(heading.key, labels, *_offer(columns, column))


def _offer(columns: Columns, column: int) -> tuple[str, list[str]]:
    """The options with which the channel takes the column as a setting, if any, and those of them
    that are arguments for `--set`."""
    if options := as_a_setting(columns, column):
        return as_arguments(columns, options), []
    heading = columns.headings[column]
    dormant = columns.sweepable.dormant
    claims = Roles(Sweepable(dict.fromkeys(dormant, "Hz")), None).claims([heading])
    for key in dormant.keys() & claims.keys():
        values = columns.plain_numbers(column) / UNITS["Hz"].get(claims[key][0].unit, 1.0)
        if len(values):
            margin = _BEYOND * np.ptp(values)
            ends = f"low={values.min() - margin:.10g},high={values.max() + margin:.10g}"
            suggestion = f'nuisance.{dormant[key]}={{kind="uniform",{ends}}}'
            return f"--set {shlex.quote(suggestion)}", [suggestion]
    return "", []
