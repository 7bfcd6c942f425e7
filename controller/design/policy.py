"""The best tester and circuit for a belief on the device, among a few choices of setting."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.comb import Comb
from metroloop.compiler.testers.objective import Climb, Objective, objective_for
from metroloop.compiler.testers.search import Search
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.compiler.testers.solve import compacted, silent
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.climber import Climber
from metroloop.controller.design.menu import Choice
from metroloop.controller.problem import Problem

#: Points on which a user's own cost is designed for; Bayes' rule still uses them all.
_DESIGN_POINTS = 300
#: The share of a round's gain that a smaller circuit may give up: to one that adds memory, and to
#: one that only adds outcomes, which takes several times the gates.
_SLACK, _SLACK_FOR_OUTCOMES = 3e-3, 9e-3
#: Early beliefs change so much that the last optimum may be a poor start.
_EARLY_ROUNDS, _PATIENT_ROUNDS = 24, 64
_THOROUGH_ROUNDS = 8
#: A larger and a smaller circuit get one try in each cycle of rounds, and random starts challenge
#: the last choice once in a shorter cycle. Their turns differ, so that few rounds are slow.
_SIZE_CYCLE, _LARGER_TURN, _SMALLER_TURN = 8, 3, 5
_CHALLENGE_CYCLE, _CHALLENGE_TURN = 4, 1
#: Later, single shots at one setting change the belief so little that only one round in so many
#: takes a turn. Most rounds are then quick enough to be solved ahead for every outcome.
_LATE_PACE = 3
#: Random starts for a small tester, in a single-shot round and in a batch, which has more time.
_STARTS, _BATCH_STARTS = 2, 4
#: A qubit and one ancilla: up to this many dimensions or outcomes, a climb is cheap.
_SMALL = 4
#: In short climbs: one from a random point, and compiling a wide circuit or trying several sizes.
_START_EFFORT, _WIDE_EFFORT = 2, 4
#: A fixed tester is judged by two uses up to a qutrit's size, and may give up this share there.
_TWICE_DIMENSION, _TWICE_SLACK = 9, 0.02


#: A candidate: the index of its time (less the number of times, if repeated), and its ancillas.
_Key = tuple[int, int]


class Option(NamedTuple):
    """A choice of setting, and what a unit of one shot's gain is worth there.

    A climb that removes the share `enough` of the loss needs no rival from a random start.
    """

    choice: Choice
    scale: float = 1.0
    enough: float = np.inf


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The last point of each candidate, and the last choice."""

    points: dict[_Key, Array]
    chosen: _Key
    #: The points that were compiled. Losing these changes no decision.
    compiled: dict[tuple[_Key, Choice], Experiment] = field(default_factory=dict)


class _Candidate(NamedTuple):
    key: _Key
    option: Option
    objective: Objective
    climb: Climb

    @property
    def promise(self) -> float:
        return self.climb.gain * self.option.scale


