"""The true θ of a simulated qubit, which may drift, and the channel that it makes."""

from collections.abc import Sequence

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.drift import Walk
from metroloop.compiler.problem.model import Model

#: Each use of the seed has its own stream of random numbers.
_TRUTH_STREAM = 101
_DRIFT_STREAM = 102
#: Channels that are kept for later jobs. A knob may have a new value in every job.
_KEPT = 256
#: A walk in time is defined for 2^24 steps, which no run outlasts,
_LOG2_STEPS = 24
#: and each step is resolved into 2^20 parts, which is finer than any round.
_LOG2_PARTS = 20


def drawn_truth(model: Model, seed: int) -> Array:
    """The θ of a simulated device that was given none."""
    drawn = model.prior.draw(1, np.random.default_rng([seed, _TRUTH_STREAM]))
    truth: Array = model.particle_space.canonical(drawn)[0]
    return truth


class Truth:
    """The true θ. It depends only on the seed and the job, so a restart changes nothing."""

    def __init__(
        self,
        model: Model,
        start: Sequence[float] | Array | None,
        drift: tuple[float | str, ...] | None,
        seed: int,
    ) -> None:
        self.model = model
        self._walk = Walk.of(drift, model) if drift else None
        self._seed = seed
        self._start = drawn_truth(model, seed) if start is None else np.array(start, dtype=float)
        self._restart()

    def _restart(self) -> None:
        self._theta = self._start
        self._round = 1
        self._steps = 0.0
        self._kraus: dict[object, Array] = {}

    @property
    def theta(self) -> list[float]:
        """In the latest round."""
        return [float(value) for value in self._theta]

    def during(self, job: Job) -> Array:
        """θ in this job's round."""
        if self._walk and job.steps_gone is not None:
            self._move_to_time(self._walk, job.steps_gone)
        elif self._walk:
            self._move_to_round(self._walk, job.round)
        return self._theta

    def kraus(self, job: Job) -> Array:
        """The true channel in this job's round."""
        theta = self.during(job)
        if (key := (job.time, *job.knobs.items())) not in self._kraus:
            if len(self._kraus) >= _KEPT:
                self._kraus.clear()
            self._kraus[key] = self.model.channel.kraus(theta, job.time, job.knobs)
        return self._kraus[key]

    def _move_to_round(self, walk: Walk, number: int) -> None:
        if 0 < number < self._round:
            self._restart()
        while self._round < number:
            self._round += 1
            rng = np.random.default_rng([self._seed, _DRIFT_STREAM, self._round])
            normals = rng.standard_normal((1, len(self._theta)))
            self._theta = walk.moved(self._theta[None], normals)[0]
            self._kraus = {}

    def _move_to_time(self, walk: Walk, steps: float) -> None:
        """While the walk is outside the prior's support, θ stays at its last value inside."""
        if steps != self._steps:
            normals = _brownian(steps, len(self._theta), self._seed)
            moved = walk.moved(self._start[None], normals[None])[0]
            self._theta = self._theta if np.array_equal(moved, self._start) else moved
            self._steps = steps
            self._kraus = {}


def _brownian(time: float, size: int, seed: int) -> Array:
    """One path of Brownian motion at any time, by Lévy's construction: each midpoint is drawn from
    the bridge between its two ends, with a seed of its own."""
    low, high = 0.0, 2.0**_LOG2_STEPS
    node = 1  # The interval's number in a binary tree, where n has the halves 2n and 2n + 1.
    at_low = np.zeros(size)
    at_high = high**0.5 * np.random.default_rng([seed, _DRIFT_STREAM, 0, 0]).standard_normal(size)
    for _ in range(_LOG2_STEPS + _LOG2_PARTS):
        noise = np.random.default_rng([seed, _DRIFT_STREAM, 0, node]).standard_normal(size)
        middle = (low + high) / 2
        at_middle = (at_low + at_high + (high - low) ** 0.5 * noise) / 2
        if time < middle:
            high, at_high = middle, at_middle
            node = 2 * node
        else:
            low, at_low = middle, at_middle
            node = 2 * node + 1
    return at_low
