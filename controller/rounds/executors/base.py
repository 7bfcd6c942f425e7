"""The plain way to do the targets' work: here, now, and one after another."""

from collections.abc import Sequence

from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.design.experiment import Batch
from metroloop.controller.rounds.estimator import Estimator


class Executor:
    def decide(
        self, targets: Sequence[Estimator], spent: Sequence[Spent], clock: Clock
    ) -> list[Batch]:
        """The batch that each target wishes for, if it has `spent` so much."""
        return [target.decide(clock, own) for target, own in zip(targets, spent, strict=True)]

    def learn(self, targets: Sequence[Estimator]) -> None:
        """Have each target learn the lessons that wait for it."""
        for target in targets:
            target.learn()
