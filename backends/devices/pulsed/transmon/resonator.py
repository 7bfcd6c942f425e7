"""A readout resonator beside a feed line, whose frequency depends on the level of its qubit."""

import math
from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array

#: Seconds for which a shot's signal is integrated.
_READOUT_TIME = 1e-6
#: A decay during the readout is resolved into this many moments.
_MOMENTS = 16


@dataclass(frozen=True)
class Resonator:
    """In Hz, it is at `frequency` + n `pull` with the qubit in level n, and is `width` wide.

    `depth` is the share of that width which is due to the feed line, and `skew` the phase in
    radians that a mismatched line gives the dip. The cable delays the signal by `delay` seconds.
    A shot has Gaussian `noise` in each quadrature, on a scale where the line alone transmits 1.
    """

    frequency: float
    pull: float
    width: float
    depth: float
    skew: float
    delay: float
    noise: float

    def transmission(self, tone: float) -> Array:
        """The mean I + iQ at this frequency, for each of the three levels."""
        detuning = tone - self.frequency - self.pull * np.arange(3)
        dip = self.depth * np.exp(1j * self.skew) / (1 + 2j * detuning / self.width)
        transmitted: Array = np.exp(-2j * np.pi * tone * self.delay) * (1 - dip)
        return transmitted

    def clouds(self, tone: float, t1: float) -> tuple[Array, Array]:
        """The centres of the shots' clouds, and each level's chances of them: (3, clouds).

        Level n decays at the rate n / t1, and its shot then lies between its own centre and that
        of the level below, by the time that it spent in each.
        """
        centres = self.transmission(tone)
        before_decay = (np.arange(_MOMENTS) + 0.5) / _MOMENTS
        between = centres[:-1, None] + np.diff(centres)[:, None] * before_decay
        decayed = -np.expm1(-np.arange(3) * _READOUT_TIME / t1)
        chances = np.hstack(
            [np.diag(1 - decayed), np.repeat(np.diag(decayed)[:, 1:], _MOMENTS, axis=1) / _MOMENTS]
        )
        return np.concatenate([centres, between.ravel()]), chances

    def read_as_one(self, tone: float, t1: float) -> Array:
        """Each level's chance of a shot that lies nearer to the centre of 1 than to that of 0."""
        centres, chances = self.clouds(tone, t1)
        zero, one = centres[:2]
        along = ((centres - (zero + one) / 2) * np.conj(one - zero)).real / abs(one - zero)
        beyond = [math.erfc(-distance / (self.noise * math.sqrt(2))) / 2 for distance in along]
        ones: Array = chances @ beyond
        return ones
