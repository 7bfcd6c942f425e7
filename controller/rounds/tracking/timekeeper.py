"""One time line for the readings of a θ that drifts, whichever clock each was timed by.

A reading is timed by the lab's clock if it states a time, and else by the controller's: the wall
clock, or on a simulated device the duration spent. The line starts on the clock of the first
reading. Whenever the lab's clock is missing, new or set back, the controller's bridges the gap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from metroloop.compiler.storable import storable

#: A lab's clock that is within so many seconds of the wall clock is the same one. This leaves room
#: for an upload, and for two computers to differ.
_SAME_CLOCK_SECONDS = 60.0
#: A shorter gap between a reading and the next job is part of the rounds' own pace.
_SHORTEST_PAUSE_SECONDS = 0.5
#: Any other clock may be a simulation's, whose run must not depend on the computer's speed. So only
#: a gap that no computation explains is then a pause.
_SURE_PAUSE_SECONDS = 60.0


class Stamp(NamedTuple):
    """The time that a reading `stated`, if any, and the wall clock when it `arrived`."""

    stated: float | None
    arrived: float


@storable
@dataclass(frozen=True)
class Timekeeper:
    """A clock's *lead* is what has to be added to it to give the time on the line."""

    own_lead: float = 0.0
    #: None until a reading has stated its time.
    labs_lead: float | None = None
    #: The latest stated time that no reading to come can precede.
    labs_floor: float = -math.inf
    #: The wall clock up to which the posteriors have allowed for the drift; None before a reading.
    allowed_until: float | None = None
    #: Whether the readings are timed by the wall clock, or by one that agrees with it.
    is_on_wall_clock: bool = False
    is_mixed: bool = False
    restarts: int = 0

    def time_of(self, stamp: Stamp, simulated: float | None) -> float:
        """Of a reading that was taken in. `simulated` is a simulated device's duration spent."""
        if stamp.stated is None or self.labs_lead is None:
            return _own_clock(stamp, simulated) + self.own_lead
        return stamp.stated + self.labs_lead

    def after(
        self, stamps: Sequence[Stamp], simulated: float | None, *, may_be_overtaken: bool = False
    ) -> tuple["Timekeeper", list[float]]:
        """Once these readings have come, which may have been measured in any order; and their
        times. They `may_be_overtaken` if jobs that were issued before them are still out."""
        keeper = self
        times = []
        floor = self.labs_floor
        for stamp in stamps:
            restarts = keeper.restarts
            keeper = keeper._after(stamp, simulated)
            times.append(keeper.time_of(stamp, simulated))
            measured = stamp.arrived
            if self.allowed_until is not None and simulated is None:
                measured = min(measured, times[-1] - self.own_lead)  # It may have come late.
            keeper = keeper.waited_until(measured)
            if stamp.stated is not None:
                floor = stamp.stated if keeper.restarts > restarts else max(floor, stamp.stated)
        return keeper if may_be_overtaken else replace(keeper, labs_floor=floor), times

    def _after(self, stamp: Stamp, simulated: float | None) -> "Timekeeper":
        if stamp.stated is None:
            if self.labs_lead is None:
                return replace(self, is_on_wall_clock=simulated is None)
            return replace(self, is_mixed=self.is_mixed or not self.is_on_wall_clock)
        own = _own_clock(stamp, simulated)
        agrees = abs(stamp.stated - stamp.arrived) < _SAME_CLOCK_SECONDS
        lead = own + self.own_lead - stamp.stated  # As if the controller had timed this reading.
        keeper = self
        if self.allowed_until is None:
            lead = 0.0
        elif self.labs_lead is None:
            keeper = replace(keeper, is_mixed=not agrees)
        elif stamp.stated < self.labs_floor:
            keeper = replace(keeper, labs_floor=-math.inf, restarts=self.restarts + 1)
        else:
            lead = self.labs_lead
        own_lead = stamp.stated + lead - own
        return replace(keeper, labs_lead=lead, own_lead=own_lead, is_on_wall_clock=agrees)

    def pause(self, now: float, *, is_simulated: bool) -> float:
        """The seconds that have passed by the wall clock with no allowance for them, or 0 if they
        make no pause. The next reading cannot come sooner, whatever the lab's clock says."""
        if self.allowed_until is None or (is_simulated and not self.is_on_wall_clock):
            return 0.0
        seconds = now - self.allowed_until
        shortest = _SHORTEST_PAUSE_SECONDS if self.is_on_wall_clock else _SURE_PAUSE_SECONDS
        return seconds if seconds >= shortest else 0.0

    def waited_until(self, now: float) -> "Timekeeper":
        earlier = self.allowed_until
        return replace(self, allowed_until=now if earlier is None else max(now, earlier))

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.is_mixed:
            found.append(
                "some readings state their time `at` and others do not, which mixes two clocks; "
                "the controller's own timed the gaps between them. Give `at` with all or with none"
            )
        if self.restarts:
            found.append(
                f"the device's clock (`at`) went back {self.restarts} time(s), as if it had been "
                "restarted; the controller's own timed each such gap. Use one that runs on, such "
                "as time.time()"
            )
        return found


def _own_clock(stamp: Stamp, simulated: float | None) -> float:
    return stamp.arrived if simulated is None else simulated
