"""How much a run will still ask of its device, for one that charges for it."""

import math

from metroloop.backends.devices.base import Work, Workload
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.budget import Spent
from metroloop.controller.problem import Problem

#: The readout is calibrated in |0> and in |1>.
_CALIBRATION_JOBS = 2
#: With shots = "auto" an early round narrows the cost a hundredfold, so no run plans more rounds.
_AUTOMATIC_ROUNDS = 5
_NOTHING = Spent()


def workload_of(problem: Problem, rounds: int = 0, spent: Spent = _NOTHING) -> Workload:
    """What is left after so many `rounds`, for a device that takes a round as one submission.

    Each round picks its own time and repeats, so only the extremes are known in advance.
    """
    run = problem.run
    strategy = problem.strategy
    rules = strategy.rules
    times = sorted(time or 0.0 for time in problem.channel.times)
    knobs = rules.examples if rules.matter else [Knobs(time) for time in times]
    rounds_left = max(run.last_round - rounds, 0)
    shots_left = max(run.total_shots - spent.shots, 0) if run.total_shots else math.inf
    uses_left = max(run.uses - spent.uses, 0) if run.uses else math.inf
    seconds_left = max(run.duration - spent.duration, 0) if run.duration else math.inf

    def work(knobs: Knobs, repeats: int) -> Work:
        """If every round had this setting, and as many shots as a round may have."""
        uses_a_shot = repeats * strategy.copies
        seconds_a_shot = strategy.seconds(knobs.time, uses_a_shot, knobs.others)
        seconds_a_shot += strategy.latency / run.most_shots
        in_time = seconds_left / seconds_a_shot if seconds_a_shot else math.inf
        shots = int(min(rounds_left * run.most_shots, shots_left, uses_left / uses_a_shot, in_time))
        used = shots * uses_a_shot
        in_slots = used * float(rules.seconds(*knobs, repeats))
        return Work(math.ceil(shots / run.most_shots), shots, used, in_slots, in_time)

    extremes = [
        work(each, rules.repeats_for(each)[end])
        for each in (knobs[0], knobs[-1])
        for end in (0, -1)
    ]
    least = Work(*map(min, *extremes))
    most = Work(*map(max, *extremes))
    if run.shots == "auto" and most.shots:
        most = most._replace(jobs=max(most.jobs, min(rounds_left, _AUTOMATIC_ROUNDS)))
    if not run.designs_batches:  # A round of several copies may spend them one job each.
        most = most._replace(jobs=most.jobs * strategy.copies, shots=most.shots * strategy.copies)
    if run.precision:  # The first round may reach it.
        least = Work(min(least.jobs, 1), min(least.shots, 1 if run.shots == "auto" else run.shots))
    if run.calibration_shots and not rounds:
        least, most = (_calibrated(end, run.calibration_shots) for end in (least, most))
    return Workload(least, most)


def _calibrated(work: Work, shots: int) -> Work:
    more = _CALIBRATION_JOBS * shots
    return work._replace(
        jobs=work.jobs + _CALIBRATION_JOBS,
        shots=work.shots + more,
        shots_in_time=work.shots_in_time + more,
    )