class Policy:
    def __init__(self, problem: Problem, apparatus: Apparatus, *, thorough: bool) -> None:
        self.strategy, self.apparatus, self.thorough = problem.strategy, apparatus, thorough
        self._batched, self._has_choice = problem.run.shots > 1, problem.has_choice
        fixed = problem.run.policy == "fixed" and problem.slots.copies == 1
        self.fixed = fixed and problem.slots.dim <= _TWICE_DIMENSION
        solves = problem.run.policy == "greedy" and problem.strategy.method == "auto"
        self._small = solves and problem.slots.dim <= _SMALL and isinstance(problem.cost, FormCost)

    def choose(
        self,
        belief: Belief,
        options: list[Option],
        warm: WarmStart | None,
        round_: int,
        seed: list[int],
    ) -> tuple[Experiment, Choice, WarmStart | None]:
        """`round_` counts only the rounds that were solved."""
        slots = self.apparatus.slots
        design = belief.for_design(_DESIGN_POINTS)
        objectives = {
            option: objective_for(design, slots.copies, self.apparatus.setting(*option.choice))
            for option in options
        }
        if self.strategy.method == "seesaw" or slots.kind == "general":
            return *self._solve_anew(objectives, np.random.default_rng(seed)), None
        careful = warm is None or (self.thorough and round_ <= _THOROUGH_ROUNDS)
        points = dict(warm.points) if warm else {}
        candidates = []
        for option, objective in objectives.items():
            enough, (time, repeats, _) = -np.inf, option.choice
            for ancillas in self._sizes(None if careful else warm, round_):
                key = time - (repeats > 1) * len(self.apparatus.times), ancillas
                ansatz = self.apparatus.ansatzes[ancillas]
                # Noise would break the ties among which a fixed tester is chosen.
                confusion = np.empty((0, 0)) if self.fixed else self.apparatus.confusion(ansatz)
                climber = Climber(objective, ansatz, confusion)
                start = points.get(key)
                if start is None and warm and option.enough < np.inf:
                    start = points.get((warm.chosen[0], ancillas))
                if careful or start is None:
                    climb = climber.search(start, [*seed, time, ancillas])
                else:
                    is_last = warm is not None and key == warm.chosen
                    climb = self._followed(climber, start, option, round_, seed, is_last=is_last)
                points[key] = climb.x
                # A larger circuit has to earn its qubits, which a fixed one may do later.
                if climb.gain > enough or self.fixed:
                    candidates.append(_Candidate(key, option, objective, climb))
                    slack = self._slack(ansatz, first=warm is None, careful=careful)
                    enough = climb.gain * (1 + slack) + objective.floor
        if self.fixed:
            candidates = [self._best_when_fixed(candidates)]
        compiled = {
            (key, choice): experiment
            for (key, choice), experiment in (warm.compiled.items() if warm else ())
            if warm and points[key] is warm.points[key]
        }
        chosen, experiment = self._best_on_device(candidates, compiled)
        warm = WarmStart(points | {chosen.key: chosen.climb.x}, chosen.key, compiled)
        return experiment, chosen.option.choice, warm

    def _followed(
        self,
        climber: Climber,
        x: Array,
        option: Option,
        round_: int,
        seed: list[int],
        *,
        is_last: bool,
    ) -> Climb:
        fresh, enough = self._fresh_starts(round_) if is_last else 0, option.enough
        if fresh and round_ > _EARLY_ROUNDS:
            enough = np.inf  # Rivals then bring variety too.
        # At another setting the last point may be a poor start.
        moved = self._has_choice and (option.choice.repeats > 1 or not is_last)
        fresh = max(fresh, moved, option.enough < np.inf)
        return climber.follow(x, fresh, seed, patient=round_ <= _PATIENT_ROUNDS, enough=enough)

    def again(self, warm: WarmStart, choice: Choice) -> Experiment:
        """The last round's tester."""
        return self._compiled(warm.compiled, warm.chosen, warm.points[warm.chosen], choice)

    def probe(self, warm: WarmStart | None) -> Comb:
        """The last round's comb, as a challenge to the model starts from it."""
        assert warm is not None
        return self.apparatus.ansatzes[warm.chosen[1]].comb(warm.points[warm.chosen])

    def _compiled(
        self, known: dict[tuple[_Key, Choice], Experiment], key: _Key, x: Array, choice: Choice
    ) -> Experiment:
        apparatus, experiment = self.apparatus, known.get((key, choice))
        if experiment is None or experiment.apparatus is not apparatus:
            comb, time = apparatus.ansatzes[key[1]].comb(x), apparatus.times[choice.time]
            experiment = known[key, choice] = apparatus.of_comb(comb, time, *choice[1:])
        return experiment

    def _slack(self, ansatz: Ansatz, *, first: bool, careful: bool) -> float:
        """How much more the next larger circuit has to gain."""
        if careful:
            return 1e-6 if first and self.thorough else _SLACK
        return _SLACK_FOR_OUTCOMES if ansatz.outcomes >= ansatz.slots.dim else _SLACK

    def effort(self, warm: WarmStart | None, round_: int) -> int | None:
        """About how many short climbs a round amounts to; None if it is a larger job."""
        if not self._small or warm is None:
            return None
        starts = _START_EFFORT * self._fresh_starts(round_)
        wide = self.apparatus.ansatzes[self._last_size(warm)].outcomes > _SMALL
        return 1 + starts + _WIDE_EFFORT * (wide or round_ <= _EARLY_ROUNDS)

    def _last_size(self, warm: WarmStart) -> int:
        """The ancillas last chosen, or the nearest count that the present device has."""
        return min(max(warm.chosen[1], min(self.apparatus.ansatzes)), max(self.apparatus.ansatzes))

    def _sizes(self, warm: WarmStart | None, round_: int) -> list[int]:
        """The ancilla counts to try, in rising order.

        The last choice now and then meets a neighbour. Early on, and under noise, the small
        circuits are tried every round.
        """
        ansatzes = self.apparatus.ansatzes
        if warm is None:
            return list(ansatzes)
        last = self._last_size(warm)
        one_copy, early = self.apparatus.slots.copies == 1, round_ <= _EARLY_ROUNDS
        turn = self._turn(round_, _SIZE_CYCLE)
        larger = turn == _LARGER_TURN or (one_copy and round_ <= _THOROUGH_ROUNDS)
        tried = last, last + larger, last - (turn == _SMALLER_TURN or round_ == 2)
        small = _SMALL if early or self.apparatus.noise or self._has_choice else 0
        return [a for a, ansatz in ansatzes.items() if ansatz.outcomes <= small or a in tried]

    def _turn(self, round_: int, cycle: int) -> int | None:
        """The round's place in a cycle, if it has one."""
        is_late = round_ > _PATIENT_ROUNDS and not (self._batched or self._has_choice)
        turns, rest = divmod(round_, _LATE_PACE if is_late else 1)
        return None if rest else turns % cycle

    def _fresh_starts(self, round_: int) -> int:
        """How many climbs from random points challenge the last choice in this round."""
        challenged = self._batched or self._turn(round_, _CHALLENGE_CYCLE) == _CHALLENGE_TURN
        if self.apparatus.slots.dim <= _SMALL and challenged:
            return _BATCH_STARTS if self._batched else _STARTS
        return int(round_ <= _EARLY_ROUNDS or challenged)

    def _best_when_fixed(self, candidates: list[_Candidate]) -> _Candidate:
        """Of the best testers for one round, the smallest that is also best when used twice.

        The smallest optimal measurement often cannot tell θ from its mirror images, which a
        greedy round mends and a fixed policy never would.
        """
        top = max(c.promise for c in candidates)
        equals = [c for c in candidates if c.promise >= top - 1e-6 * abs(top)]
        worths = []
        for _, _, objective, climb in equals:
            rows = climb.tester.amplitudes
            twice = Tester.of_rows(replace(climb.ansatz.slots, copies=2), np.kron(rows, rows))
            worths.append(objective_for(objective.belief, 2, objective.setting).gain(twice))
        return next(
            c
            for c, worth in zip(equals, worths, strict=True)
            if worth >= (1 - _TWICE_SLACK) * max(worths) - c.objective.floor
        )

    def _best_on_device(
        self, candidates: list[_Candidate], compiled: dict[tuple[_Key, Choice], Experiment]
    ) -> tuple[_Candidate, Experiment]:
        """Compile the most promising first, while one could still win under the noise."""
        found: list[tuple[float, _Candidate, Experiment]] = []
        for candidate in sorted(candidates, key=lambda c: c.promise, reverse=True):
            key, (choice, scale, _), objective, climb = candidate
            if found and candidate.promise <= max(worth for worth, _, _ in found):
                break
            experiment = self._compiled(compiled, key, climb.x, choice)
            if self.apparatus.is_noiseless or len(candidates) == 1:
                return candidate, experiment
            found.append((objective.gain(experiment.expected) * scale, candidate, experiment))
        return max(found, key=lambda entry: entry[0])[1:]

    def _solve_anew(
        self, objectives: dict[Option, Objective], rng: np.random.Generator
    ) -> tuple[Experiment, Choice]:
        found = []
        for (choice, scale, _), objective in objectives.items():
            if self.strategy.method == "seesaw":
                # Built anew, since CVXPY keeps state that a checkpoint would not hold.
                seesaw = Seesaw(self.apparatus.slots)
                tester = compacted(seesaw.search(objective, rng), objective)
            else:
                tester = Search(objective, self.apparatus.slots, None, silent).run(prove=False)
            found.append((objective.gain(tester) * scale, tester, choice))
        _, tester, choice = max(found, key=lambda entry: entry[0])
        time = self.apparatus.times[choice.time]
        return self.apparatus.of_tester(tester, time, choice.repeats, choice.control), choice
