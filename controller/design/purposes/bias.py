"""Among testers that are nearly as good, the one that the usual faults bias least.

A fault that changes the chances p_i by δp_i shifts the estimate by F⁻¹ b, with

    F = Σ n g_i g_iᵀ / p_i  and  b = Σ n g_i δp_i / p_i,

where the sums run over all outcomes of all rounds so far, n is a round's shots, and g_i the slope
of p_i along θ. In error bars, that is √(bᵀ F⁻¹ b). A tester's mirror image has the opposite slope,
so in turn the two keep b near zero for relaxation and for an uneven readout. No image undoes a
loss of contrast, which only a test of the model can show.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.policies.roles import Replaying
from metroloop.controller.design.purposes.base import Course, DesignContext
from metroloop.controller.inference.check.forecast import Forecast
from metroloop.controller.inference.faults import LOST_CONTRAST, MISREADING, RELAXATION
from metroloop.controller.inference.predictors.born import BornRule

#: The two readout errors are taken to differ by this share of the usual one.
_UNEVEN_SHARE = 0.4
#: The columns of b.
_FAULTS = 3
_UNEVEN_READOUT, _RELAXATION, _LOST_CONTRAST = range(_FAULTS)
#: A mirror image may give up this share of what a round tells.
_SLACK = 0.03
#: Rounds whose bias is worked out anew each time. Two more settle any round's fringe.
_RECENT = 3
#: Points enough for the slopes of the chances.
_POINTS = 64


@storable
class Bias(NamedTuple):
    """The (parameters, parameters) information F and the (parameters, faults) sums b of some
    rounds."""

    information: Array
    pulls: Array

    def plus(self, other: "Bias") -> "Bias":
        return Bias(self.information + other.information, self.pulls + other.pulls)

    @property
    def in_error_bars(self) -> Array:
        """The (faults,) shifts of the estimate, √(bᵀ F⁻¹ b)."""
        scales = np.sqrt(np.diag(self.information))[:, None] + 1e-150
        pulls = self.pulls / scales
        shifts = np.linalg.pinv(self.information / scales / scales.T, hermitian=True) @ pulls
        sizes: Array = np.sqrt(np.abs(np.sum(pulls * shifts, axis=0)))
        return sizes


@storable
class PastRound(NamedTuple):
    predictor: BornRule
    shots: int


@storable
class BiasLog(NamedTuple):
    """The `recent` rounds, and the bias of all before them.

    The slopes of a round are known only once later ones have found where on its fringe θ lies.
    """

    settled: Bias
    recent: tuple[PastRound, ...] = ()

    def total(self, belief: Belief) -> Bias:
        few = belief.thinned(_POINTS)
        return reduce(Bias.plus, (_bias_of(few, played)[0] for played in self.recent), self.settled)

    def by_lost_contrast(self, belief: Belief) -> float:
        """The shift of the estimate that a small loss of contrast would cause, in error bars."""
        return float(self.total(belief).in_error_bars[_LOST_CONTRAST])

    def added(self, played: PastRound, belief: Belief) -> "BiasLog":
        """The log with one more round, and with the rounds that are no longer recent settled."""
        oldest = self.recent[: 1 - _RECENT]
        recent = self.recent[1 - _RECENT :]
        return BiasLog(BiasLog(self.settled, oldest).total(belief), (*recent, played))


def least_biased(
    context: DesignContext,
    experiment: Experiment,
    course: Course,
    situation: Situation,
    memory: Memory,
) -> tuple[Experiment, Memory]:
    """The experiment or one of its mirror images, and the memory with that round logged."""
    policy = context.policy
    images = policy.mirror_images(course.solver_state) if isinstance(policy, Replaying) else []
    if not images:
        return experiment, memory
    belief = situation.belief.thinned(_POINTS)
    size = situation.belief.model.size
    log = memory.get(BiasLog) or BiasLog(Bias(np.zeros((size, size)), np.zeros((size, _FAULTS))))
    so_far = log.total(belief)
    shots = context.problem.run.most_shots
    as_read = context.apparatus.device.with_declared_readout
    rounds = [
        PastRound(BornRule(experiment.setting, as_read(each.tester())), shots) for each in images
    ]
    biases, narrowings = zip(*(_bias_of(belief, played) for played in rounds), strict=True)

    def avoidable(number: int) -> float:
        sizes = so_far.plus(biases[number]).in_error_bars
        return float(sizes[_UNEVEN_READOUT] ** 2 + sizes[_RELAXATION] ** 2)

    least = (1 - _SLACK) * narrowings[0]
    good = [number for number, narrowing in enumerate(narrowings) if not narrowing < least]
    best = min(good, key=avoidable)
    if best != 0:  # The first image is the experiment itself.
        experiment = context.apparatus.of_comb(images[best], course.choice)
    return experiment, memory.holding(log.added(rounds[best], belief))


def _bias_of(belief: Belief, played: PastRound) -> tuple[Bias, float]:
    """One round's part in F and b, and the share of θ's variance that each of its shots removes."""
    predictor, shots = played
    forecast = Forecast.of(belief, predictor)
    scores = shots * forecast.theta_slopes.T / forecast.chances
    changes = _changes(belief, predictor, forecast)
    return Bias(scores @ forecast.theta_slopes, scores @ changes), forecast.narrowing


def _changes(belief: Belief, predictor: BornRule, forecast: Forecast) -> Array:
    """The (outcomes, faults) changes δp that the faults make to the chances."""
    chances = forecast.chances
    changes = np.zeros((len(chances), _FAULTS))
    half = MISREADING.usual * _UNEVEN_SHARE / 2
    changes[:, _UNEVEN_READOUT] = MISREADING.effect(chances[:, None], -half, half)[:, 0] - chances
    faded = LOST_CONTRAST.effect(chances, predictor.blank_chances, LOST_CONTRAST.usual)
    changes[:, _LOST_CONTRAST] = faded - chances
    slots = predictor.tester.slots
    shift = RELAXATION.change_of_choi(slots.input_dim, slots.output_dim, RELAXATION.usual)
    changes[:, _RELAXATION] = predictor.slopes_along(belief, shift[None])[:, 0]
    return changes
