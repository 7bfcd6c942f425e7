"""What some policies can do besides solving. A purpose asks for the role that it needs, and leaves
its round to the next purpose if the policy lacks it.

Every `state` here but that of `work` is one that the policy `can_continue` from.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.comb import Comb
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment


class Replaying(ABC):
    """Its last experiment may stand for more rounds, as it is or as a mirror image."""

    @abstractmethod
    def again(self, state: Any, choice: Choice) -> Experiment:
        """The experiment that it last solved for."""

    @abstractmethod
    def mirror_images(self, state: Any) -> list[Comb]:
        """The last comb, and then others that are likely to be as good; or none at all."""


class Probing(ABC):
    """It can play any measurement, so a test of the model may take over its probe state."""

    @abstractmethod
    def probe(self, state: Any) -> Comb:
        """The comb whose probe state a test takes over."""


class SelfTesting(ABC):
    """It cannot play just any measurement, and so picks the tests of the model itself."""

    @abstractmethod
    def own_test(self, belief: Belief, choices: Iterable[Choice], tests_made: int) -> Experiment:
        """A test with one of these choices. `tests_made` counts the run's tests, with this one."""


class Quick(ABC):
    """Its solves may be short enough to be done ahead, while the device works."""

    @abstractmethod
    def work(self, state: Any, solves: int) -> int | None:
        """About how many short climbs a solve amounts to; None if it is a larger job."""
