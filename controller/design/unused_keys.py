"""Keys of a problem that a run on a device cannot obey, in words.

A limit that nothing comes near, such as `control` with no repeats, is obeyed and needs no word.
"""

from collections.abc import Iterator, Sized

from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.problem import Problem


def unused_keys(problem: Problem, apparatus: Apparatus) -> Iterator[str]:
    run, strategy = problem.run, problem.strategy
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
    if strategy.per == "time" and strategy.may_repeat and problem.channel.times == (None,):
        yield (
            'strategy.per = "time" acts as "shot", since this channel has no time; to count its '
            'repeats, use per = "use"'
        )
