"""The usual policy: climb to the best tester from the last round's, and compile it exactly."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.problem.setting import Knobs, Setting
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.comb import Comb
from metroloop.compiler.testers.objective import Climb, Objective, objective_for
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.policies import variants
from metroloop.controller.design.policies.base import Option, Policy, Proposal, Solved
from metroloop.controller.design.policies.climber import Climber, ExactClimber, Restarts
from metroloop.controller.design.policies.roles import Probing, Quick, Replaying
from metroloop.controller.design.policies.schedule import EARLY, SMALL, Schedule
from metroloop.controller.inference.predictors.born import BornRule
from metroloop.controller.problem import Problem

#: The share of the gain that the next larger circuit has to add.
_MARGIN = 3e-3
#: The same in a batch, whose testers are climbed to only once, from a random point.
_MARGIN_IN_A_BATCH = 0.03
#: The testers that are solved for in the design of a batch, for each parameter.
_BATCH_SOLVES = 24
#: A climb from a random point takes as long as this many short climbs.
_RESTART_WORK = 2
#: Compiling a wide circuit, or trying several sizes, takes as long as this many.
_WIDE_WORK = 4


@storable
class Lineage(NamedTuple):
    """A family of testers whose best point is followed from round to round."""

    knobs: Knobs
    is_repeated: bool
    ancillas: int


@storable
@dataclass(frozen=True, eq=False)
class WarmStart:
    """The last point on each lineage, and the lineage that won."""

    points: dict[Lineage, Array]
    winner: Lineage
    #: The experiments of those points that were compiled. Losing these changes no decision.
    compiled: dict[tuple[Lineage, Choice], Experiment] = field(default_factory=dict, init=False)


class Contender(NamedTuple):
    lineage: Lineage
    option: Option
    objective: Objective
    climb: Climb

    @property
    def promise(self) -> float:
        """Its worth if its circuit had no more noise than the ascent reckoned with."""
        return self.climb.gain * self.option.scale


class AscentPolicy(Policy, Replaying, Probing, Quick):
    def __init__(self, problem: Problem, apparatus: Apparatus, diligence: Diligence) -> None:
        super().__init__(problem, apparatus)
        self._diligence = diligence
        self._schedule = Schedule(apparatus, diligence, has_choice=problem.has_choice)
        self._climber = ExactClimber if diligence.guards_against_bias else Climber
        self.batch_solves = _BATCH_SOLVES if apparatus.slots.dim <= SMALL else _BATCH_SOLVES // 2

    def solve(
        self, situation: Situation, options: Sequence[Option], state: Any, solves: int
    ) -> Solved:
        warm: WarmStart | None = state
        climbed = [
            self._climbed_sizes(option, objective, warm, solves, situation.seed)
            for option, objective in self._objectives(situation.belief, options).items()
        ]
        points = dict(warm.points) if warm else {}
        points |= {each.lineage: each.climb.x for sizes in climbed for each in sizes}
        compiled = _still_compiled(warm, points)
        winner, experiment = self._best_on_device(self._finalists(climbed, solves), compiled)
        after = WarmStart(points | {winner.lineage: winner.climb.x}, winner.lineage)
        after.compiled.update(compiled)
        return Solved(experiment, winner.option.choice, after)

    def _climbed_sizes(
        self,
        option: Option,
        objective: Objective,
        warm: WarmStart | None,
        solves: int,
        seed: list[int],
    ) -> list[Contender]:
        """The best tester with each number of ancillas that is due, from the fewest up."""
        apparatus = self._apparatus
        choice = option.choice
        is_careful = warm is None or solves <= self._diligence.careful_solves
        if warm is None or is_careful:
            sizes = list(apparatus.ansatzes)
        else:
            sizes = self._schedule.sizes(warm.winner.ancillas, solves)
        candidates = []
        for ancillas in apparatus.repeats(choice).sizes(sizes):
            lineage = Lineage(
                apparatus.space.standing_for(choice.knobs), choice.repeats > 1, ancillas
            )
            ansatz = apparatus.ansatzes[ancillas]
            climber = self._climber(objective, ansatz, self._confusion(ansatz))
            start = warm.points.get(lineage) if warm else None
            if warm is None or is_careful or start is None:
                climb = climber.search(
                    start, [*seed, apparatus.knobs.index(lineage.knobs), ancillas]
                )
            else:
                restarts = self._restarts(lineage, option, warm, solves, seed)
                climb = climber.follow(start, restarts)
            candidates.append(Contender(lineage, option, objective, climb))
        return candidates

    def _confusion(self, ansatz: Ansatz) -> Array:
        return self._apparatus.confusion(ansatz)

    def _restarts(
        self, lineage: Lineage, option: Option, warm: WarmStart, solves: int, seed: list[int]
    ) -> Restarts:
        scheduled = self._schedule.restarts(solves) if lineage == warm.winner else 0
        if scheduled:
            return Restarts(scheduled, seed)
        # At another setting the last point may be a poor start.
        has_moved = self._problem.has_choice and (lineage.is_repeated or lineage != warm.winner)
        has_moved |= lineage.knobs != option.choice.knobs
        return Restarts(int(has_moved), seed)

    def _finalists(self, climbed: list[list[Contender]], solves: int) -> list[Contender]:
        """The candidates that gain more than every smaller circuit at their setting, by a margin: a
        larger circuit has to earn its qubits."""
        finalists = []
        margin = _MARGIN
        if solves == 1 and self._diligence.first_margin is not None:
            margin = self._diligence.first_margin
        for sizes in climbed:
            to_beat = -math.inf
            for candidate in sizes:
                if candidate.climb.gain > to_beat:
                    finalists.append(candidate)
                    to_beat = candidate.climb.gain * (1 + margin) + candidate.objective.floor
        return finalists

    def _best_on_device(
        self, finalists: list[Contender], compiled: dict[tuple[Lineage, Choice], Experiment]
    ) -> tuple[Contender, Experiment]:
        """Compile the most promising first, and others while they could still win under noise."""
        first, *others = sorted(finalists, key=lambda each: each.promise, reverse=True)
        best = first, self._compiled(compiled, first.lineage, first.climb.x, first.option.choice)
        if self._apparatus.device.is_noiseless or not others:
            return best
        best_worth = _worth_on_device(*best)
        for other in others:
            if other.promise <= best_worth:
                break
            rival = (
                other,
                self._compiled(compiled, other.lineage, other.climb.x, other.option.choice),
            )
            if (worth := _worth_on_device(*rival)) > best_worth:
                best = rival
                best_worth = worth
        return best

    def _compiled(
        self,
        known: dict[tuple[Lineage, Choice], Experiment],
        lineage: Lineage,
        point: Array,
        choice: Choice,
    ) -> Experiment:
        experiment = known.get((lineage, choice))
        if experiment is None or experiment.device is not self._apparatus.device:
            comb = self._apparatus.ansatzes[lineage.ancillas].comb(point)
            experiment = known[lineage, choice] = self._apparatus.of_comb(comb, choice)
        return experiment

    def can_continue(self, state: Any) -> bool:
        return isinstance(state, WarmStart) and state.winner.ancillas in self._apparatus.ansatzes

    def again(self, state: WarmStart, choice: Choice) -> Experiment:
        return self._compiled(state.compiled, state.winner, state.points[state.winner], choice)

    def probe(self, state: WarmStart) -> Comb:
        return self._apparatus.ansatzes[state.winner.ancillas].comb(state.points[state.winner])

    def mirror_images(self, state: WarmStart) -> list[Comb]:
        return variants.mirror_images(self.probe(state))

    def proposals(
        self,
        situation: Situation,
        choice: Choice,
        beliefs: Sequence[Belief],
        rng: np.random.Generator,
    ) -> Iterator[tuple[Belief, Proposal]]:
        """The size of circuit that is best for the first belief serves them all."""
        apparatus = self._apparatus
        setting = self._apparatus.setting(choice)
        ansatzes = [*apparatus.ansatzes.values()]
        for belief in beliefs:
            objective = objective_for(belief, apparatus.slots.copies, setting)
            best, *larger = (
                ExactClimber(objective, ansatz, self._confusion(ansatz)).from_random(rng)
                for ansatz in ansatzes
            )
            for climb in larger:
                best = climb if climb.gain > best.gain * (1 + _MARGIN_IN_A_BATCH) else best
            ansatzes = [best.ansatz]
            comb = best.ansatz.comb(best.x)
            sharp = variants.sharpest(comb, belief.mean_choi(setting, apparatus.slots.copies))
            for each in (*variants.mirror_images(comb), sharp, variants.flipped(sharp)):
                yield belief, self._proposal(each, choice, setting)

    def _proposal(self, comb: Comb, choice: Choice, setting: Setting) -> Proposal:
        """Only a circuit shows what noisy or imperfect gates do. Else compiling can wait."""
        device = self._apparatus.device
        if device.has_gate_noise or device.has_imperfections:
            return Proposal.of(self._apparatus.of_comb(comb, choice))
        predictor = BornRule(setting, device.with_declared_readout(comb.tester()))
        return Proposal(device.as_light(predictor), partial(self._apparatus.of_comb, comb, choice))

    def work(self, state: Any, solves: int) -> int | None:
        is_small = self._apparatus.slots.dim <= SMALL and isinstance(self._problem.cost, FormCost)
        if not (is_small and self.can_continue(state)):
            return None
        is_wide = self._apparatus.ansatzes[state.winner.ancillas].outcomes > SMALL
        for_sizes = _WIDE_WORK if is_wide or solves <= EARLY else 0
        return 1 + _RESTART_WORK * self._schedule.restarts(solves) + for_sizes


def _still_compiled(
    warm: WarmStart | None, points: dict[Lineage, Array]
) -> dict[tuple[Lineage, Choice], Experiment]:
    """The compiled experiments of those lineages whose point has not moved."""
    if warm is None:
        return {}
    return {
        (lineage, choice): experiment
        for (lineage, choice), experiment in warm.compiled.items()
        if points[lineage] is warm.points[lineage]
    }


def _worth_on_device(candidate: Contender, experiment: Experiment) -> float:
    """The candidate's worth with all the noise of its compiled circuit."""
    return candidate.objective.gain(experiment.expected) * candidate.option.scale
