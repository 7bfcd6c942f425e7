"""What every policy provides: the best circuit for a belief, among a few choices of setting."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.objective import Objective, objective_for
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Situation
from metroloop.controller.inference.predictors.base import Predictor
from metroloop.controller.problem import Problem

#: Points on which a user's own cost is designed for. Bayes' rule still uses them all.
SLOW_COST_POINTS = 300
#: The testers in a batch's design, for a policy that takes a tenth of a second or more for each.
_SLOW_BATCH_SOLVES = 12


class Option(NamedTuple):
    """A choice of setting, and what a unit of one shot's gain is worth there."""

    choice: Choice
    scale: float = 1.0


class Solved(NamedTuple):
    """`state` is where the next solve starts from. It is storable, and only its policy reads it."""

    experiment: Experiment
    choice: Choice
    state: Any


class Proposal(NamedTuple):
    """An experiment that a batch may take. The predictor has all the noise that is known."""

    predictor: Predictor
    compile: Callable[[], Experiment]

    @classmethod
    def of(cls, experiment: Experiment) -> "Proposal":
        return cls(experiment.device.as_light(experiment.predictor), lambda: experiment)


class Policy(ABC):
    """A new policy needs only `solve`. What more it can do, it says by the classes in roles.py."""

    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        self._problem = problem
        self._apparatus = apparatus
        #: About how many testers it can solve for in the design of a batch, for each parameter.
        self.batch_solves = _SLOW_BATCH_SOLVES
        #: The fewest uses of the channel in a shot of any of its experiments.
        self.fewest_uses = problem.strategy.fewest_uses
        #: Whether its experiments can leave the posterior with far fringes.
        self.leaves_fringes = problem.has_choice

    @abstractmethod
    def solve(
        self, situation: Situation, options: Sequence[Option], state: Any, solves: int
    ) -> Solved:
        """The best experiment among the options, for the given belief. `state` is None or one that
        the policy `can_continue` from, and `solves` counts the solves of the run, with this one."""

    def proposals(
        self,
        situation: Situation,
        choice: Choice,
        beliefs: Sequence[Belief],
        rng: np.random.Generator,
    ) -> Iterator[tuple[Belief, Proposal]]:
        """For a batch: at least the best experiment at this setting for each of the beliefs."""
        for belief in beliefs:
            own = situation._replace(
                belief=belief, seed=[*situation.seed, int(rng.integers(2**31))]
            )
            yield belief, Proposal.of(self.solve(own, [Option(choice)], None, 1).experiment)

    def can_continue(self, state: Any) -> bool:
        """Whether a state is one of its own, and fits the present device."""
        return False

    def _objectives(self, belief: Belief, options: Sequence[Option]) -> dict[Option, Objective]:
        belief = belief.for_design(SLOW_COST_POINTS)
        copies = self._apparatus.slots.copies
        return {
            option: objective_for(belief, copies, self._apparatus.setting(option.choice))
            for option in options
        }
