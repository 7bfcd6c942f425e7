"""Rounds of many circuits: the error after one or two, wrong models, and the time to design one."""

import time
from functools import partial

import numpy as np
from benches import FIRST_SEED, drive, losses, mean_and_error, over_seeds
from frequency import UNKNOWN_T2
from heisenberg import IDEAL
from honesty import WORLDS, one_run
from measure import problem, ratio, row

import metroloop as ml
from metroloop.backends.equal_shots import EqualShots

CIRCUITS, SHOTS = 20, 10_000
#: Cramér and Rao's at the best setting, for so many shots and readout errors of 1% and 2%.
BOUNDS = {"ramsey": 497, "t1": 1.7e-4, "gate": 2.69e-8}
#: As multiples of those, in one round and in two.
AIMS = {"ramsey": (2.4, 1.35), "t1": (2.3, 1.35), "gate": (1.7, 1.35)}
#: The infidelity of three angles at the best mix of settings.
THREE_ANGLES = 3.4e-6


def automatic(rounds: int, shots: int = SHOTS, circuits: int = CIRCUITS) -> dict:
    keys = {"rounds": rounds, "shots": "auto", "total_shots": shots, "circuits": circuits}
    return {f"run.{key}": value for key, value in keys.items()}


def simulated(run: ml.Problem, seed: int) -> list[float]:
    """The claimed and the true loss, whether the region holds, and whether there is a warning."""
    device = ml.open_device(run.changed({"run.seed": seed}))
    result = drive(run, device, seed)
    holds = result.region.contains(device.truth)
    return [*losses(run, result, device.truth), holds, bool(result.warnings)]


def report_losses(what: str, found: np.ndarray, unit: float, most: float) -> None:
    claimed, true = found.T[:2] / unit
    figure = f"{mean_and_error(claimed)}, true {mean_and_error(true)}"
    row(what, figure, f"at most {most}", claimed.mean() <= most)
    holds, warned = found.T[2:].mean(axis=1)
    figure = f"{holds:.1%}; {warned:.1%}"
    row("  the 95% region holds; warned", figure, "93-97%", 0.93 <= holds <= 0.97)


def errors(runs: int = 200) -> None:
    for name, bound in BOUNDS.items():
        for rounds, aim in enumerate(AIMS[name], 1):
            run = problem(name, IDEAL | automatic(rounds) | {"device.readout_error": [0.01, 0.02]})
            found = over_seeds(partial(simulated, run), runs)
            report_losses(f"{name} in {rounds} round(s) / bound", found, bound, aim)


def _with_and_without_portions(run: ml.Problem, seed: int) -> list[float]:
    """The ratio of the claimed losses with the surplus paid for, and the most circuits a job."""
    run = run.changed({"run.seed": seed})
    free = drive(run, ml.open_device(run), seed)
    device = ml.open_device(run)
    controller = ml.Controller(run, capabilities=device.capabilities().changed(equal_shots=True))
    paid, circuits = 0, 0.0
    while not controller.finished:
        jobs = controller.suggest_batch()
        submission = EqualShots.of([[job] for job in jobs])
        paid += submission.total_shots
        circuits = max(circuits, submission.circuits / len(jobs))
        for job in jobs:
            controller.ingest(job, device.run(job))
    ratio = controller.report().expected_score / free.expected_score
    return [ratio * paid / free.shots, circuits]


def equal_shots(runs: int = 20) -> None:
    for name, rounds in [("ramsey", 2), ("t1", 2), ("gate", 2), ("ramsey", 1)]:
        run = problem(name, IDEAL | automatic(rounds) | {"device.readout_error": [0.01, 0.02]})
        ratios, circuits = over_seeds(partial(_with_and_without_portions, run), runs).T
        figure = f"{ratios.mean():.3f} ± {ratios.std(ddof=1) / runs**0.5:.3f}"
        figure += f"; {circuits.max():.1f} circuits a job"
        row(f"{name} in {rounds} round(s): equal / any shots", figure, "1.03", ratios.mean() < 1.03)


def three_angles() -> ml.Problem:
    return ml.Problem(
        ml.SU2(depolarizing=0.001),
        ml.Gaussian(mean=[np.pi / 4, 0, 0], std=0.02),
        ml.Fidelity(),
        strategy=ml.Strategy(repeats=500, control="z", ancillas=0),
        run=ml.RunSettings(uses=100_000, rounds=5, shots="auto", circuits=CIRCUITS, particles=2000),
        device=ml.IdealDevice(),
    )


def several_parameters(runs: int = 200) -> None:
    run = problem("su2", IDEAL | automatic(1, 12_000) | {"strategy.ancillas": 0})
    found = over_seeds(partial(simulated, run), runs)
    # A small infidelity is the square of the distance between two gates.
    report_losses("su2 on one qubit in 1 round / (0.022 rad)²", found, 0.022**2, 1)
    found = over_seeds(partial(simulated, three_angles()), runs)
    report_losses("three angles in 5 rounds / bound", found, THREE_ANGLES, 1.5)


def wrong_models(runs: int = 200) -> None:
    """With as many shots as `faults` has in its 100 rounds."""
    for name, (starter, world, cause) in WORLDS.items():
        run = problem(starter, automatic(3, 2000) | {"run.particles": 2000})
        if "slide" in name:
            world = partial(world, rounds=3)
        claimed, true, warned, _, named = over_seeds(
            partial(one_run, run, world, cause=cause), runs
        ).T
        if cause:
            silent = np.mean((true > 9 * claimed) & (warned == 0))
            figure = f"{silent:.1%} (warned {warned.mean():.1%}, named {named.mean():.1%})"
            row(f"{name}: 3σ off, unwarned", figure, "5%", silent <= 0.05)
        else:
            row(f"{name}: warned", f"{warned.mean():.1%}", "5%", warned.mean() <= 0.05)


def _design_seconds(run: ml.Problem, seeds: int = 7) -> np.ndarray:
    """For each round, the median of the processor's time, without Bayes' rule."""
    seconds = []
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        device = ml.open_device(run.changed({"run.seed": seed}))
        controller = ml.Controller(
            run.changed({"run.seed": seed}), capabilities=ml.Capabilities(exact=True)
        )
        seconds.append([])
        while not controller.finished:
            controller.report()
            started = time.process_time()
            jobs = controller.suggest_batch()
            seconds[-1].append(time.process_time() - started)
            for job in jobs:
                controller.ingest(job, device.run(job))
    return np.median([each for each in seconds if len(each) == run.run.rounds], axis=0)


def design_time() -> None:
    readout = {"nuisance.readout": {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]}}
    by_circuits = {}
    for circuits in (10, 20, 40, 160):
        run = problem("ramsey", IDEAL | automatic(2, circuits=circuits) | UNKNOWN_T2 | readout)
        seconds = by_circuits[circuits] = _design_seconds(run)
        figure = " and ".join(f"{each:.2f} s" for each in seconds)
        row(f"three nuisances, {circuits} circuits", figure, "0.3 s", bool(seconds.max() < 0.3))
    ratio("160 circuits / 10", by_circuits[160].sum(), by_circuits[10].sum(), most=16, unit="s")
