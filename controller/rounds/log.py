"""The first observations of a target, on which other models can be tried."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from metroloop.compiler.storable import storable
from metroloop.controller.inference.observation import Observation

#: No more observations are kept, so that memory and checkpoints stay small in a long run.
_MOST = 1000


@storable
class Step(NamedTuple):
    """A batch of the loop's own, in the order in which it was learned, or one of the lab's rows.

    `at` is the time of its readings, which matters only to a θ that drifts by the clock.
    """

    observations: tuple[Observation, ...]
    is_own: bool
    at: float


@storable
@dataclass
class Log:
    """It `is_whole` until a step finds no room."""

    steps: list[Step] = field(default_factory=list)
    size: int = 0
    is_whole: bool = True

    def add(self, observations: Sequence[Observation], *, is_own: bool, at: float = 0.0) -> None:
        self.is_whole &= self.size + len(observations) <= _MOST
        if self.is_whole and observations:
            self.steps.append(Step(tuple(observations), is_own, at))
            self.size += len(observations)
