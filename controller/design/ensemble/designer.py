"""The greedy choice for an ensemble: the wait, and the twists that suit the posterior there."""

import math
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.encoders import harmonics_at
from metroloop.compiler.ensembles.gates import in_the_lab
from metroloop.compiler.ensembles.library import Library, library_for
from metroloop.compiler.ensembles.rotation import NoisyRotation, rotation_of
from metroloop.compiler.ensembles.stakes import Stakes
from metroloop.compiler.ensembles.twist_search import Scored, climbed
from metroloop.compiler.ensembles.twists import Counting
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.designer import Designer, Kept
from metroloop.controller.design.ensemble.apparatus import (
    EnsembleApparatus,
    EnsembleExperiment,
    misreading_on,
)
from metroloop.controller.design.experiment import Batch, Experiment, Order
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.purposes.base import Decision
from metroloop.controller.problem import Problem

#: The waits that are scored on the posterior itself: the best for its width, and for its tails.
_FINALISTS = 2, 1
#: The library's circuits that are tried, by their distance from the posterior's width. Under noise
#: on each atom, those for wider beliefs may do better, since they are less entangled.
_QUIET_NEIGHBOURS = (1, 0, -1)
_NOISY_NEIGHBOURS = (0, -2, -4)
#: The work of a round's climb, as `Counting` reckons it, and the fewest and the most steps.
_WORK = 4e6
_STEPS = 4, 20
#: The best circuit for one shot reads the belief out to about so many standard deviations.
_REACH = 3.0
#: One shot in so many tests the model. If whole rounds do, this step is the first.
_TEST_PERIOD = 10
_FIRST_TEST = 4
#: The share of the prior's range over which the slope of the channel's angle is taken.
_DIFFERENCE = 1e-7


class _StartingCircuit(NamedTuple):
    """A circuit to start from at some knobs. `quarter` is about a quarter of its fringe, in rad."""

    rotation: NoisyRotation
    counting: Counting
    start: Scored
    worth: float
    quarter: float


