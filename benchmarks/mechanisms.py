"""What each mechanism of the design and of the posterior buys: the same runs with and without it.

Each seed is run with everything, and then without one mechanism after another, so that a busy spell
of the machine meets them all. A mechanism has to buy 3% of the loss or of the processor's time.
"""

import math
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from benches import drive, losses, over_seeds
from frequency import BUDGET, UNKNOWN_T2
from heisenberg import IDEAL, with_uses
from measure import problem, row

import metroloop as ml
from metroloop.controller.design import diligence

DESIGN, INFERENCE = "metroloop.controller.design.", "metroloop.controller.inference."
_LIVE = diligence.live


def with_diligence(**fields):
    return {DESIGN + "diligence.live": lambda run: replace(_LIVE(run), **fields)}


#: What is patched to do without each mechanism.
WITHOUT = {
    "ruling out far fringes": {DESIGN + "purposes.fringes._FAR_ENOUGH": math.inf},
    "standing choices": with_diligence(longest_stand=0),
    "haste for single uses": {DESIGN + "diligence.live": diligence._by_shots},
    "screening only near the last": with_diligence(survey_cycle=1),
    "several finalists": with_diligence(finalists=1),
    "keeping a good circuit": {DESIGN + "policies.climber._KEEP": -1.0},
    "a slower pace late": with_diligence(late_pace=1),
    "early restarts and sizes": {DESIGN + "policies.schedule.EARLY": 0},
    "restarts": {DESIGN + "policies.schedule.Schedule.restarts": lambda *_: 0},
    "late renewal of a grid": {INFERENCE + "renewal.grid._AMPLE_CELLS": math.inf},
    "late renewal by Liu and West": {INFERENCE + "renewal.liu_west._AMPLE": math.inf},
    "late renewal by Metropolis": {INFERENCE + "renewal.metropolis._AMPLE": math.inf},
    "a single Metropolis sweep": {INFERENCE + "renewal.metropolis._INDEPENDENT": math.inf},
    "a flattened Metropolis target": {INFERENCE + "renewal.metropolis._LEAST_BETA": 1.0},
    "pooling shots in the check": {INFERENCE + "check.model_check._MOST_POOLED": 1},
}
#: Each workload's starter, its changes, its number of runs, and the mechanisms that act on it.
WORKLOADS = {
    "phase, 1000 uses": ("phase", with_uses("phase", 1000), 160, ["ruling out far fringes"]),
    "ramsey, 20 ms": (
        "ramsey",
        BUDGET,
        60,
        [
            "standing choices",
            "haste for single uses",
            "screening only near the last",
            "late renewal of a grid",
            "pooling shots in the check",
        ],
    ),
    "ramsey, T2 unknown": (
        "ramsey",
        BUDGET | UNKNOWN_T2,
        30,
        ["late renewal by Metropolis", "a single Metropolis sweep"],
    ),
    "noisy SU(2), 300 shots": (
        "noisy-su2",
        {},
        20,
        [
            "keeping a good circuit",
            "a slower pace late",
            "early restarts and sizes",
            "restarts",
            "late renewal by Liu and West",
        ],
    ),
    "SU(2), 1000 uses": (
        "su2",
        with_uses("su2", 1000),
        40,
        ["several finalists", "a flattened Metropolis target"],
    ),
}


def _measured(run: ml.Problem, seed: int, patches: dict) -> list[float]:
    """The claimed loss, the true one, and the processor's seconds without the device's."""
    device, waited = ml.open_device(run.changed({"run.seed": seed})), 0.0
    answer, capabilities = device.run, device.capabilities().changed(accepts="circuits", qubits=4)

    def timed(job):
        nonlocal waited
        started = time.process_time()
        outcomes = answer(job)
        waited += time.process_time() - started
        return outcomes

    device.run, device.capabilities = timed, lambda: capabilities
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        started = time.process_time()
        result = drive(run, device, seed)
        return [*losses(run, result, device.truth), time.process_time() - started - waited]


def _one_seed(run: ml.Problem, names: list[str], seed: int) -> list[list[float]]:
    return [_measured(run, seed, patches) for patches in ({}, *(WITHOUT[name] for name in names))]


def mechanisms() -> None:
    for title, (starter, changes, runs, names) in WORKLOADS.items():
        run = problem(starter, IDEAL | changes)
        claimed, true, seconds = over_seeds(partial(_one_seed, run, names), runs).T
        row(f"{title}: without / with", "typical loss; mean loss, true; time")
        for number, name in enumerate(names, 1):
            logs = np.log(claimed[number] / claimed[0])
            typical = f"{np.exp(logs.mean()):.3f} ± {logs.std() / runs**0.5:.3f}"
            means = [f"{each[number].mean() / each[0].mean():.3g}" for each in (claimed, true)]
            times = np.median(seconds[number] / seconds[0])
            row(f"  {name}", f"{typical}; {', '.join(means)}; {times:.2f}")
