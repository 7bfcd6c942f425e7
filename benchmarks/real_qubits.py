"""True errors and honest error bars on devices with real pulses, beside the real Qibocal.

python benchmarks/real_qubits.py --runs 20 'A/*' transmon/zz   # any rows of real_cases.py
python benchmarks/real_qubits.py --more-shots 100 '*/ramsey'
python benchmarks/real_qubits.py --qibocal
"""

import argparse
import fnmatch
import logging
import os
import tempfile
import time
from functools import partial

import numpy as np
from benches import FIRST_SEED, over_seeds
from measure import median_ratio, row
from real_cases import CASES

import metroloop as ml

#: The aims: the rms error in error bars, the share of runs that are 3σ off and not doubtful, and
#: the share of healthy runs that are doubtful.
MOST_SIGMAS, MOST_SILENT, MOST_DOUBTFUL = 1.3, 0.02, 0.05
#: Each of Qibocal's settings is tried on so many seeds, none of which is used for its figure.
TUNING_RUNS = 40
#: Settings count only if at least this share of their fits succeed.
LEAST_FITTED = 0.9
#: By task: our starter, and the most that our error may be beside Qibocal's, or else by itself.
TASKS = {"frequency": ("ramsey", 0.8), "π amplitude": ("amplitude", None), "T1": ("t1", 0.9)}
MOST_AMPLITUDE_ERROR = 0.0015
#: The aims for the processor: a round beside one with no imperfections, and a job of the chip.
MOST_SLOWDOWN, MOST_JOB_MS = 1.5, 5


def one_run(name: str, changes: dict, more_shots: int, seed: int) -> list[float]:
    """The error and the error bar, whether it is doubtful, whether it warns, and the processor's
    seconds for a round."""
    logging.disable(logging.WARNING)
    case = CASES[name]
    run, adapter, truth = case.trial(seed)
    changes = changes | {"run.seed": seed}
    if more_shots > 1:
        changes["run.total_shots"] = more_shots * run.run.total_shots
    started, playing = time.process_time(), 0.0
    with ml.Controller(run.changed(changes), capabilities=adapter.capabilities()) as controller:
        while not controller.finished:
            jobs = controller.suggest_batch()
            playing -= time.process_time()
            batch = getattr(adapter, "run_batch", partial(map, adapter.run))
            outcomes = list(batch(jobs))
            playing += time.process_time()
            for job, own in zip(jobs, outcomes, strict=True):
                controller.ingest(job, own)
        result = controller.report()
    seconds = (time.process_time() - started - playing) / result.rounds
    scale = truth() if case.unit == "%" else 1.0
    error, bar = (result.estimate[0] - truth()) / scale, result.uncertainty[0] / scale
    return [error, bar, result.doubtful, bool(result.warnings), seconds]


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def honesty_of(name: str, runs: int, changes: dict | None = None, more_shots: int = 1) -> float:
    """Print the case's row, and return its true rms error."""
    case = CASES[name]
    found = over_seeds(partial(one_run, name, changes or {}, more_shots), runs)
    errors, bars, doubtful, warned, seconds = found.T
    sigmas = rms(errors / bars)
    silent = np.mean((np.abs(errors) > 3 * bars) & (doubtful == 0))
    is_met = silent <= MOST_SILENT
    if case.healthy:
        is_met &= sigmas <= MOST_SIGMAS and doubtful.mean() <= MOST_DOUBTFUL
    figure = (
        f"{rms(errors) / case.size:.3g} ({np.median(bars) / case.size:.3g}) {case.unit}, "
        f"{sigmas:.2f}σ; silent {silent:.0%}, doubtful {doubtful.mean():.0%}, "
        f"warned {warned.mean():.0%}; {np.median(seconds):.2f} s a round"
    )
    row(name, figure, "", bool(is_met))
    return rms(errors)


def honesty(patterns=("*",), runs: int = 100, **options) -> None:
    """Rows give the true rms error, the median error bar in parentheses, and their rms ratio."""
    for name in CASES:
        if any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            honesty_of(name, runs, **options)


def with_more_shots() -> None:
    honesty([name for name, case in CASES.items() if case.healthy], more_shots=100)


def processor_time(runs: int = 5) -> None:
    """Of a round on the bundled chip, beside one that takes the model as exact; and of a job."""
    for name in (name for name in CASES if name.startswith("transmon/")):
        pairs = [
            [
                1000 * one_run(name, {"run.imperfections": each}, 1, seed)[4]
                for each in ("usual", "none")
            ]
            for seed in range(runs)
        ]
        median_ratio(f"{name}, a round", pairs, most=MOST_SLOWDOWN)
        run, adapter, _ = CASES[name].trial(runs)
        with ml.Controller(run, capabilities=adapter.capabilities()) as controller:
            jobs = controller.suggest_batch()
        started = time.process_time()
        adapter.run_batch(jobs)
        each = 1000 * (time.process_time() - started) / len(jobs)
        row("  a job of the chip", f"{each:.2f} ms", f"at most {MOST_JOB_MS}", each <= MOST_JOB_MS)


def qibocals_error(task: str, name: str, runs: int) -> float:
    """With the settings that did best on other seeds. Fits that fail are left out."""
    from qibocal_runs import PROTOCOLS, error

    def tried(settings: dict) -> float:
        seeds = range(FIRST_SEED + runs, FIRST_SEED + runs + TUNING_RUNS)
        errors = np.array([error(task, name, settings, seed) for seed in seeds])
        fitted = errors[np.isfinite(errors)]
        return rms(fitted) if len(fitted) >= LEAST_FITTED * len(errors) else np.inf

    best = min(PROTOCOLS[task][1], key=tried)
    errors = np.array([error(task, name, best, FIRST_SEED + run) for run in range(runs)])
    case = CASES[f"{name}/{TASKS[task][0]}"]
    fitted = errors[np.isfinite(errors)]
    figure = f"{rms(fitted) / case.size:.3g} {case.unit}, {runs - len(fitted)} failed, with {best}"
    row(f"Qibocal, {task} of {name}", figure)
    return rms(fitted)


def beside_qibocal(runs: int = 100, ours: bool = True) -> None:
    from quick_emulator import agreement

    agreement()
    for task, (starter, aim) in TASKS.items():
        for name in "AB":
            theirs = qibocals_error(task, name, runs)
            if not ours:
                continue
            own = honesty_of(f"{name}/{starter}", runs)
            is_met = own <= (aim * theirs if aim else MOST_AMPLITUDE_ERROR)
            words = f"at most {aim}" if aim else f"{MOST_AMPLITUDE_ERROR:.2%} itself"
            row("  ours / Qibocal's", f"{own / theirs:.2f}", words, is_met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="\n".join(CASES))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--more-shots", type=int, default=1, metavar="FACTOR")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--qibocal", action="store_true", help="measure Qibocal's side")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        if arguments.qibocal:
            beside_qibocal(arguments.runs, ours=False)
        if arguments.rows or not arguments.qibocal:
            honesty(
                arguments.rows or ["*"],
                arguments.runs,
                changes=dict(each.split("=", 1) for each in arguments.set),
                more_shots=arguments.more_shots,
            )
