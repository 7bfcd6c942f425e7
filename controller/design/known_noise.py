"""Which of a device's declared errors count as known, given what is being measured."""

import math

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.problem.channels.base import Relaxation
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.problem import Problem

#: In seconds: a lifetime that no wait can notice.
_FOREVER = 1e12
#: Points at which a prior's mean is taken.
_NODES = 64


def modelled_device(problem: Problem, target: Target) -> Capabilities | None:
    """The device as the likelihood sees it, or None if that is ideal."""
    if problem.run.likelihood == "ideal":
        return None
    device = target.capabilities
    if measured := _measured_lifetime(problem, target):
        probes = []
        for qubit in target.layout[: problem.slots.probe_qubits]:
            known = target.noise.of_qubit(qubit)
            # Decay is half of the loss of coherence; what remains of that is still known.
            rest = 1 / (known.t2 or math.inf) - 0.5 / (known.t1 or math.inf)
            t2 = 1 / rest if measured == "t1" and rest > 0 else _FOREVER
            probes.append(known.changed(qubit=qubit, t1=_FOREVER, t2=t2))
        calibration = device.calibration.changed(qubits=(*device.calibration.qubits, *probes))
        device = device.changed(calibration=calibration)
    return without_readout(device) if READOUT in problem.model.columns else device


def without_readout(device: Capabilities) -> Capabilities:
    qubits = tuple(entry.changed(readout=(0.0, 0.0)) for entry in device.calibration.qubits)
    return device.changed(calibration=device.calibration.changed(qubits=qubits))


def _waits_for_real(problem: Problem, target: Target) -> bool:
    """Whether the slot is a wait in which the probe relaxes, and no channel is played into it."""
    probe = target.noise.of_qubit(target.layout[0])
    relaxes = target.capabilities.slot_is_delay and bool(probe.t1 or probe.t2)
    return relaxes and not getattr(problem.device, "injects", False)


def _measured_lifetime(problem: Problem, target: Target) -> Relaxation:
    measured = problem.channel.relaxation(problem.model.columns)
    return measured if _waits_for_real(problem, target) else None


def double_counting(problem: Problem, target: Target) -> str | None:
    """Words for a channel that has noise of its own, which may or may not be the probe's."""
    model, probe = problem.model, target.noise.of_qubit(target.layout[0])
    if problem.run.likelihood == "ideal" or not _waits_for_real(problem, target):
        return None
    choi = model.expand(model.joint.example()[None], model.channel.times[-1]).chois()[0]
    if _measured_lifetime(problem, target) or np.linalg.matrix_rank(choi, 1e-7) == 1:
        return None
    lifetimes = [f"{n.upper()} = {t:.3g} s" for n in ("t1", "t2") if (t := getattr(probe, n))]
    return (
        f"the channel's noise is applied on top of the calibration's {' and '.join(lifetimes)}, so "
        "it describes only what happens beyond those. To measure the qubit's own lifetime, use the "
        "channel `t1`, `t2` under [nuisance], or an unknown rate in a `lindblad` channel"
    )


def design_readout(problem: Problem, target: Target) -> tuple[float, float]:
    """The readout errors that stand, in the design, for unknown ones and for counting photons."""
    up = down = 0.0
    if prior := problem.nuisance.keyed().get(READOUT):
        points, weights = prior.quadrature(_NODES)
        up, down = (weights @ points)[[0, -1]].tolist()
    if means := target.noise.of_qubit(target.layout[0]).photons:
        # The symmetric error at which a shot tells as much in the middle of a fringe.
        signal = (means[1] - means[0]) ** 2
        contrast = math.sqrt(signal / (signal + 2 * sum(means) + 1e-300))
        up, down = ((1 - contrast) / 2 + contrast * error for error in (up, down))
    return up, down
