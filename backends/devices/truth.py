"""The true θ of a simulated qubit, which may drift, and the channel that it makes."""

from collections.abc import Sequence

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.drift import drifted
from metroloop.compiler.problem.model import Model

#: Each use of the seed has its own stream of random numbers.
_TRUTH, _DRIFT = 101, 102
#: Channels that are kept for later jobs. A knob may have a new value in every job.
_KEPT = 256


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
        drift: tuple[float, ...] | None,
        seed: int,
    ) -> None:
        self.model, self._drift, self._seed = model, drift, seed
        self._start = drawn_truth(model, seed) if start is None else np.array(start, dtype=float)
        self._restart()

    def _restart(self) -> None:
        self._theta, self._round = self._start, 1
        self._kraus: dict[object, Array] = {}

    @property
    def theta(self) -> list[float]:
        """In the latest round."""
        return [float(value) for value in self._theta]

    def kraus(self, job: Job) -> Array:
        """The true channel in this job's round."""
        if self._drift and 0 < job.round < self._round:
            self._restart()
        while self._drift and self._round < job.round:
            self._round += 1
            rng = np.random.default_rng([self._seed, _DRIFT, self._round])
            step = rng.normal(0, self._drift, (1, len(self._theta)))
            self._theta, self._kraus = drifted(self.model, self._theta[None], step)[0], {}
        if (key := (job.time, *job.knobs.items())) not in self._kraus:
            if len(self._kraus) >= _KEPT:
                self._kraus.clear()
            self._kraus[key] = self.model.channel.kraus(self._theta, job.time, job.knobs)
        return self._kraus[key]
