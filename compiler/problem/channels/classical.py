"""Models that give the chances of a reading's outcomes directly, with no quantum state."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Channel, Time, Value
from metroloop.compiler.problem.expansion import Expansion


class ClassicalModel(Channel):
    """A subclass gives `chances`. Its jobs are the bare slot, at some time and knobs."""

    broadcasts_time = True
    is_bare = True
    #: How many outcomes a shot can have.
    outcomes: ClassVar[int] = 2

    @abstractmethod
    def chances(self, points: Array, time: Time) -> Array:
        """The (outcomes, count) chances at (count, parameters) points.

        `time`, and any key that is a knob or a nuisance, may have a value for each point.
        """

    def chances_with(self, points: Array, time: Time, keys: Mapping[str, Value]) -> Array:
        """The `chances` if these keys have these values."""
        return self._at(keys).chances(points, time)

    def dimensions(self, point: Array) -> tuple[int, int]:
        return self.outcomes, self.outcomes

    def _encode(self, points: Array, time: Time) -> Expansion:
        """For simulators and solvers: the channel that drops its input and prepares an outcome."""
        levels = np.eye(self.outcomes, dtype=complex)
        prepared = np.array([np.kron(levels, np.diag(level)) for level in levels])
        return Expansion(np.asarray(self.chances(points, time), dtype=float), prepared)
