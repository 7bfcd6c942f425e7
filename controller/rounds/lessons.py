"""What a target learns from in one step, and the log of its first such steps."""

from dataclasses import dataclass, field
from typing import NamedTuple

from metroloop.compiler.storable import storable
from metroloop.controller.design.budget import Clock
from metroloop.controller.inference.observation import Observation

#: No more observations are kept, so that memory and checkpoints stay small in a long run.
_MOST = 1000


@storable
class Lesson(NamedTuple):
    """A target's part of a batch that `is_own` to the loop, or one experiment that the lab chose.

    `clock` is the run's from before it. `at` is the time of its readings, which matters only to a
    θ that drifts.
    """

    observations: tuple[Observation, ...]
    clock: Clock
    at: float = 0.0
    is_own: bool = True


@storable
@dataclass
class Log:
    """Other models are tried on these lessons. It `is_whole` until one finds no room."""

    lessons: list[Lesson] = field(default_factory=list)
    #: The number of observations.
    size: int = 0
    is_whole: bool = True

    def add(self, lesson: Lesson) -> None:
        size = self.size + len(lesson.observations)
        self.is_whole &= size <= _MOST and len(self.lessons) < _MOST
        if self.is_whole:
            self.lessons.append(lesson)
            self.size = size
