"""Large studies, and a very long run."""

import tempfile
import time

import numpy as np
import psutil
from measure import command, problem, ratio, row

import metroloop as ml


def studies() -> None:
    def seconds(name: str, rounds: int, trajectories: int, *flags: str) -> float:
        changes = {"run.rounds": rounds, "device.kind": "ideal"}
        # A folder of its own, or it would continue an interrupted study from the user's cache.
        with tempfile.TemporaryDirectory() as out:
            flags = (f"--trajectories={trajectories}", f"--out={out}", *flags)
            return float(command("study", name, changes, *flags)["wall"])

    for name, rounds, trajectories in (("su2", 6, 10_000), ("thermometry", 2, 1_000_000)):
        taken = seconds(name, rounds, trajectories)
        row(
            f"{trajectories:,} {name} trajectories, {rounds} rounds",
            f"{taken:.0f} s",
            "60 s",
            taken <= 60,
        )
    one, two = (seconds("su2", 300, 240, f"--workers={workers}") for workers in (1, 2))
    ratio("one / two workers, 240 × 300 rounds", one, two, least=1.6, unit="s")


def long_run() -> None:
    marks: list[tuple[int, float, float]] = []

    def mark(progress: ml.Progress) -> None:
        marks.append(
            (progress.rounds, time.perf_counter(), psutil.Process().memory_info().rss / 2**20)
        )

    run = problem("su2", {"run.rounds": 100_000, "run.particles": 2000, "device.kind": "ideal"})
    result = ml.run(run, out="long", progress=mark)
    rounds, clock, memory = np.array(marks).T
    early, late = (
        np.diff(np.interp(span, rounds, clock))[0] / 10 for span in ([5e3, 15e3], [89e3, 99e3])
    )
    ratio("time a round, last / first 10,000", late, early, most=1.2)
    first, last = np.interp([10e3, 99e3], rounds, memory)
    ratio("memory at 100,000 / 10,000 rounds", last, first, most=1.05, unit="MB")
    assert result.score is not None
    claimed, true = (1e5 * (1 - score) for score in (result.expected_score, result.score))
    row("rounds × infidelity, claimed and true", f"{claimed:.2f} and {true:.2f}", "limit 0.75")
    started = time.perf_counter()
    ml.resume("long", rounds=100_001)
    row("resuming it for one more round", f"{time.perf_counter() - started:.1f} s")
