"""The greedy loop of the paper's Box 2. Live runs, resumed runs, plans and studies all use it.

experiment = loop.decide()          # 1. the best tester for the present posterior
counts = ...                        # 2. measure: a device, a journal, or a branch of a tree
loop.update(experiment, counts)     # 3. Bayes' rule
                                    # 4. repeat
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.policy import Policy, WarmStart
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.problem import Problem

# Random numbers depend only on the seed, the purpose and the round, so a resumed run repeats them.
_PRIOR, _DECIDE, _UPDATE, _DRIFT = range(4)


class Loop:
    """With `nodes`, the posterior lives on those points and is never resampled."""

    policy: Policy

    def __init__(self, problem: Problem, nodes: Belief | None = None) -> None:
        self.problem = problem
        #: Rounds measured, and rounds decided.
        self.rounds = self.decided = 0
        self.first: Experiment | None = None
        self._warm: WarmStart | None = None
        self._prepared: Posterior | None = None
        if nodes is None:
            rng = np.random.default_rng(self._seed(_PRIOR))
            self.posterior = Posterior.from_prior(problem.model, problem.run, rng)
        else:
            self.posterior = Posterior(nodes, None, len(nodes.points))

    def use(self, apparatus: Apparatus, *, thorough: bool = False) -> None:
        self.policy = Policy(self.problem, apparatus, thorough=thorough)
        self.first = self.first and apparatus.of_job(self.first)

    def decide(self) -> Experiment:
        self.decided = self.rounds + 1
        if self.first is not None and self.problem.run.policy == "fixed":
            return self.first
        belief = self.posterior.belief
        if not self.rounds and self.posterior.renew:
            # Unlike particles, a quadrature rule keeps the prior's symmetries.
            belief = integrate_prior(self.problem.model, 2 * self.problem.slots.copies).belief
        experiment, self._warm = self.policy.choose(
            belief, self._warm, self.decided, self._seed(_DECIDE)
        )
        return experiment

    def update(self, experiment: Experiment, counts: Mapping[int, int]) -> None:
        self.posterior = self.prepare().updated(
            experiment.likelihood, experiment.time, counts, self._seed(_UPDATE)
        )
        self._prepared = None
        self.first = self.first or experiment
        self.rounds += 1

    def prepare(self) -> Posterior:
        """The part of `update` that needs no counts, so that it can run while the device does."""
        if self._prepared is None:
            posterior, run = self.posterior, self.problem.run
            if posterior.is_depleted:
                posterior = posterior.resampled([run.seed, _UPDATE, self.rounds - 1, 0])
            if self.rounds and run.drift:
                posterior = posterior.drifted(run.drift, self._seed(_DRIFT))
            self._prepared = posterior
        return self._prepared

    @property
    def must_resample(self) -> bool:
        return self._prepared is None and self.posterior.is_depleted

    @property
    def next_effort(self) -> int | None:
        """`Policy.effort` for the round after the one that was last decided."""
        return self.policy.effort(self._warm, self.decided + 1)

    def branch(self, experiment: Experiment, counts: Mapping[int, int]) -> "Loop":
        """A copy that has seen these counts; this loop stays as it is."""
        self.prepare()
        child = copy.copy(self)
        child.update(experiment, counts)
        return child

    def _seed(self, purpose: int) -> list[int]:
        return [self.problem.run.seed, purpose, self.rounds]

    def to_state(self) -> dict[str, Any]:
        """All but `first`, which a journal already holds."""
        warm = self._warm and [self._warm.chosen, list(self._warm.points.items())]
        belief, logs = self.posterior.belief, self.posterior.exact_logs
        posterior = {"points": belief.points, "weights": belief.weights, "log_weights": logs}
        rest = {"rounds": self.rounds, "decided": self.decided, "warm": warm}
        return {**posterior, **rest, "fresh_size": self.posterior.fresh_size}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.rounds, self.decided = state["rounds"], state["decided"]
        belief = Belief(self.problem.model, state["points"], state["weights"])
        self.posterior = Posterior(
            belief, self.posterior.renew, state["fresh_size"], state["log_weights"]
        )
        if state["warm"]:
            chosen, points = state["warm"]
            self._warm = WarmStart({tuple(key): x for key, x in points}, tuple(chosen))
