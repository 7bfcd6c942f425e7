"""What each mechanism of the design and of the posterior buys: the same runs with and without it.

Each seed is run with everything, and then without one mechanism after another, so that a busy spell
of the machine meets them all. A mechanism has to buy 3% of the loss or of the processor's time, or
keep runs from ending sharp and wrong. No constant was tuned on the faults and gates used here.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from ablations import WITHOUT
from benches import T2, drive, gate, losses, over_seeds, ramsey, truth_of
from bias import Faulty
from few_rounds import automatic
from frequency import BUDGET, UNKNOWN_T2
from heisenberg import IDEAL, with_uses
from measure import problem, row

import metroloop as ml

BATCHES = automatic(2) | {"run.particles": 2000, "device.readout_error": 0.01}
LARGE_ROUNDS = {"run.rounds": 6, "run.shots": 5000, "run.particles": 2000}
SMALL_ROUNDS = {"run.rounds": 60, "run.shots": 30, "run.particles": 2000}
#: In radians. Neither comes round in four repeats.
ANGLES = 1.1, 2 * np.pi / 3


class Workload(NamedTuple):
    """`world(run, seed)` gives the device and the truth. By default the model is right."""

    starter: str
    changes: dict
    runs: int
    mechanisms: list[str]
    world: Callable | None = None


def _qubit(kind, run, seed, **faults):
    truth = truth_of(run, seed)
    return kind(truth, seed, **faults), truth


def _tilted(run, seed):
    azimuth = np.random.default_rng([seed, 97]).uniform(-0.1, 0.1)
    return _qubit(gate, run, seed, angle=run.channel.angle, tilt=0.2, azimuth=azimuth)


def _faulty(name, run, seed, **faults):
    truth = truth_of(run, seed)
    return Faulty(name, run.changed({"device.truth": truth, "run.seed": seed}), **faults), truth


SHORT_T2 = partial(_qubit, ramsey, t2=0.4 * T2)
MISREAD = partial(_qubit, ramsey, readout=(0.12, 0.04))
RELAXING = partial(_faulty, "ramsey", relaxes=True)
EXCITED = partial(_faulty, "t1", excited=0.04)
TESTS = ["a test for fading", "a test for the readout", "a test for a slight loss"]
CREDITS = ["credit for earlier tests", "credit for what narrowing shows"]
ALIASES = [
    "a tester for the whole belief",
    "the odds of an alias",
    "the speed of neighbouring cells",
]
PRUNING = [
    "merging equal candidates",
    "dropping idle candidates together",
    "dropping many candidates at once",
    "removing dead candidates",
    "adaptive powers",
]
WORKLOADS = {
    "ramsey in two batches": Workload(
        "ramsey", BATCHES, 20, [*PRUNING, *ALIASES, "twins", *CREDITS[1:]]
    ),
    "ramsey in one batch": Workload("ramsey", BATCHES | automatic(1), 20, [*PRUNING[1:], *ALIASES]),
    "ramsey in five batches": Workload(
        "ramsey", BATCHES | {"run.rounds": 5, "run.shots": 1000}, 10, CREDITS
    ),
    "two copies of a phase in one batch": Workload(
        "phase",
        BATCHES | automatic(1) | {"strategy.copies": 2, "strategy.kind": "parallel"},
        10,
        ALIASES[:1],
    ),
    "a line in two batches": Workload(
        "spectroscopy", BATCHES, 10, ["pairs of truths", *PRUNING[1:3]]
    ),
    **{
        f"a tilted gate of {angle:.2f} rad in batches": Workload(
            "gate",
            BATCHES | {"channel.angle": angle},
            30,
            ["twins", "twins of other repeats"],
            _tilted,
        )
        for angle in ANGLES
    },
    "ramsey in batches, short T2": Workload("ramsey", BATCHES, 30, TESTS[:1], SHORT_T2),
    "ramsey in batches, misread": Workload("ramsey", BATCHES, 30, TESTS[1:2], MISREAD),
    "t1 in batches, 4% start in 1": Workload(
        "t1", BATCHES | automatic(2, 100_000), 30, TESTS[2:], EXCITED
    ),
    "ramsey in batches, relaxing": Workload(
        "ramsey", BATCHES | automatic(2, 100_000), 30, ["safety from relaxation", "twins"], RELAXING
    ),
    "ramsey in large rounds, misread": Workload(
        "ramsey", LARGE_ROUNDS, 30, ["mirror images"], partial(_qubit, ramsey, readout=(0.0, 0.03))
    ),
    "t1 in large rounds, 4% start in 1": Workload(
        "t1", LARGE_ROUNDS, 30, ["an early test"], EXCITED
    ),
    "ramsey in small rounds, short T2": Workload(
        "ramsey", SMALL_ROUNDS, 30, ["more tests in doubt"], SHORT_T2
    ),
    "ramsey in small rounds": Workload(
        "ramsey",
        SMALL_ROUNDS,
        20,
        ["solving only for close rivals", "several finalists", "a compiled diagonalisation"],
    ),
    "ramsey in faint light": Workload(
        "ramsey",
        SMALL_ROUNDS | {"run.shots": 20_000, "device.photons": [0.04, 0.025]},
        10,
        ["fewer tests in faint light"],
    ),
    "a gate in one batch": Workload("gate", BATCHES | automatic(1), 10, CREDITS[1:]),
    "a line in 160 circuits": Workload(
        "spectroscopy", BATCHES | automatic(1, circuits=160), 3, PRUNING[1:4]
    ),
    "ramsey, drifting": Workload(
        "ramsey",
        SMALL_ROUNDS | {"run.drift": 100, "device.drift": 100, "run.shots": 100},
        8,
        ["a change of setting while tracking"],
    ),
    "phase, 1000 shots": Workload(
        "phase", {"run.rounds": 100, "run.shots": 10}, 10, ["no tests of a noiseless unitary"]
    ),
    "phase, 1000 uses": Workload(
        "phase",
        with_uses("phase", 1000),
        160,
        ["ruling out far fringes", "screening only near the last"],
    ),
    "ramsey, 20 ms": Workload(
        "ramsey",
        BUDGET,
        60,
        [
            "standing choices",
            "haste for single uses",
            "screening only near the last",
            "a compiled diagonalisation",
            "pooling shots in the check",
        ],
    ),
    "ramsey, T2 unknown": Workload(
        "ramsey",
        BUDGET | UNKNOWN_T2,
        30,
        ["late renewal by Metropolis", "a single Metropolis sweep"],
    ),
    "noisy SU(2), 300 shots": Workload(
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
    "SU(2), 1000 uses": Workload(
        "su2",
        with_uses("su2", 1000),
        40,
        ["several finalists", "solving only for close rivals", "a flattened Metropolis target"],
    ),
}


def _measured(run: ml.Problem, world: Callable | None, seed: int, patches: dict) -> list[float]:
    """The claimed loss, the true one, whether that is 3σ with no warning, and the processor's
    seconds without the device's. The run takes its model as exact."""
    waited = 0.0
    if world:
        device, truth = world(run, seed)
        capabilities = device.capabilities().changed(exact=True)
    else:
        device, truth = ml.open_device(run.changed({"run.seed": seed})), None
        capabilities = device.capabilities().changed(accepts="circuits", qubits=4)
    answer = device.run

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
        seconds = time.process_time() - started - waited
    claimed, true = losses(run, result, device.truth if truth is None else truth)
    return [
        claimed,
        true,
        true > 9 * claimed and not result.warnings,
        bool(result.warnings),
        seconds,
    ]


