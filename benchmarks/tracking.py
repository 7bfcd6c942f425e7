"""Following a frequency that walks and jumps, and a lifetime that switches."""

from dataclasses import replace
from functools import partial

import numpy as np
from benches import mean_and_error, over_seeds, ramsey
from measure import problem, row

import metroloop as ml

T2, STEP, SHOTS = 80e-6, 100.0, 100
WAITS = [1e-6, 2e-6, 3e-6, 5e-6, 8e-6, 12e-6, 20e-6, 30e-6, 50e-6, 80e-6, 120e-6, 200e-6, 300e-6]
#: Rounds to lock on in, and the round of the jump.
SETTLING, JUMP_ROUND = 40, 50
UNKNOWN_STEP = {
    "run.drift": None,
    "nuisance.drift": {"kind": "log_uniform", "low": 10, "high": 1e3},
}
UNKNOWN_QUBIT = {
    "nuisance.t2": {"kind": "log_uniform", "low": 20e-6, "high": 500e-6},
    "nuisance.readout": {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]},
}
#: The scan that is refitted: so many waits up to T2, each in two quadratures.
SCAN_WAITS = 10


def tracking(rounds: int, changes: dict | None = None) -> ml.Problem:
    keys = {"channel.t2": T2, "channel.time": WAITS, "run.shots": SHOTS, "run.drift": STEP}
    return problem("ramsey").changed(keys | {"run.rounds": rounds} | (changes or {}))


def path(seed: int, rounds: int, jumps: bool) -> np.ndarray:
    """A jump is half the time to anywhere, and else by 1 to 100 kHz, evenly in the logarithm."""
    rng = np.random.default_rng([seed, 96])
    theta = rng.uniform(-140e3, 140e3) + np.cumsum(rng.normal(0, STEP, rounds))
    if jumps:
        size = rng.uniform(-240e3, 240e3) - theta[JUMP_ROUND]
        theta[JUMP_ROUND:] += size if seed % 2 else rng.choice([-1, 1]) * 10 ** rng.uniform(3, 5)
    return theta


def followed(run: ml.Problem, theta: np.ndarray, seed: int) -> np.ndarray:
    """For each round the error, the error bar and whether the region holds. The drive is
    corrected in every job."""
    controller = ml.Controller(
        run.changed({"run.seed": seed}), capabilities=ml.Capabilities(qubits=1, exact=True)
    )
    rows = []
    for now in theta:
        for job in controller.suggest_batch():
            shift = -job.estimate[0]
            outcomes = ramsey([now + shift], seed, t2=T2).run(job)
            controller.ingest(replace(job, knobs={"shift": shift}), outcomes)
        result = controller.report()
        rows.append(
            [result.estimate[0] - now, result.uncertainty[0], result.region.contains([now])]
        )
    return np.array(rows)


def kalman_variance() -> float:
    """In the steady state, after a reading in the middle of a fringe at the best wait."""
    noise = min(1 / (SHOTS * (2 * np.pi * wait * np.exp(-wait / T2)) ** 2) for wait in WAITS)
    return np.sqrt(STEP**4 / 4 + STEP**2 * noise) - STEP**2 / 2


def steady_run(run: ml.Problem, seed: int) -> list[float]:
    error, bar, holds = followed(run, path(seed, run.run.rounds, False), seed)[SETTLING:].T
    return [np.mean(error**2), np.mean(bar**2), holds.mean()]


def refitted_scans(rounds: int, seed: int) -> list[float]:
    """Each round is a whole scan with the same shots, and a running mean of its fits is kept with
    the best gain. It is told the fringe."""
    theta, rng = path(seed, rounds, False), np.random.default_rng(seed)
    waits = np.repeat(np.linspace(T2 / SCAN_WAITS, T2, SCAN_WAITS), 2)
    phases, shots = np.resize([0, np.pi / 2], len(waits)), SHOTS // len(waits)
    grid, estimate, errors = np.linspace(-6e3, 6e3, 601)[:, None], theta[0], []
    noise = 2 / (shots * np.sum((2 * np.pi * waits * np.exp(-waits / T2)) ** 2))
    predicted = np.sqrt(STEP**4 / 4 + STEP**2 * noise) + STEP**2 / 2

    def chance(offset):
        return (1 - np.exp(-waits / T2) * np.cos(2 * np.pi * offset * waits + phases)) / 2

    for now in theta:
        ones = rng.binomial(shots, chance(now - estimate))
        logs = ones * np.log(chance(grid)) + (shots - ones) * np.log1p(-chance(grid))
        estimate += grid[logs.sum(axis=1).argmax(), 0] * predicted / (predicted + noise)
        errors.append(estimate - now)
    return [np.mean(np.square(errors[SETTLING:]))]


