"""Keys of a problem that a run cannot obey, or that would serve it better, in words.

A limit that nothing comes near, such as `control` with no repeats, is obeyed and needs no word.
"""

from collections.abc import Iterator, Sized

from metroloop.backends.devices.qiskit.device import QiskitDevice
from metroloop.compiler.problem.channels.own import OwnModel
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.testers.codes.scaling import scaling_at_median
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.settings.controls import ancillas_for_teeth, why_no_teeth
from metroloop.controller.problem import Problem


def unused_keys(problem: Problem, apparatus: Apparatus) -> Iterator[str]:
    run = problem.run
    strategy = problem.strategy
    if run.policy == "fixed":
        choices: dict[str, Sized] = {
            "strategy.repeats": strategy.allowed_repeats,
            "channel.time": {knobs.time for knobs in apparatus.knobs},
        }
        choices |= {f"knobs.{name}": {a.low, a.high} for name, a in problem.knobs.keyed().items()}
        for key, values in choices.items():
            if len(values) > 1:
                yield (
                    f'{key} gives a choice, but run.policy = "fixed" keeps what suited the first '
                    'round; list one value, or use run.policy = "greedy"'
                )
    if strategy.gates is not None and not apparatus.runs_circuits:
        yield "strategy.gates has no effect, since this device takes testers and not circuits"
    elif strategy.gates is not None and strategy.method == "seesaw":
        yield 'strategy.gates has no effect with method = "seesaw", whose circuits are exact'
    if getattr(problem.channel, "input_dim", None) not in (None, problem.slots.input_dim):
        yield (
            f"channel.input_dim has no effect, since channel.model returns a channel on "
            f"{problem.slots.input_dim} levels; only a bare Choi matrix needs it"
        )
    if run.calibration_shots and not apparatus.runs_circuits:
        yield "run.calibration_shots has no effect, since this device has no readout to measure"
    if words := untimed_uses(problem):
        yield words
    is_timed = strategy.is_timed(problem.channel.times[0])
    if strategy.per == "time" and strategy.may_repeat and not is_timed:
        yield (
            'strategy.per = "time" acts as "shot", since this channel has no time; to count its '
            'repeats, use per = "use"'
        )
    is_inexact = apparatus.device.has_gate_noise or not apparatus.capabilities.exact
    if strategy.kind == "ensemble" and is_inexact:
        yield (
            "an ensemble's error bar allows for the channel's noise and the declared readout "
            "errors, but takes the device's rotations and twists as exact"
        )
    if strategy.may_repeat and (note := _about_teeth(problem, apparatus)):
        yield note
    if _readout_is_unknown(problem, apparatus):
        yield (
            f"the backend {apparatus.capabilities.name} reports no calibration, and the run takes "
            "its gates as noiseless; to measure its readout, set run.calibration_shots or put "
            "`readout` under [nuisance]"
        )


def _readout_is_unknown(problem: Problem, apparatus: Apparatus) -> bool:
    """A lab's own adapter declares what it sees fit, but nobody chose what a backend leaves out."""
    is_reported = any(
        "readout" in qubit.given for qubit in apparatus.capabilities.calibration.qubits
    )
    is_learned = READOUT in problem.model.columns or problem.run.calibration_shots
    return isinstance(problem.device, QiskitDevice) and not (is_reported or is_learned)


def untimed_uses(problem: Problem) -> str | None:
    """That `run.duration` misses the time of the uses. One use of a built-in channel always takes
    as long, so that may be a part of the overhead."""
    strategy = problem.strategy
    may_vary = strategy.may_repeat or isinstance(problem.channel, OwnModel)
    if not (problem.run.duration and may_vary) or strategy.is_timed(problem.channel.times[0]):
        return None
    return (
        "run.duration counts no time for a use, since this channel has none, so the run may take "
        "far longer; set strategy.slot_time, to 0 if strategy.overhead has it all"
    )


def _about_teeth(problem: Problem, apparatus: Apparatus) -> str | None:
    """That error correction was asked for and cannot be played, or the other way round."""
    probe = problem.slots.probe_qubits
    reason = why_no_teeth(problem)
    if not (reason or apparatus.has_room(probe + 1)):
        can_reset = apparatus.capabilities.reset
        reason = "the device " + ("offers no ancilla" if can_reset else "does not declare `reset`")
    if problem.strategy.control == "comb":
        return reason and f'strategy.control = "comb" acts as "any", since {reason}'
    if reason or problem.prior.is_discrete:
        return None
    ancillas = scaling_at_median(problem.model, apparatus.knobs[0]).ancillas or 0
    if not (0 < ancillas <= ancillas_for_teeth(problem) and apparatus.has_room(probe + ancillas)):
        return None
    return (
        "a code can remove this channel's noise between repeats, so that the squared error falls "
        'as 1/N² in N uses and not as 1/N; strategy.control = "comb" plays it wherever the '
        "device's gates are good enough"
    )
