"""How much a run will still ask of its device, for one that charges for it."""

import math

from metroloop.backends.devices.base import Work, Workload
from metroloop.controller.problem import Problem

#: The readout is calibrated in |0> and in |1>.
_CALIBRATION_JOBS = 2


def workload_of(problem: Problem, rounds: int = 0, uses: int = 0, duration: float = 0) -> Workload:
    """What is left once so many `rounds`, `uses` and seconds of `duration` are spent.

    Each round picks its own time and repeats, so only the extremes are known in advance.
    """
    run, strategy = problem.run, problem.strategy
    times = [time or 0.0 for time in problem.channel.times]
    rounds_left = max(run.last_round - rounds, 0)
    uses_left = max(run.uses - uses, 0) if run.uses else math.inf
    seconds_left = max(run.duration - duration, 0) if run.duration else math.inf

    def work(time: float, repeats: int) -> Work:
        """If every round had this setting."""
        uses_a_shot = repeats * strategy.copies
        seconds_a_shot = strategy.seconds(time, uses_a_shot)
        affordable = seconds_left / seconds_a_shot if seconds_a_shot else math.inf
        shots = int(min(rounds_left * run.most_shots, uses_left / uses_a_shot, affordable))
        used = shots * uses_a_shot
        return Work(math.ceil(shots / run.most_shots), shots, used, used * time)

    extremes = [
        work(time, repeats)
        for time in (min(times), max(times))
        for repeats in (strategy.allowed_repeats[0], strategy.allowed_repeats[-1])
    ]
    least, most = Work(*map(min, *extremes)), Work(*map(max, *extremes))
    # A round of several copies may spend them one job each.
    most = most._replace(jobs=most.jobs * strategy.copies, shots=most.shots * strategy.copies)
    if run.precision:  # The first round may reach it.
        least = Work(min(least.jobs, 1), min(least.shots, run.most_shots))
    if run.calibration_shots and not rounds:
        least, most = (_calibrated(end, run.calibration_shots) for end in (least, most))
    return Workload(least, most)


def _calibrated(work: Work, shots: int) -> Work:
    return work._replace(
        jobs=work.jobs + _CALIBRATION_JOBS, shots=work.shots + _CALIBRATION_JOBS * shots
    )
