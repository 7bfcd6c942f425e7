"""The [device] section: which adapter to open, and with what."""

import copy
import logging
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self

from metroloop.backends.chip import Qubits, Wanted
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import each
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import parse_number
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.backends.adapter import Adapter
    from metroloop.compiler.circuits.hardware import Capabilities

_log = logging.getLogger(__name__)


class Work(NamedTuple):
    """Totals over some `jobs`, each of which is one submission, however many circuits it has.

    `interrogation` is the sum of the channel's time over all `uses`. On a chip the figures are
    one target's, and `shots_in_time` is what the run's duration pays for in all turns together.
    """

    jobs: int
    shots: int
    uses: int = 0
    interrogation: float = 0.0
    shots_in_time: float = math.inf

    def in_turns(self, turns: int) -> "Work":
        """For targets that are played in so many turns, all of which are in the same jobs."""
        factor = max(min(turns, self.shots_in_time / max(self.shots, 1)), 1)
        shots, uses = round(factor * self.shots), round(factor * self.uses)
        return Work(self.jobs, shots, uses, factor * self.interrogation)


class Workload(NamedTuple):
    """The least and the most that a device is about to be asked for."""

    least: Work
    most: Work


class ChipPlan(NamedTuple):
    """A run's targets, and what a simulator is on each: its settings, its model and its seed."""

    targets: Wanted
    world_of: "Callable[[Qubits], tuple[Device, Model, int]]"


def _flattened(value: Any) -> Any:
    """A chip's truths may be written as a list for each target."""
    rows = value.tolist() if hasattr(value, "tolist") else value
    is_nested = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    return [number for row in rows for number in row] if is_nested else value


class Device(Section):
    """Settings from which an adapter is opened, in whichever process drives the device.

    `truth` is the θ that a simulated device uses; it is drawn from the prior when absent.
    """

    section = "device"
    runs_circuits: ClassVar[bool] = True

    truth: Annotated[tuple[float, ...], _flattened, each(parse_number)] | None = None

    @property
    def chip_plan(self) -> ChipPlan | None:
        """None unless it is to be opened for a run with targets."""
        plan: ChipPlan | None = vars(self).get("_chip")
        return plan

    def as_chip(self, plan: ChipPlan) -> Self:
        device = copy.copy(self)
        vars(device).update(_chip=plan, _warned_of=self._warned_of)
        return device

    def check(self, model: Model) -> None:
        """Raise an InputError if the settings do not fit the problem."""

    def check_truth(self, size: int, targets: int) -> None:
        """Raise an InputError unless `truth` is one θ of this size, or one for each target."""
        if self.truth is not None and len(self.truth) not in (size, size * targets):
            each_own = f", or as many for each of the {targets} targets" if targets > 1 else ""
            raise InputError(
                f"device.truth: expected {size} value(s){each_own}, got {len(self.truth)}"
            )

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        """The keys that were set but cannot be obeyed in full, each with the reason."""
        return {}

    @cached_property
    def _warned_of(self) -> set[str]:
        return set()

    def warn_of_unused_keys(self, slots: Slots) -> None:
        """Warn once of each key, however many changed copies of a problem share these settings."""
        for key, reason in self.unused_keys(slots).items():
            if key not in self._warned_of:
                self._warned_of.add(key)
                _log.warning("device.%s: %s", key, reason)

    @property
    def is_simulated(self) -> bool:
        """Whether it can be run at any truth, at no cost but time."""
        return False

    @property
    def slot_is_native_gate(self) -> bool:
        """Whether the slot is one of the device's own gates. Controls are then made of the very
        gate whose error is unknown, so only `rz`, a change of frame, is exact."""
        return False

    def pinned(self, probes: tuple[int, ...]) -> Self:
        """Settings that keep a resumed run's slot on the same physical qubits."""
        return self

    @abstractmethod
    def open(self, model: Model, slots: Slots, seed: int) -> "Adapter":
        """Connect to the device."""

    def open_for(self, workload: Workload, model: Model, slots: Slots, seed: int) -> "Adapter":
        """As `open`. A device that charges for its work says what this much will cost."""
        return self.open(model, slots, seed)

    def capabilities(self, model: Model, slots: Slots) -> "Capabilities":
        """What the device would say of itself."""
        adapter = self.open(model, slots, 0)
        try:
            return adapter.capabilities()
        finally:
            adapter.close()
