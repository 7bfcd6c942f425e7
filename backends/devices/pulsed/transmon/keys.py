"""The keys of the bundled chip, which are read before any of its physics is imported."""

from typing import Annotated, ClassVar, Literal

from metroloop.backends.devices.pulsed.base import PulsedDevice
from metroloop.backends.devices.pulsed.fillings import SlotName
from metroloop.backends.devices.simulator import QubitCount, ReadoutErrors, SimulatedDevice
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Count, choice, within
from metroloop.compiler.testers.strategy import Slots

_ReadingName = Literal["counts", "signal"]


class TransmonKeys(SimulatedDevice, PulsedDevice):
    """`TransmonDevice` describes them."""

    #: Its slot is what the qubits do, and not the problem's channel.
    injects: ClassVar[bool] = False

    qubits: QubitCount = 5
    chip: Annotated[Count, within(0)] = 0
    slot: Annotated[SlotName, choice(SlotName)] | None = None
    readout_error: ReadoutErrors | None = None
    reading: Annotated[_ReadingName, choice(_ReadingName)] = "counts"

    def check(self, model: Model) -> None:
        super().check(model)
        if self.reading == "signal" and model.dimensions != (2, 2):
            raise InputError("device.reading: a signal is of one qubit, and this channel has two")

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        unused = super().unused_keys(slots)
        if self.reading == "signal" and self.readout_error:
            unused["readout_error"] = "it has no effect, since a signal is not sorted into bits"
        return unused
