"""The greedy loop of the paper's Box 2. Live runs, resumed runs, plans and studies all use it.

experiment = loop.decide()          # 1. the best tester for the present posterior
reading = ...                       # 2. measure: a device, a journal, or a branch of a tree
loop.charge(experiment, shots)
loop.update(observation)            # 3. Bayes' rule
                                    # 4. repeat
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from metroloop.backends.readings import Reading
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import DRIFT
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Budget, Clock, Spent, Turn
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.memory import Memory
from metroloop.controller.design.tuned import may_split
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.problem import Problem

# Random numbers depend only on the seed, the purpose and the round, so a resumed run repeats them.
_PRIOR, _DECIDE, _UPDATE, _DRIFT = range(4)
#: The first round's quadrature stops at this many nodes, so that it comes within seconds.
_FIRST_NODES = 30_000


def _shortest(times: tuple[float | None, ...]) -> float:
    return min(time or 0.0 for time in times)


class Loop:
    """With `nodes`, the posterior lives on those points and is never resampled."""

    designer: Designer

    def __init__(self, problem: Problem, nodes: Belief | None = None) -> None:
        self.problem, self.budget, self.spent = problem, Budget(problem), Spent()
        self.clock = Clock()
        self.first: Experiment | None = None
        self._memory, self._shortest = Memory(), _shortest(problem.channel.times)
        self._fewest_uses = problem.strategy.fewest_uses
        self._prepared: Posterior | None = None
        if nodes is None:
            rng = np.random.default_rng(self._seed(_PRIOR))
            self.posterior = Posterior.from_prior(problem, rng)
        else:
            self.posterior = Posterior(nodes, None, len(nodes.points))

    def use(self, apparatus: Apparatus, *, thorough: bool = False) -> None:
        self.designer = Designer(self.problem, apparatus, thorough=thorough)
        self._shortest = _shortest(apparatus.times)
        self._fewest_uses = 1 if may_split(self.problem, apparatus) else self._fewest_uses
        self.first = self.first and apparatus.of_job(self.first)

    def decide(self) -> Experiment:
        problem, belief = self.problem, self.posterior.belief
        if self.first is not None and problem.run.policy == "fixed":
            return self.first
        if not self.clock.jobs and self.posterior.renew and not problem.has_choice:
            # Unlike particles, a quadrature rule keeps the prior's symmetries.
            uses = 2 * problem.slots.copies
            belief = integrate_prior(problem.model, uses, most=_FIRST_NODES).belief
        turn = Turn(self.clock, self.spent, self._seed(_DECIDE))
        experiment, self._memory = self.designer.choose(belief, self._memory, turn)
        return experiment

    def shots_for(self, experiment: Experiment) -> int:
        """`run.shots`, or as many as the budget still pays for."""
        wanted = self.problem.run.shots
        return self.budget.shots_for(self.spent, experiment.time, experiment.uses, wanted)

    def parts(self, uses: int, *, is_own: bool = True) -> int:
        """How many jobs with this many uses a shot make a round."""
        return self.problem.slots.copies if is_own and uses == 1 else 1

    @property
    def is_spent(self) -> bool:
        """Whether the budget pays for no further shot."""
        problem = self.problem
        if self.first is not None and problem.run.policy == "fixed":
            return not self.shots_for(self.first)
        return not self.budget.shots_for(self.spent, self._shortest, self._fewest_uses, 1)

    def charge(self, experiment: Experiment, shots: int, *, is_own: bool = True) -> None:
        self.spent = self.budget.charged(self.spent, experiment.time, experiment.uses, shots)
        self.first = self.first or (experiment if is_own else None)

    def update(self, observation: Observation, *, is_own: bool = True) -> None:
        """An experiment that is not the loop's own may have fringes that none of those has."""
        posterior = self.prepare()
        if not (is_own or self.problem.drifts):
            posterior = posterior.remembering(is_prior=not self.clock.jobs)
        self.posterior, self._prepared = posterior.updated(observation, self._seed(_UPDATE)), None
        self.clock = self.clock.after(self.parts(observation.uses, is_own=is_own))
        self._memory = self._memory.after(
            self.clock.jobs, posterior.belief, observation, is_own=is_own
        )

    def prepare(self) -> Posterior:
        """The part of `update` that needs no reading, so that it can run while the device does."""
        if self._prepared is None:
            posterior, run = self.posterior, self.problem.run
            if posterior.is_depleted:
                posterior = posterior.resampled([run.seed, _UPDATE, self.clock.jobs - 1, 0])
            if self.clock.jobs and self.problem.drifts and not self.clock.owed:
                step = run.drift or posterior.belief.points[:, self.problem.model.columns[DRIFT]]
                posterior = posterior.drifted(step, self._seed(_DRIFT))
            self._prepared = posterior
        return self._prepared

    @property
    def must_resample(self) -> bool:
        return self._prepared is None and self.posterior.is_depleted

    @property
    def next_effort(self) -> int | None:
        """`Policy.effort` for the round after the one that is being measured."""
        return self.designer.policy.effort(self._memory.warm, self._memory.choices + 1)

    def branch(self, experiment: Experiment, reading: Reading) -> "Loop":
        """A copy that has seen this reading of all the round's shots; this loop stays as it is."""
        self.prepare()
        child, shots = copy.copy(self), self.shots_for(experiment)
        child.charge(experiment, shots)
        child.update(experiment.observation(reading, shots))
        return child

    def _seed(self, purpose: int) -> list[int]:
        return [self.problem.run.seed, purpose, self.clock.jobs]

    def to_state(self) -> dict[str, Any]:
        """All but `first`, which a journal already holds."""
        parts = {"posterior": self.posterior.to_state(), "memory": self._memory.to_state()}
        return {**parts, "clock": self.clock, "spent": self.spent}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.clock, self.spent = Clock(*state["clock"]), Spent(*state["spent"])
        self.posterior = self.posterior.restored(state["posterior"])
        self._memory = Memory.from_state(state["memory"])