class EnsembleDesigner(Designer):
    """A round takes the library's circuit for the posterior's width, turns it to the posterior's
    mean, and climbs from there on the posterior itself. So the state goes from squeezed to GHZ."""

    def __init__(self, problem: Problem, apparatus: EnsembleApparatus) -> None:
        assert problem.strategy.twists is not None
        self._run = problem.run
        self._strategy = problem.strategy
        self._apparatus = apparatus
        self._walk = problem.walk
        self._budget = Budget(problem)
        self._atoms = problem.strategy.copies
        self._twists = problem.strategy.twists
        self._misreading = misreading_on(apparatus.device)
        self._confusion = self._misreading.of_counts(self._atoms)
        self._shortest = min(apparatus.knobs, key=lambda knobs: knobs.length)
        rotations = [rotation_of(problem.model, knobs) for knobs in apparatus.knobs]
        self._jitter = min(rotation.jitter for rotation in rotations)
        self._slopes = np.array([_slopes(problem.model, rotation) for rotation in rotations])
        coherences = np.array([rotation.noise.coherence for rotation in rotations]).clip(1e-100)
        #: For each wait, the least variance of φ that dephasing leaves to one shot of any state.
        self._floors = (coherences**-2 - 1) / self._atoms

    @property
    def _library(self) -> Library:
        return library_for(self._atoms, self._twists, self._jitter, self._misreading)

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        kept = memory.get(Kept)
        return self._budget.affords(spent, kept.knobs if kept else self._shortest, self._atoms)

    def after_playing(self, memory: Memory, experiment: Experiment) -> Memory:
        if self._run.policy != "fixed" or memory.get(Kept) is not None:
            return memory
        return memory.holding(Kept(experiment.knobs, experiment.circuit, None))

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        if kept := memory.get(Kept):
            experiment = EnsembleExperiment(self._apparatus.device, kept.knobs, kept.circuit)
            return Decision(self._jobs(experiment, self._run.most_shots), memory)
        stakes = Stakes(situation.belief)
        options = [self._option(situation, stakes, knobs) for knobs in self._finalists(situation)]
        rotation, counting, start, _, quarter = max(options, key=lambda option: option.worth)
        steps = int(np.clip(_WORK / counting.work(start.circuit), *_STEPS))
        best = climbed(counting, start.circuit, steps).circuit
        shots = self._shots(situation, rotation.knobs)
        batch: Batch = ()
        tests = self._test_shots(situation, shots)
        side = (-1) ** (situation.step // _TEST_PERIOD)
        for circuit, own in (best, shots - tests), (best.turned(side * quarter), tests):
            if own:
                played = in_the_lab(circuit, rotation)
                batch += self._jobs(self._apparatus.of_collective(played, rotation.knobs), own)
        return Decision(batch, memory)

    def _test_shots(self, situation: Situation, shots: int) -> int:
        """Those of a round that test the model, a quarter of a fringe from the best place.

        In the middle of a fringe, a loss of contrast looks like another θ. A round with a job to
        spare gives them a share, and otherwise they get a whole round now and then.
        """
        most = self._apparatus.capabilities.max_shots
        share = shots // _TEST_PERIOD
        if (
            share
            and math.ceil(share / most) + math.ceil((shots - share) / most) <= self._run.circuits
        ):
            return share
        is_last = situation.clock.rounds + 1 >= self._run.last_round
        is_due = situation.step % _TEST_PERIOD == _FIRST_TEST and self._run.policy != "fixed"
        return shots if is_due and not is_last else 0

    def _worth(self, situation: Situation, knobs: Knobs, narrowing: float, drift: float) -> float:
        """What a shot that divides the variance by 1 + `narrowing` is worth for its price.

        If θ drifts, by this share of the belief's variance in a second, it is the inverse of the
        variance at which a Kalman filter settles with such shots. For weak shots that is the same
        ranking. But one shot of an ensemble can remove nearly all the variance, and then a longer
        wait only lets θ wander further before the next correction.
        """
        if not self._budget.affords(situation.spent, knobs, self._atoms):
            return 0.0
        shots = self._shots(situation, knobs)
        seconds = self._strategy.latency + shots * self._strategy.seconds(knobs.time, self._atoms)
        if step := drift * seconds:
            noise = 1 / max(shots * narrowing, 1e-100)
            return 2 / (step + math.sqrt(step**2 + 4 * step * noise))
        return narrowing / self._budget.price(situation.spent, situation.clock, knobs, self._atoms)

    def _drift(self, belief: Belief) -> float:
        """The share of the belief's variance that θ's walk adds in a second. It is 0 unless the
        walk goes by the clock, and the problem leaves the price of a shot open."""
        if self._walk is None or not self._run.drift_time or self._strategy.is_stated("per"):
            return 0.0
        centre = (belief.weights @ belief.points)[None]
        ones = np.ones((1, belief.model.prior.size))
        step = max(np.sum((self._walk.moved(centre, way) - centre) ** 2) for way in (ones, -ones))
        offsets = belief.encoded - belief.weights @ belief.encoded
        return float(step / self._run.drift_time / max(np.sum(belief.weights @ offsets**2), 1e-300))

    def _finalists(self, situation: Situation) -> list[Knobs]:
        """The best waits for a Gaussian belief on each of the posterior's scales."""
        listed = self._apparatus.knobs
        if len(listed) == 1:
            return [*listed]
        belief = situation.belief
        stretch = _stretch(self._shots(situation, self._shortest))
        drift = self._drift(belief)
        offsets = belief.encoded - belief.weights @ belief.encoded
        numbers: list[int] = []
        for scales, count in zip(_scales(offsets, belief.weights), _FINALISTS, strict=True):
            widths = stretch * np.linalg.norm(self._slopes * scales, axis=1)
            quiet = np.maximum(self._library.narrowing(widths), 1e-100)
            narrowings = 1 / (1 / quiet + self._floors / np.maximum(widths**2, 1e-100))
            pairs = zip(listed, narrowings.tolist(), strict=True)
            worths = np.array([self._worth(situation, *pair, drift) for pair in pairs])
            numbers += np.argsort(-worths, kind="stable")[:count].tolist()
        return [listed[number] for number in dict.fromkeys(numbers)]

    def _option(self, situation: Situation, stakes: Stakes, knobs: Knobs) -> _StartingCircuit:
        """The best of a few circuits from the library, at these knobs."""
        belief = situation.belief
        library = self._library
        rotation = rotation_of(belief.model, knobs)
        turns = np.exp(1j * rotation.angles(belief))
        middle = float(np.angle(belief.weights @ turns))
        offsets = np.angle(turns * np.exp(-1j * middle)) * _stretch(self._shots(situation, knobs))
        harmonics = harmonics_at(stakes, middle + offsets, rotation, self._atoms)
        counting = Counting(stakes, harmonics, rotation, self._confusion)
        width, tails = _scales(offsets, belief.weights).tolist()
        nearest, for_tails = library.nearest(width), library.nearest(tails)
        steps = _QUIET_NEIGHBOURS if rotation.noise.is_absent else _NOISY_NEIGHBOURS
        places = [*np.add(nearest, steps), for_tails, (nearest + for_tails) // 2]
        places = np.unique(np.clip(places, 0, len(library.widths) - 1)).tolist()
        circuits = [library.circuits[place] for place in places]
        circuits += [] if rotation.noise.is_absent else [library.coherent]
        centred = [circuit.turned(-middle) for circuit in circuits]
        start = max(
            (Scored(each, counting.value(each)[0]) for each in centred), key=lambda s: s.gain
        )
        narrowing = start.gain / max(stakes.loss - start.gain, 1e-300)
        # A fringe cos(n φ) has the Fisher information n², which is about narrowing / width².
        fisher = library.narrowings[nearest] / library.widths[nearest] ** 2
        quarter = np.pi / 2 / math.sqrt(max(fisher, 1))
        worth = self._worth(situation, knobs, narrowing, self._drift(belief))
        return _StartingCircuit(rotation, counting, start, worth, quarter)

    def _shots(self, situation: Situation, knobs: Knobs) -> int:
        """With "auto", each round doubles the shots so far. It takes more if the rounds would end
        before the budget does, or if its latency would be the larger part."""
        run = self._run
        if run.shots != "auto":
            return run.shots
        left = self._budget.shots_left(situation.spent, knobs, self._atoms)
        rounds = max(run.last_round - situation.clock.rounds, 1)
        doubling = left * 0.5**rounds / (1 - 0.5**rounds)
        seconds = self._strategy.seconds(knobs.time, self._atoms)
        waiting = self._strategy.latency / seconds if seconds else 0
        most = min(left, run.most_shots, run.circuits * self._apparatus.capabilities.max_shots)
        return max(1, int(min(max(situation.spent.shots, doubling, waiting), most)))

    def _jobs(self, experiment: Experiment, shots: int) -> Batch:
        """As few as the device's limit on shots allows."""
        most = self._apparatus.capabilities.max_shots
        return tuple(Order(experiment, min(most, shots - done)) for done in range(0, shots, most))


def _scales(offsets: Array, weights: Array) -> Array:
    """The width of a belief, and the scale of its tails, along the first axis of the result.

    For a Gaussian they are equal. A faint fringe far out makes the second about its distance, which
    only a circuit for that width can rule out.
    """
    squares = offsets**2
    variance = weights @ squares
    return np.sqrt([variance, weights @ squares**2 / (3 * variance + 1e-300)])


def _stretch(shots: int) -> float:
    """Many shots are designed as one, for a belief that is wider by this factor. They reduce all of
    the loss but that of the tails which the circuit cannot read, so those must hold 1 / shots as
    much."""
    return math.sqrt(1 + 2 * math.log(shots) / _REACH**2)


def _slopes(model: Model, rotation: NoisyRotation) -> Array:
    """How fast the channel's angle changes with each parameter that it encodes."""
    low, high = model.prior.bounds()
    steps = _DIFFERENCE * np.where(high > low, high - low, 1.0)
    points = np.tile(model.joint.example(), (1 + len(steps), 1))
    points[1:, model.parameters.encoded] += np.diag(steps)
    first, *others = np.exp(1j * rotation.angles(Belief(model, points, np.ones(len(points)))))
    slopes: Array = np.angle(np.array(others) / first) / steps
    return slopes
