"""The policy for circuits of one-qubit gates alone, where it matters which pulses they are."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.circuits.native import FIXED_PULSES, fixed_pulses
from metroloop.compiler.circuits.repetition import lengthened
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.comb import Comb
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.knobs.pulses import Pulses
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.policies import variants
from metroloop.controller.design.policies.base import Option, Policy, Proposal, Solved
from metroloop.controller.design.policies.roles import Replaying, SelfTesting
from metroloop.controller.design.settings.questions import Losses
from metroloop.controller.problem import Problem

#: Points on which a sequence is judged.
_POINTS = 256
#: A climb ends after this many steps.
_MOST_STEPS = 25
#: It also ends once no step adds this share, so a sequence along the axes is left only for a real
#: gain.
_WORTH_A_STEP = 2e-4
#: The share of its merit that a sequence gives up for each fixed pulse. A pulse loses some 3% of
#: the information with the contrast, and its errors bias the estimate besides.
_PRICE_OF_A_PULSE = 0.08
#: Added to each chance, as if so much contrast were lost: that prefers the middle of a fringe.
_CUSHION = 0.005
#: A batch is offered every listed sequence if there are no more than this.
_ALL_IN_A_BATCH = 12
#: The sequences that are solved for in the design of a batch, for each parameter.
_BATCH_SOLVES = 24
#: A test of the model keeps this many standard deviations of the prediction in hand.
_SIGMAS = 2.0
#: Sequences that are compiled and kept.
_KEPT = 512


@storable
class LastSequence(NamedTuple):
    angles: Array


class PulsedPolicy(Policy, Replaying, SelfTesting):
    """It takes the best of a sample of sequences, and improves one side at a time."""

    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        super().__init__(problem, apparatus)
        self.batch_solves = _BATCH_SOLVES
        self._pulses = Pulses(problem.strategy, apparatus.slots)
        self._experiments: dict[tuple[bytes, Choice], Experiment] = {}

    def _chances(self, sequences: Array, operators: Array) -> Array:
        return self._apparatus.as_read(self._pulses.traces(sequences, operators))

    def _gain_for(self, belief: Belief, choice: Choice) -> Callable[[Array], Array]:
        """A function that gives the gain of each of some (count, sides, 3) sequences: Σ E[f p_i]² /
        E[p_i] over the features f and the chances p_i of the outcomes."""
        question = Losses(belief).of_theta(_POINTS)
        features = question.features - question.features @ question.weights[:, None]
        weights = np.vstack([np.ones(len(question.weights)), features]) * question.weights
        expansion = question.belief.expansion(self._apparatus.setting(choice))
        operators = expansion.operators(expansion.moments(weights, 1), 1)
        operators = self._apparatus.plain.after_slot(operators, choice.knobs)

        def gains(sequences: Array) -> Array:
            moments = self._chances(sequences, operators)
            squares = np.square(moments[..., 1:]).sum(axis=2)
            total: Array = np.sum(squares / (moments[..., 0] + _CUSHION), axis=1)
            return total

        return gains

    def _kept_by_pulses(self, sequences: Array) -> Array | float:
        """The share of its merit that each sequence keeps, on a device with fixed pulses."""
        device = self._apparatus.capabilities
        if device.one_qubit_gates not in FIXED_PULSES:
            return 1.0
        pulses = fixed_pulses(sequences[:, :, 0], has_x=device.x).sum(axis=1)
        kept: Array = (1 - _PRICE_OF_A_PULSE) ** pulses
        return kept

    def _climbed(
        self, ideal_merit: Callable[[Array], Array], rng: np.random.Generator, starts: Array
    ) -> tuple[Array, float]:
        """The best sequence that is found from the `starts`, and its merit. Of equally good starts
        a random one wins, so that mirror images take turns."""

        def merit(sequences: Array) -> Array:
            return ideal_merit(sequences) * self._kept_by_pulses(sequences)

        starts = starts[rng.permutation(len(starts))]
        merits = merit(starts)
        place = int(np.argmax(merits >= merits.max() * (1 - _WORTH_A_STEP)))
        best = starts[place]
        value = float(merits[place])
        for _ in range(0 if self._pulses.is_all else _MOST_STEPS):
            neighbours = self._pulses.neighbours(best)
            merits = merit(neighbours)
            if merits.max() <= value * (1 + _WORTH_A_STEP):
                break
            best = neighbours[merits.argmax()]
            value = float(merits.max())
        return best, value

    def _experiment(self, sequence: Array, choice: Choice) -> Experiment:
        if (key := (sequence.tobytes(), choice)) not in self._experiments:
            if len(self._experiments) >= _KEPT:
                self._experiments.clear()
            circuit = self._pulses.circuit(sequence)
            if choice.repeats > 1:
                circuit = lengthened(circuit, choice.repeats, choice.control)
            self._experiments[key] = self._apparatus.of_circuit(circuit, choice.knobs)
        return self._experiments[key]

    def solve(
        self, situation: Situation, options: Sequence[Option], state: Any, solves: int
    ) -> Solved:
        rng = np.random.default_rng(situation.seed)
        starts = self._pulses.sample
        if state is not None:
            starts = np.concatenate([starts, self._pulses.mirror_images(state.angles)])
        found = [
            self._climbed(self._gain_for(situation.belief, o.choice), rng, starts) for o in options
        ]
        best = max(range(len(options)), key=lambda n: found[n][1] * options[n].scale)
        sequence = found[best][0]
        choice = options[best].choice
        return Solved(self._experiment(sequence, choice), choice, LastSequence(sequence))

    def can_continue(self, state: Any) -> bool:
        return isinstance(state, LastSequence)

    def again(self, state: LastSequence, choice: Choice) -> Experiment:
        return self._experiment(state.angles, choice)

    def mirror_images(self, state: LastSequence) -> list[Comb]:
        """Only for a lone qubit whose pulses are free, since a list may lack the images."""
        slots = self._apparatus.slots
        if self._apparatus.pulses or (slots.input_dim, slots.output_dim) != (2, 2):
            return []
        before, after = (Gate("u", (0,), tuple(angles)).matrix() for angles in state.angles)
        return variants.mirror_images(Comb(slots, (before[:, :1], after), np.arange(2)))

    def own_test(self, belief: Belief, choices: Iterable[Choice], tests_made: int) -> Experiment:
        """The outcomes take turns. The sequence and the choice are those that make this test's
        outcome likeliest, even where the belief is least in its favour."""
        few = belief.sampled(_POINTS // 4)
        sample = self._pulses.sample
        best = []
        outcome = tests_made % self._apparatus.slots.output_dim
        for choice in choices:
            expansion = few.expansion(self._apparatus.setting(choice))
            chances = self._chances(sample, expansion.basis)[:, outcome] @ expansion.coefficients
            mean = chances @ few.weights
            spread = np.sqrt(np.square(chances - mean[:, None]) @ few.weights)
            lower_bounds = mean - _SIGMAS * spread
            best.append((float(lower_bounds.max()), int(lower_bounds.argmax()), choice))
        _, place, choice = max(best, key=lambda entry: entry[0])
        return self._experiment(sample[place], choice)

    def proposals(
        self,
        situation: Situation,
        choice: Choice,
        beliefs: Sequence[Belief],
        rng: np.random.Generator,
    ) -> Iterator[tuple[Belief, Proposal]]:
        pulses = self._pulses
        if pulses.is_all and len(pulses.sample) <= _ALL_IN_A_BATCH:
            for sequence in pulses.sample:
                yield beliefs[0], Proposal.of(self._experiment(sequence, choice))
            return
        for belief in beliefs:
            best, _ = self._climbed(self._gain_for(belief, choice), rng, pulses.sample)
            sharp = self._sharpest(best, belief, choice, rng)
            for sequence in (*pulses.mirror_images(best), *pulses.mirror_images(sharp)[:2]):
                yield belief, Proposal.of(self._experiment(sequence, choice))

    def _sharpest(
        self, sequence: Array, belief: Belief, choice: Choice, rng: np.random.Generator
    ) -> Array:
        """The same preparation, measured so that the outcome is most nearly certain."""
        mean = belief.mean_choi(self._apparatus.setting(choice), 1)[None]
        half = len(sequence) // 2

        def certainty(sequences: Array) -> Array:
            is_same = np.all(sequences[:, :half] == sequence[:half], axis=(1, 2))
            purity: Array = np.square(self._chances(sequences, mean)).sum(axis=(1, 2)) * is_same
            return purity

        return self._climbed(certainty, rng, sequence[None])[0]
