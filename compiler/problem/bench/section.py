"""The section [imperfections] of a problem."""

from typing import Annotated

from metroloop.compiler.schema.keys import Number, Probability, within
from metroloop.compiler.schema.section import Section

_Size = Annotated[Number, within(0)]


class Imperfections(Section):
    """The standard deviation of each error that nobody has stated. 0 turns one off, and one that is
    left out has its usual size.

    `preparation` is the chance that a qubit starts in |1>, and `readout` that a bit is misread.
    A pulse outside the slot has the relative error `pulse_angle`, turns by `pulse_phase` radians
    about z, and loses the share `pulse_loss` of the contrast. The pulses lengthen a wait by
    `pulse_time` seconds. The axis of a driven slot is tilted by `slot_axis` radians, and the
    response to a knob bends by the share `nonlinearity`.
    """

    section = "imperfections"

    preparation: Probability | None = None
    readout: Probability | None = None
    pulse_angle: Probability | None = None
    pulse_phase: Annotated[Number, within(0, 1)] | None = None
    pulse_loss: Probability | None = None
    pulse_time: _Size | None = None
    slot_axis: Annotated[Number, within(0, 1)] | None = None
    nonlinearity: Probability | None = None
