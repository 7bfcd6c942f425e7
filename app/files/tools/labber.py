"""Labber's logs, in HDF5.

`Data/Data` has the axes (first step, channel, all further steps), and `Data/Channel names` names
its channels, a complex one twice. A channel that returns a whole trace lies in `Traces`, with the
axes (point, real or imaginary, entry). A file's further logs are in the groups `Log_2` and so on.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable, complex_of, texts
from metroloop.files.tools.qubit_names import by_qubit

_NAMES = "Data/Channel names"
_STEPS = ("first step", "further steps")


def arranged(variables: Sequence[Variable]) -> list[Variable] | None:
    paths = {each.path: each for each in variables}
    found: list[Variable] = []
    for start in (path.removesuffix(_NAMES) for path in paths if path.endswith(_NAMES)):
        own = {path.removeprefix(start): v for path, v in paths.items() if path.startswith(start)}
        channels = [*_channels(own), *_traces(own)]
        found += by_qubit([replace(each, group=f"{start}Data/Data") for each in channels])
    return found or None


def _field(log: Mapping[str, Variable], path: str, field: str) -> list[str]:
    return texts(log[path].values()[field]) if path in log else []


def _attributes(log: Mapping[str, Variable], name: str) -> dict[str, str]:
    """A channel is called "instrument - quantity", unless the user has named it."""
    units = zip(_field(log, "Channels", "name"), _field(log, "Channels", "unitPhys"), strict=True)
    return {"units": dict(units).get(name, ""), "label": name.rpartition(" - ")[2]}


def _joined(array: Variable, places: Sequence[int]) -> Array:
    """What lies at one place of an array's second axis, or at two as a complex number."""
    parts = [array.kept_values[:, place] for place in places]
    return parts[0] if len(parts) == 1 else complex_of(*parts)


def _channels(log: Mapping[str, Variable]) -> Iterator[Variable]:
    data = log["Data/Data"]
    names = _field(log, _NAMES, "name")
    stepped = _field(log, "Step list", "channel_name") or names[:-1]
    for name in dict.fromkeys(names):
        places = [place for place, each in enumerate(names) if each == name]
        yield Variable(
            "",
            name,
            data.shape[::2],
            partial(_joined, data, places),
            dimensions=_STEPS,
            attributes=_attributes(log, name),
            use=Use.SWEPT if name in stepped else Use.MEASURED,
        )


def _traces(log: Mapping[str, Variable]) -> Iterator[Variable]:
    """Traces are taken only from a log that has no other readings, since those are made of them."""
    if any(channel.use is Use.MEASURED for channel in _channels(log)):
        return
    first, _, further = log["Data/Data"].shape if _field(log, _NAMES, "name") else (1, 0, 1)
    axes: dict[str, tuple[int, float, float]] = {}
    for path, trace in log.items():
        if f"{path}_t0dt" not in log:
            continue
        points = trace.shape[0]
        start, step = log[f"{path}_t0dt"].values()[0]
        axis = trace.text("x, name") or "x"
        if axes.setdefault(axis, (points, start, step)) != (points, start, step):
            continue
        name = path.removeprefix("Traces/")
        read = partial(_entries, trace, first, further)
        shape = (further, first, points)
        dimensions = (*_STEPS[::-1], axis)
        attributes = _attributes(log, name)
        yield Variable("", name, shape, read, trace.dtype, dimensions, attributes, Use.MEASURED)
        yield replace(
            Variable.of("", axis, start + step * np.arange(points)),
            dimensions=(axis,),
            attributes={"units": trace.text("x, unit")},
            use=Use.SWEPT,
        )


def _entries(trace: Variable, first: int, further: int) -> Array:
    """As (further steps, first step, points). A log that was stopped lacks its last entries."""
    done = _joined(trace, range(trace.shape[1])).T
    missing = np.full((first * further - len(done), trace.shape[0]), np.nan)
    return np.vstack([done, missing]).reshape(further, first, -1)
