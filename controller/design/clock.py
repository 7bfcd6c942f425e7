"""Where a run stands among its rounds. A round of several copies may spend them one job each."""

from typing import NamedTuple

from metroloop.controller.design.budget import Spent


class Clock(NamedTuple):
    """The jobs that were read, the rounds that they began, and the jobs that the last one lacks."""

    jobs: int = 0
    rounds: int = 0
    owed: int = 0

    def after(self, parts: int) -> "Clock":
        """Once a job is read of which this many make a round."""
        if parts > 1 and self.owed:
            return Clock(self.jobs + 1, self.rounds, self.owed - 1)
        return Clock(self.jobs + 1, self.rounds + 1, parts - 1)

    def has_reached(self, last_round: int) -> bool:
        return self.rounds - bool(self.owed) >= last_round


class Turn(NamedTuple):
    """What a decision knows besides its belief and its memory."""

    clock: Clock
    spent: Spent
    seed: list[int]

    @property
    def number(self) -> int:
        """Of the job that is being decided, from 1 on."""
        return self.clock.jobs + 1
