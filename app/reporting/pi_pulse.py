"""The amplitude of a π pulse, which is what a lab wants of a Rabi frequency at full amplitude."""

from metroloop.compiler.problem.channels.rotations import Rabi
from metroloop.compiler.quantities import amount, with_error
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.result import RunResult

PI_AMPLITUDE = "π amplitude"


def pi_amplitude(result: RunResult, problem: Problem) -> str | None:
    """1 / (2 × time × θ) with its error bar, if the run found one θ by varying the amplitude of a
    pulse of one length. With a `phase` the amplitude is not that, so there is none."""
    channel = problem.channel
    is_scan = isinstance(channel, Rabi) and "amplitude" in problem.model.knobs.keyed()
    if not is_scan or len(channel.times) > 1 or result.parameters != ["rabi_frequency"]:
        return None
    (rabi,), (error,) = result.estimate, result.uncertainty
    has_phase = "phase" in result.nuisance or channel.value_of("phase")
    if has_phase or result.solutions or not abs(rabi) > error:
        return None
    half_turn = 1 / (2 * (channel.times[0] or 1.0))
    bar = abs(half_turn * error / rabi**2)
    truth = (
        f"   (truth {amount(half_turn / result.truth[0], bar)})"
        if result.truth and result.truth[0]
        else ""
    )
    return with_error(half_turn / rabi, bar) + truth
