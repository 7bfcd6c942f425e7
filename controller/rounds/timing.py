"""When a run's readings were measured, and the pauses between them. Only a drift needs either."""

import copy
from collections.abc import Sequence

import numpy as np

from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.rounds.equipment import Equipment
from metroloop.controller.rounds.ledger import Reply
from metroloop.controller.rounds.loop import Answer, Loop
from metroloop.controller.rounds.tracking.timekeeper import Stamp, Timekeeper

#: Waits are chosen to leave about half a fringe within the error bars. Once those have grown by
#: this factor, a reading no longer tells which fringe it is on.
_OUTGROWN = 2.0


class ReadingTimes:
    def __init__(self, loop: Loop, equipment: Equipment) -> None:
        self._loop = loop
        self._equipment = equipment
        self.keeper = Timekeeper()

    def copy_for(self, loop: Loop) -> "ReadingTimes":
        """For a copy of the loop."""
        twin = copy.copy(self)
        twin._loop = loop
        return twin

    @property
    def _simulated(self) -> float | None:
        return self._loop.duration if self._equipment.has_simulated_clock else None

    def _as_given(self, stamp: Stamp) -> Stamp:
        """A journal has the time of its arrival for a real device's reading that stated none."""
        was_filled_in = stamp.stated == stamp.arrived and self._simulated is None
        return Stamp(None, stamp.arrived) if was_filled_in else stamp

    def take(
        self, stamps: Sequence[Stamp], *, may_be_overtaken: bool = False
    ) -> Sequence[float | None]:
        """The times of readings that have come. See `Timekeeper.after`."""
        if self._loop.problem.drifts:
            self.keeper, times = self.keeper.after(
                [*map(self._as_given, stamps)], self._simulated, may_be_overtaken=may_be_overtaken
            )
            if self._has_times:
                return times
        return [stamp.stated for stamp in stamps]

    def time_of(self, stamp: Stamp) -> float | None:
        """Of a reading that was just taken. None stands for the duration spent."""
        if self._loop.problem.drifts and self._has_times:
            return self.keeper.time_of(self._as_given(stamp), self._simulated)
        return stamp.stated

    @property
    def _has_times(self) -> bool:
        """Any other than a simulated device's duration spent."""
        return self._simulated is None or self.keeper.labs_lead is not None

    def answers_in(self, replies: Sequence[Reply]) -> list[Answer]:
        """`take` the replies of a submission that tell something about θ."""
        telling = [(reply, reply.observation) for reply in replies if reply.observation]
        times = self.take([reply.stamp for reply, _ in telling])
        return [
            Answer(reply.order, observation, at)
            for (reply, observation), at in zip(telling, times, strict=True)
        ]

    def pause(self, now: float) -> float:
        """In seconds. It is 0 unless θ drifts by the clock."""
        if not self._loop.problem.run.drift_time:
            return 0.0
        return self.keeper.pause(now, is_simulated=self._equipment.has_simulated_clock)

    def wait(self, now: float) -> None:
        """Let θ drift over any pause until now."""
        if seconds := self.pause(now):
            self._loop.wait(seconds)
            self.keeper = self.keeper.waited_until(now)


def has_outgrown(paused: Loop, before: Loop) -> bool:
    """Whether a pause has widened any error bar beyond what the last design allowed for."""
    now = [uncertainty(target.belief) for target in paused.targets]
    allowed = [uncertainty(target.learner.foreseen(before.clock)) for target in before.targets]
    return bool(np.any(np.array(now) > _OUTGROWN * np.array(allowed)))
