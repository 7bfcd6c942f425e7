"""A prior that is the posterior of an earlier run."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.base import Names
from metroloop.compiler.problem.parameters.snapshot import Snapshot, StoredUnknown, packed, unpacked
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Flag, Text, each, read_count
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name

#: The log density beyond a grid's last cells, which is next to the least that a double can hold.
_LOG_NOTHING = -700.0


def _only_bytes(content: object) -> bytes:
    if not isinstance(content, bytes):
        raise InputError("unknown key; the folder of the earlier run belongs in prior.run")
    return content


class StoredPosterior(Prior):
    """What the run in the folder `run` learned. In Python, `load_run(folder).as_prior()` makes one.

    Parameters go by name, unless `parameters` lists the stored ones to take for them. The run's
    other unknowns come along as nuisances, with their correlations, unless `with_nuisances` is
    false. On a chip each target takes its own posterior, unless `target` names one for all.
    """

    kind: ClassVar[str] = "posterior"

    run: Text
    target: Annotated[tuple[int, ...], each(read_count, most=2)] | None = None
    parameters: Names | None = None
    with_nuisances: Flag = True
    content: Annotated[bytes, _only_bytes] = b""

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        if "content" in keys or not isinstance(name := keys.get("run"), str):
            return cls(**keys)
        name = name.strip().replace("\\", "/")
        try:
            content = files.posterior_of(name)
        except InputError as error:
            raise InputError(f"prior.run: {error}") from None
        return cls(**keys | {"run": name, "content": content})

    def _check(self) -> None:
        if not self.content:
            raise InputError("in Python, a stored posterior comes from load_run(folder).as_prior()")
        _ = self._unknowns

    def replace(self, **keys: Any) -> Self:
        if keys.get("run", self.run) != self.run:
            keys = {"content": b""} | keys
        return super().replace(**keys)

    def to_table(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_table().items() if key != "content"}

    def files(self) -> dict[str, bytes]:
        return {self.run: self.content}

    # Which target's posterior is meant, and which of its unknowns.

    @cached_property
    def _snapshots(self) -> list[Snapshot]:
        return unpacked(self.content)

    @cached_property
    def _snapshot(self) -> Snapshot:
        """Until a chip's prior is taken `for_target`, the first target stands for all."""
        return self._of_target(self.target) if self.target else self._snapshots[0]

    def _of_target(self, qubits: Sequence[int]) -> Snapshot:
        for snapshot in self._snapshots:
            if snapshot.target == tuple(qubits):
                return snapshot
        known = " ".join(",".join(map(str, each.target)) for each in self._snapshots)
        raise InputError(
            f"the run in {self.run} has no target {','.join(map(str, qubits))}; "
            + (f"its targets are {known:.200}" if known else "it is not of a chip")
        )

    def for_target(self, qubits: tuple[int, ...]) -> Self:
        is_of_chip = bool(self._snapshots[0].target)
        if self.target or not is_of_chip or (not qubits and len(self._snapshots) == 1):
            return self
        if not qubits:
            raise InputError(
                f"prior: the run in {self.run} has {len(self._snapshots)} targets; set "
                "run.targets, or choose one with prior.target"
            )
        try:
            own = self._of_target(qubits)
        except InputError as error:
            raise InputError(f"prior: {error}. Give it another prior under [target]") from None
        return self.replace(content=packed([own._replace(target=())]))._taking(self._names)

    def renumbered(self, names: Mapping[int, str]) -> Self:
        """A table numbers its named targets as they come, so names count before numbers. Only a
        target that has no name on one side goes by its number."""
        if self.target or not (names and self._snapshots[0].target):
            return self
        found = []
        for number, name in names.items():
            same = [each for each in self._snapshots if each.name == name] or [
                each
                for each in self._snapshots
                if each.target == (number,) and (name.isdigit() or each.name.isdigit())
            ]
            found += [(number, each) for each in same[:1]]
        if not found:
            raise InputError(f"prior: the run in {self.run} has none of the table's targets")
        content = packed([each._replace(target=(number,)) for number, each in found])
        return self.replace(content=content)._taking(self._names)

    @property
    def _names(self) -> tuple[str, ...]:
        encoded = tuple(each.name for each in self._snapshot.unknowns if each.is_encoded)
        names: tuple[str, ...] = vars(self).get("_chosen") or self.parameters or encoded
        return names

    def _taking(self, names: Sequence[str]) -> Self:
        """The marginal of the unknowns that have these names, in this order."""
        prior = copy.copy(self)
        for derived in ("_unknowns", "_data", "_widths"):
            vars(prior).pop(derived, None)
        vars(prior)["_chosen"] = tuple(names)
        _ = prior._unknowns
        return prior

    @cached_property
    def _unknowns(self) -> list[StoredUnknown]:
        stored = {normal_name(each.name): each for each in self._snapshot.unknowns}
        for name in map(normal_name, self._names):
            if name not in stored:
                raise InputError(
                    f"the run in {self.run} did not learn {name}; set `parameters` to what stands "
                    f"for it: {expected_names(name, stored)}"
                )
        return [stored[normal_name(name)] for name in self._names]

    def arranged(self, names: Sequence[str] | None, unit: str = "") -> Self:
        try:
            prior = self._taking(self.parameters or names or self._names)
        except InputError as error:
            raise InputError(f"prior: {error}") from None
        for unknown in prior._unknowns:
            if unit and unknown.unit not in ("", unit):
                raise InputError(
                    f"prior: the stored {unknown.name} is in {unknown.unit}, not {unit}"
                )
        return prior

    def as_nuisance(self, key: str) -> Self:
        return self if "_chosen" in vars(self) and self._names == (key,) else self.arranged([key])

    def nuisances(self) -> dict[str, Prior]:
        others = [each.name for each in self._snapshot.unknowns if each not in self._unknowns]
        return {name: self._taking([name]) for name in others} if self.with_nuisances else {}

    def joined(self, other: Section) -> Self | None:
        """Particles move along discrete and continuous unknowns in different ways, so one of each
        kind counts as independent."""
        is_same_run = (
            isinstance(other, type(self))
            and (other.content, other.target) == (self.content, self.target)
            and other.is_discrete == self.is_discrete
            and not any(each in self._unknowns for each in other._unknowns)
        )
        if not (is_same_run and isinstance(other, StoredPosterior)):
            return None
        return self._taking(self._names + other._names)

    # The distribution.

    @cached_property
    def _data(self) -> tuple[Array, Array]:
        """The (count, parameters) points in the order of the first, and weights that sum to 1."""
        columns = [column for each in self._unknowns for column in each.columns]
        points = self._snapshot.points[:, columns]
        weights = self._snapshot.weights
        order = np.argsort(points[:, 0], kind="stable")
        order = order[weights[order] > 0]
        return np.ascontiguousarray(points[order]), weights[order] / weights.sum()

    @cached_property
    def _widths(self) -> Array:
        """Of a grid's cells."""
        positions = self._data[0][:, 0]
        widths: Array = np.maximum(np.gradient(positions), np.spacing(np.abs(positions)))
        return widths

    @property
    def is_discrete(self) -> bool:
        return all(each.is_discrete for each in self._unknowns)

    def bounds(self) -> tuple[Array, Array]:
        """Those of the earlier run's prior, so that a tail or a drift may pass the last point."""
        low = np.concatenate([each.low for each in self._unknowns])
        high = np.concatenate([each.high for each in self._unknowns])
        return low, high

    def example(self) -> Array:
        points, weights = self._data
        point: Array = points[weights.argmax()]
        return point

    def quadrature(self, order: int) -> tuple[Array, Array]:
        return self._data

    def particles(self, count: int, rng: "np.random.Generator") -> tuple[Array, Array]:
        return super().particles(count, rng) if self._snapshot.is_grid else self._data

    def grid(self, count: int) -> tuple[Array, Array] | None:
        return self._data if self._snapshot.is_grid else None

    def transform(self, uniform: Array) -> Array:
        points, weights = self._data
        cumulated = np.cumsum(weights)
        picks = np.searchsorted(cumulated[:-1], uniform[:, 0], side="right")
        if not self._snapshot.is_grid:
            return points[picks]
        # A cell's mass is spread evenly over its width.
        below_end = np.clip((cumulated[picks] - uniform[:, 0]) / weights[picks], 0, 1)
        spread = points[picks, 0] + self._widths[picks] * (0.5 - below_end)
        inside: Array = np.clip(spread[:, None], *self.bounds())
        return inside

    def log_density(self, points: Array) -> Array | None:
        if not self._snapshot.is_grid:
            return None
        cells, weights = self._data
        heights = np.log(weights / self._widths)
        reach = self._widths[[0, -1]] * [-0.5, 0.5] + cells[[0, -1], 0]
        is_inside = (reach[0] <= points[:, 0]) & (points[:, 0] <= reach[1])
        return np.where(is_inside, np.interp(points[:, 0], cells[:, 0], heights), _LOG_NOTHING)
