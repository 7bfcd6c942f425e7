"""The [device] section of the bundled chip."""

from typing import TYPE_CHECKING, ClassVar

from metroloop.backends.devices.pulsed.transmon.keys import TransmonKeys
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.backends.devices.pulsed.transmon.adapter import TransmonAdapter


class TransmonDevice(TransmonKeys):
    """A row of so many three-level `qubits` in mid bring-up. `chip` is the seed of its fabrication.

    θ is the chip's own value, unless `truth` is set or the prior rules that value out. A shot is
    read through a resonator, or with the stated `readout_error`. With `reading = "signal"` a job
    is answered with the mean of its shots' I + iQ.
    """

    kind: ClassVar[str] = "transmon"

    def open(self, model: Model, slots: Slots, seed: int) -> "TransmonAdapter":
        from metroloop.backends.devices.pulsed.transmon.adapter import TransmonAdapter

        return TransmonAdapter(self, model, slots, seed)
