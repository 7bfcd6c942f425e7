"""The [device] section: which adapter to open, and with what."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Numbers
from metroloop.compiler.schema.section import Section
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.backends.adapter import Adapter
    from metroloop.compiler.circuits.hardware import Capabilities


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

    def capabilities(self, model: Model, slots: Slots) -> "Capabilities":
        """What the device would say of itself."""
        adapter = self.open(model, slots, 0)
        try:
            return adapter.capabilities()
        finally:
            adapter.close()
