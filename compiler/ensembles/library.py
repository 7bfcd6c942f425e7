"""Good interferometers for Gaussian beliefs of every width, from which a run's rounds start.

One shot can narrow a belief sevenfold, so the last round's circuit is no start for the next. The
library depends only on its arguments, and so needs no place in a checkpoint.
"""

import math
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.encoders import harmonics_of
from metroloop.compiler.ensembles.fringes import AtomReadout
from metroloop.compiler.ensembles.rotation import NoisyRotation
from metroloop.compiler.ensembles.spin import AxialNoise
from metroloop.compiler.ensembles.stakes import Stakes
from metroloop.compiler.ensembles.twist_search import Scored, climbed, random_starts
from metroloop.compiler.ensembles.twists import Counting, Interferometer
from metroloop.compiler.problem.channels.rotations import Phase
from metroloop.compiler.problem.costs import MSE
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.priors import Gaussian
from metroloop.compiler.problem.quadrature import integrate_round
from metroloop.compiler.problem.setting import Knobs

#: The widest belief, in rad. Beyond it the fringes wrap, and no circuit learns much.
_WIDEST = 1.5
#: The narrowest, times the number of atoms. Below it the best circuit no longer changes.
_NARROWEST = 0.25
#: The ratio of neighbouring widths.
_RATIO = 1.45
#: The new starts at each width, and the steps that each takes.
_STARTS = 5
_TRIAL_STEPS = 30
#: The further steps of the best, and those of a circuit that comes from a neighbouring width.
_STEPS = 80


class Library(NamedTuple):
    """For beliefs about φ that are centred on 0 with these falling `widths`: the circuits, and the
    factor less 1 by which a shot of each divides the variance."""

    coherent: Interferometer
    widths: Array
    circuits: list[Interferometer]
    narrowings: Array

    def nearest(self, width: float) -> int:
        return int(np.abs(np.log(self.widths / max(width, 1e-300))).argmin())

    def narrowing(self, widths: Array) -> Array:
        """Between the known widths, and beyond them: as width² below, and fading fast above."""
        inside = widths.clip(self.widths[-1], self.widths[0])
        known = np.log(self.widths[::-1]), np.log(self.narrowings[::-1])
        below = np.minimum(widths / inside, 1) ** 2
        above = np.exp(np.minimum(inside**2 - widths**2, 0))
        narrowing: Array = np.exp(np.interp(np.log(inside), *known)) * below * above
        return narrowing


@lru_cache(maxsize=8)
def library_for(
    atoms: int, twists: tuple[int, int], jitter: float, misreading: AtomReadout
) -> Library:
    """Each width starts afresh and from its wider neighbour, and then from its narrower one."""
    count = 1 + math.ceil(math.log(_WIDEST * atoms / _NARROWEST, _RATIO))
    widths = _WIDEST / _RATIO ** np.arange(count)
    rotation = NoisyRotation(Knobs(1.0), np.eye(3), 0.0, AxialNoise(), np.eye(3), jitter)
    confusion = misreading.of_counts(atoms)
    countings = []
    for width in widths:
        model = Model(Phase(), Gaussian(mean=0, std=width), MSE())
        stakes = Stakes(integrate_round(model, atoms).belief)
        countings.append(
            Counting(stakes, harmonics_of(stakes, rotation, atoms), rotation, confusion)
        )
    quarter = np.pi / 2
    coherent = Interferometer.without_twists(atoms, np.array([quarter, 0, quarter, quarter]))
    coherent = coherent.padded(twists)
    rng = np.random.default_rng(0)
    found: list[Scored] = []
    for counting in countings:
        starts = [found[-1].circuit if found else coherent]
        starts += islice(random_starts(coherent, rng), _STARTS if any(twists) else 0)
        trials = [climbed(counting, start, _TRIAL_STEPS) for start in starts]
        found.append(climbed(counting, max(trials, key=lambda each: each.gain).circuit, _STEPS))
    for number in reversed(range(count - 1)):
        rival = climbed(countings[number], found[number + 1].circuit, _STEPS)
        found[number] = max(found[number], rival, key=lambda each: each.gain)
    gains = np.array([each.gain for each in found]).clip(1e-300)
    return Library(coherent, widths, [each.circuit for each in found], gains / (widths**2 - gains))