def steady(runs: int = 100, rounds: int = 300) -> None:
    cases = {"stated": {}, "a nuisance": UNKNOWN_STEP, "stated, T2 and readout not": UNKNOWN_QUBIT}
    for name, changes in cases.items():
        found = over_seeds(partial(steady_run, tracking(rounds, changes)), runs)
        true, claimed = found.T[:2] / kalman_variance()
        figure = f"{mean_and_error(true)}, claimed {mean_and_error(claimed)}"
        row(f"drift {name}: error² / Kalman's", figure, "1.25", true.mean() <= 1.25)
        holds = found[:, 2].mean()
        row("  the 95% region holds", f"{holds:.1%}", "93-97%", 0.93 <= holds <= 0.97)
    scans = over_seeds(partial(refitted_scans, rounds), runs)[:, 0] / kalman_variance()
    row("refitted scans: error² / Kalman's", mean_and_error(scans))


def jump_run(run: ml.Problem, seed: int) -> list[float]:
    """The rounds beyond 4σ, and those until the error bar is small for good."""
    theta = path(seed, run.run.rounds, True)
    error, bar, _ = followed(run, theta, seed)[JUMP_ROUND:].T
    is_wrong = np.abs(error) > 4 * bar
    is_unsettled = is_wrong | (bar > 2 * kalman_variance() ** 0.5)
    size = theta[JUMP_ROUND] - theta[JUMP_ROUND - 1]
    return [is_wrong.sum(), 1 + np.flatnonzero(is_unsettled).max(initial=-1), size]


def jumps(runs: int = 200) -> None:
    for name, changes in (("one circuit", {}), ("batches of 6", {"run.circuits": 6})):
        wrong, back, _ = over_seeds(partial(jump_run, tracking(JUMP_ROUND + 35, changes)), runs).T
        for what, rounds, most in (("beyond 4σ", wrong, 5), ("to recover", back, 30)):
            share = np.mean(rounds <= most)
            figure = f"{share:.1%} (median {np.median(rounds):g}, most {rounds.max():g})"
            row(f"jump, {name}: at most {most} rounds {what}", figure, "95%", share >= 0.95)


def switching_run(run: ml.Problem, seed: int) -> list[float]:
    """T1 switches between 50 and 120 µs every 50 rounds. The first 8 after each do not count."""
    rng = np.random.default_rng([seed, 95])
    controller = ml.Controller(
        run.changed({"run.seed": seed}), capabilities=ml.Capabilities(qubits=1, exact=True)
    )
    rows = []
    for number in range(run.run.rounds):
        lifetime, job = (50e-6, 120e-6)[number // 50 % 2], controller.suggest()
        state = np.diag([1.0 + 0j, 0])
        for gate in job.circuit.gates:
            kraus = ml.T1(time=job.time).kraus([lifetime]) if gate.name == "sense" else gate.kraus()
            state = sum(each @ state @ each.conj().T for each in kraus)
        ones = int(rng.binomial(job.shots, np.clip(state[1, 1].real, 0, 1)))
        controller.ingest(job, {0: job.shots - ones, 1: ones})
        if number % 50 >= 8:
            result = controller.report()
            rows.append([result.uncertainty[0] / lifetime, result.region.contains([lifetime])])
    return np.mean(rows, axis=0).tolist()


def switching(runs: int = 100) -> None:
    run = problem("t1", {"run.shots": SHOTS, "run.drift": "1%", "run.rounds": 200})
    bar, holds = over_seeds(partial(switching_run, run), runs).mean(axis=0)
    row(
        "a switching T1: error bar; the region holds",
        f"{bar:.1%}; {holds:.1%}",
        "93%",
        holds > 0.93,
    )
