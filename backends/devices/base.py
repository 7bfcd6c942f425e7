"""The [device] section: which adapter to open, and with what."""

import logging
from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Numbers
from metroloop.compiler.schema.section import Section
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.backends.adapter import Adapter
    from metroloop.compiler.circuits.hardware import Capabilities

_log = logging.getLogger(__name__)


class Work(NamedTuple):
    """Totals over some `jobs`, each of which is one submission, however many circuits it has.

    `interrogation` is the sum of the channel's time over all `uses`.
    """

    jobs: int
    shots: int
    uses: int = 0
    interrogation: float = 0.0


class Workload(NamedTuple):
    """The least and the most that a device is about to be asked for."""

    least: Work
    most: Work


class Device(Section):
    """Settings from which an adapter is opened, in whichever process drives the device.

    `truth` is the θ that a simulated device uses; it is drawn from the prior when absent.
    """

    section = "device"
    runs_circuits: ClassVar[bool] = True

    truth: Numbers | None = None

    def check(self, model: Model) -> None:
        """Raise an InputError if the settings do not fit the problem."""
        if self.truth is not None and len(self.truth) != model.prior.size:
            raise InputError(
                f"device.truth: expected {model.prior.size} value(s), got {len(self.truth)}"
            )

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        """The keys that were set but cannot be obeyed in full, each with the reason."""
        return {}

    @cached_property
    def _warned_of(self) -> set[str]:
        return set()

    def warn_of_unused_keys(self, slots: Slots) -> None:
        """Once for each key, however many changed copies of a problem share these settings."""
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
        """Whether the unknown is a gate of which controls would be made, so only `rz` is exact."""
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
