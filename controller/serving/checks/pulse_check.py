"""For a device's check: for how long the qubit precesses during the pulses around a wait.

A fringe's phase is 2π f (time + τ), where τ is about the length of one pulse. At a known detuning
f, the phase at the shortest wait gives τ. A pulse's own turn about z looks just the same.
"""

import math
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.problem.channels.rotations import Ramsey
from metroloop.compiler.problem.model import Model
from metroloop.compiler.quantities import quantity
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.serving.checks.gauge import SIGMAS, Gauge
from metroloop.controller.serving.checks.verdicts import ERROR, Check

#: In radians: the phase that the turns about z of two pulses with no DRAG may give.
_PHASE_OF_PULSES = 0.2
#: The share of the phase that may be due to a `device.truth` that is only rough.
_ROUGH_TRUTH = 0.1
#: A fringe with less contrast than this has no phase to speak of.
_LEAST_CONTRAST = 0.5
_QUARTER = math.pi / 2


class PulseLength(NamedTuple):
    """The `seconds` by which each wait seems longer, and the row that says so, if it is news."""

    seconds: float
    check: Check | None = None


def declared_length(apparatus: Apparatus) -> float | None:
    return apparatus.target.noise.pulse_time(apparatus.target.layout[0])


def words_on_length(apparatus: Apparatus) -> str:
    """For the row of the capabilities."""
    if seconds := declared_length(apparatus):
        return f"; a pulse lasts {quantity(seconds, 's')}"
    device = apparatus.capabilities
    if device.exact or device.accepts != "circuits":
        return ""
    return "; a pulse's length is not reported, as a gate's `duration` in the calibration"


def measured_length(model: Model, apparatus: Apparatus, gauge: Gauge, truth: float) -> PulseLength:
    """The declared length, unless the channel is a Ramsey wait whose fringe shows a longer one."""
    declared = PulseLength(declared_length(apparatus) or 0.0)
    channel = model.channel
    if not isinstance(channel, Ramsey):
        return PulseLength(0.0)
    if apparatus.capabilities.exact or apparatus.pulses or "phase" in model.columns:
        return declared
    knobs = min(apparatus.knobs, key=lambda each: each.length)
    seen = []
    for azimuth in np.arange(4) * _QUARTER:
        turns = (_QUARTER, 0.0, 0.0), (-_QUARTER, 0.0, -float(azimuth))
        before, after = (Gate("u", (0,), angles) for angles in turns)
        circuit = Circuit((before, Gate(SENSE, (0,)), after), (0,))
        seen.append(gauge.measure(apparatus.of_circuit(circuit, knobs), ERROR))
    x, y, minus_x, minus_y = (float(found.values[0]) for found in seen)
    fringe = complex(minus_x - x, minus_y - y)
    as_run = seen[0].experiment.knobs
    keys = {"shift": channel.shift, "phase": channel.phase} | dict(as_run.others)
    rate = math.tau * (truth + keys["shift"])
    if abs(fringe) < _LEAST_CONTRAST or not rate:
        return declared
    waited = rate * (as_run.length + declared.seconds)
    lead = math.remainder(np.angle(fringe) - waited - keys["phase"], math.tau)
    error = math.sqrt(2) * max(float(found.errors[0]) for found in seen) / abs(fringe)
    is_mirrored = abs(math.remainder(lead + 2 * waited, math.tau)) < abs(lead)
    slack = SIGMAS * error + _PHASE_OF_PULSES + _ROUGH_TRUTH * abs(waited)
    if abs(lead) < slack or lead / rate < 0 or is_mirrored:
        return declared
    seconds = declared.seconds + lead / rate
    detail = (
        f"at the shortest wait the fringe is {abs(lead):.2f} rad ahead, as if a pulse lasted "
        f"{quantity(seconds, 's', 2)}. If it does, report that as the gate's `duration` in the "
        "calibration; if not, device.truth is off. The other checks allow for it"
    )
    return PulseLength(seconds, Check("pulse length", False, detail))
