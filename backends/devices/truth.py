"""The true θ of a simulated qubit, which may drift, and the channel that it makes."""

from collections.abc import Sequence

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.drift import Walk
from metroloop.compiler.problem.model import Model

#: Each use of the seed has its own stream of random numbers.
_TRUTH, _DRIFT = 101, 102
#: Channels that are kept for later jobs. A knob may have a new value in every job.
_KEPT = 256
#: As powers of 2: the most steps of a walk in time, and the parts into which each is resolved.
_LONGEST, _FINEST = 24, 20


def drawn_truth(model: Model, seed: int) -> Array:
    """The θ of a simulated device that was given none."""
    drawn = model.prior.draw(1, np.random.default_rng([seed, _TRUTH]))
    truth: Array = model.particle_space.canonical(drawn)[0]
    return truth


class Truth:
    """It depends only on the seed and the job, so a restart changes nothing."""

    def __init__(
        self,
        model: Model,
        start: Sequence[float] | Array | None,
        drift: tuple[float | str, ...] | None,
        seed: int,
    ) -> None:
        self.model, self._walk, self._seed = model, Walk.of(drift, model) if drift else None, seed
        self._start = drawn_truth(model, seed) if start is None else np.array(start, dtype=float)
        self._restart()

    def _restart(self) -> None:
        self._theta, self._round, self._steps = self._start, 1, 0.0
        self._kraus: dict[object, Array] = {}

    @property
    def theta(self) -> list[float]:
        """In the latest round."""
        return [float(value) for value in self._theta]

    def kraus(self, job: Job) -> Array:
        """The true channel in this job's round."""
        if self._walk and job.steps_gone is not None:
            self._move_to_time(self._walk, job.steps_gone)
        elif self._walk:
            self._move_to_round(self._walk, job.round)
        if (key := (job.time, *job.knobs.items())) not in self._kraus:
            if len(self._kraus) >= _KEPT:
                self._kraus.clear()
            self._kraus[key] = self.model.channel.kraus(self._theta, job.time, job.knobs)
        return self._kraus[key]

    def _move_to_round(self, walk: Walk, number: int) -> None:
        if 0 < number < self._round:
            self._restart()
        while self._round < number:
            self._round += 1
            rng = np.random.default_rng([self._seed, _DRIFT, self._round])
            normals = rng.standard_normal((1, len(self._theta)))
            self._theta, self._kraus = walk.moved(self._theta[None], normals)[0], {}

    def _move_to_time(self, walk: Walk, steps: float) -> None:
        """Beyond the prior's support it waits at the last place inside."""
        if steps != self._steps:
            normals = _brownian(steps, len(self._theta), self._seed)
            moved = walk.moved(self._start[None], normals[None])[0]
            self._theta = self._theta if np.array_equal(moved, self._start) else moved
            self._steps, self._kraus = steps, {}


def _brownian(time: float, size: int, seed: int) -> Array:
    """One path of Brownian motion at any time, by Lévy's construction: each midpoint is drawn from
    the bridge between its two ends, with a seed of its own."""
    low, high, place = 0.0, 2.0**_LONGEST, 1
    at_low = np.zeros(size)
    at_high = high**0.5 * np.random.default_rng([seed, _DRIFT, 0, 0]).standard_normal(size)
    for _ in range(_LONGEST + _FINEST):
        noise = np.random.default_rng([seed, _DRIFT, 0, place]).standard_normal(size)
        middle, at_middle = (low + high) / 2, (at_low + at_high + (high - low) ** 0.5 * noise) / 2
        if time < middle:
            high, at_high, place = middle, at_middle, 2 * place
        else:
            low, at_low, place = middle, at_middle, 2 * place + 1
    return at_low