def _one_seed(run: ml.Problem, workload: Workload, seed: int) -> list[list[float]]:
    patches = [{}, *(WITHOUT[name] for name in workload.mechanisms)]
    return [_measured(run, workload.world, seed, each) for each in patches]


def _ratio(without: np.ndarray, within: np.ndarray) -> str:
    """Of the means, with the standard error of paired runs."""
    ratio = without.mean() / within.mean()
    error = np.std(without - ratio * within) / within.mean() / len(within) ** 0.5
    return f"{ratio:.3g} ± {error:.2g}"


def report(title: str, workload: Workload) -> None:
    run = problem(workload.starter, IDEAL | workload.changes)
    claimed, true, silent, warned, seconds = over_seeds(
        partial(_one_seed, run, workload), workload.runs
    ).T
    row(f"{title}: without / with", "typical loss; mean loss, true; time")
    for number, name in enumerate(workload.mechanisms, 1):
        logs = np.log(claimed[number] / claimed[0])
        typical = f"{np.exp(logs.mean()):.3f} ± {logs.std() / workload.runs**0.5:.3f}"
        means = [_ratio(each[number], each[0]) for each in (claimed, true)]
        times = np.median(seconds[number] / seconds[0])
        row(f"  {name}", f"{typical}; {', '.join(means)}; {times:.2f}")
        if workload.world:
            rates = [
                f"{each[number].mean():.0%} / {each[0].mean():.0%}" for each in (silent, warned)
            ]
            row("    3σ off and unwarned; warned", "; ".join(rates))


def mechanisms() -> None:
    for title, workload in WORKLOADS.items():
        report(title, workload)
