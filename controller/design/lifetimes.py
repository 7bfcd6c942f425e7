"""What a qubit's reported T1 and T2 mean for a slot that is a real wait."""

import math
from dataclasses import replace

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Relaxation
from metroloop.compiler.problem.nuisance import T2, AssumedNuisance
from metroloop.compiler.problem.priors import LogUniform
from metroloop.compiler.quantities import quantity
from metroloop.controller.problem import Problem

#: The T2 of free precession is sought down to this share of an echo's. Slow noise, which the echo
#: undoes, costs a transmon a factor of up to ten and a spin more.
_SHORTEST_SHARE = 1 / 50
#: Entries and eigenvalues of a Choi matrix below this are rounding errors.
_ROUNDING = 1e-7


def _waits_for_real(problem: Problem, target: Target) -> bool:
    """Whether the slot is a wait in which the probe relaxes, and no channel is played into it."""
    probe = target.noise.of_qubit(target.layout[0])
    relaxes = target.capabilities.slot_is_delay and bool(probe.t1 or probe.t2)
    return relaxes and not getattr(problem.device, "injects", False)


def measured_lifetime(problem: Problem, target: Target) -> Relaxation:
    """Which of the probe's own lifetimes the run learns, if any."""
    measured = problem.channel.relaxation(problem.model.columns)
    return measured if _waits_for_real(problem, target) else None


def _typical_choi(problem: Problem) -> Array:
    model = problem.model
    choi: Array = model.expand(model.joint.example()[None], model.channel.times[-1]).chois()[0]
    return choi


def _takes_reported_lifetimes(problem: Problem, target: Target) -> bool:
    is_calibrated = problem.run.likelihood != "ideal"
    is_measured = measured_lifetime(problem, target) is not None
    return is_calibrated and _waits_for_real(problem, target) and not is_measured


def _echo_t2(problem: Problem, target: Target) -> float | None:
    """The probe's reported T2, if the slot is a free precession that would take it as exact."""
    if problem.model.dimensions != (2, 2) or problem.channel.times == (None,):
        return None
    if not _takes_reported_lifetimes(problem, target):
        return None
    choi = _typical_choi(problem)
    keeps_populations = abs(choi[1, 1]) + abs(choi[2, 2]) < _ROUNDING
    if not keeps_populations or np.linalg.matrix_rank(choi, _ROUNDING) > 1:
        return None
    probe = target.noise.of_qubit(target.layout[0])
    return min(probe.t2 or math.inf, 2 * (probe.t1 or math.inf))


def with_unknown_t2(problem: Problem, capabilities: Capabilities) -> Problem:
    """The problem as a run on this device takes it.

    Vendors report the T2 of a Hahn echo, and a freely precessing qubit dephases faster. So that
    figure is only the upper end of a prior, and the real T2 is learned as a nuisance.
    """
    reported = _echo_t2(problem, Target(capabilities, problem.slots.probe_qubits))
    if reported is None:
        return problem
    prior = LogUniform(low=_SHORTEST_SHARE * reported, high=reported)
    return replace(problem, nuisance=AssumedNuisance(**problem.nuisance.keyed(), **{T2: prior}))


def lifetime_warning(problem: Problem, target: Target) -> str | None:
    """For the problem as the run takes it: where its noise and the calibration's are at odds."""
    if reported := _echo_t2(problem, target):
        return (
            f"this run began before the device reported T2 = {quantity(reported, 's', digits=3)}, "
            "and takes that as exact. A free precession usually dephases faster than the echo that "
            "measures T2; to learn it, start a run with `t2` under [nuisance]"
        )
    if not _takes_reported_lifetimes(problem, target):
        return None
    if np.linalg.matrix_rank(_typical_choi(problem), _ROUNDING) == 1:
        return None
    probe = target.noise.of_qubit(target.layout[0])
    figures = {"T1": probe.t1, "T2": probe.t2}
    lifetimes = " and ".join(
        f"{name} = {quantity(time, 's', digits=3)}" for name, time in figures.items() if time
    )
    return (
        f"the channel's noise is applied on top of the calibration's {lifetimes}, so "
        "it describes only what happens beyond those. To measure the qubit's own lifetime, use the "
        "channel `t1`, `t2` under [nuisance], or an unknown rate in a `lindblad` channel"
    )
