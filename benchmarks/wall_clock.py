"""The README's picture: a frequency's error against the time that a lab waits for it."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from benches import over_seeds
from experiments import LATENCIES, TASKS, ours, theirs
from few_rounds import automatic
from matplotlib.figure import Figure
from measure import problem, row
from transmon import READOUT, RESET, Transmon

FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "wall_clock.png"
#: Each is a whole number of shots for T2Ramsey's 51 waits.
SHOTS = (5_100, 20_400, 81_600, 326_400)
ROUNDS = 2


def limit(seconds: np.ndarray) -> np.ndarray:
    """Cramér and Rao's, with all of the time spent in the middle of the best wait's fringe."""
    waits = np.linspace(0, 3 * Transmon.t2, 300)
    slopes = 2 * np.pi * waits * np.exp(-waits / Transmon.t2) * (1 - sum(READOUT))
    return (seconds * np.max(slopes**2 / (waits + RESET))) ** -0.5


def medians(found: np.ndarray) -> tuple[float, float]:
    """The error bar, and the seconds of the qubit and the processor together."""
    return np.nanmedian(found[:, 0]), np.median(found[:, 2] + found[:, 3])


def wall_clock(runs: int = 24) -> None:
    tasks = [replace(TASKS["Ramsey"], shots=shots) for shots in SHOTS]
    runs_of = [problem("ramsey", automatic(ROUNDS, t.shots) | t.changes) for t in tasks]
    curves = {
        ("qiskit-experiments", 1, "C1"): [
            medians(over_seeds(partial(theirs, task), runs)) for task in tasks
        ],
        ("metroloop", ROUNDS, "C0"): [
            medians(over_seeds(partial(ours, task, run), runs))
            for task, run in zip(tasks, runs_of, strict=True)
        ],
    }
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, latency in zip(panels, LATENCIES[::-1], strict=True):
        for (name, rounds, colour), points in curves.items():
            errors, seconds = np.array(points).T
            seconds = seconds + rounds * latency
            panel.loglog(seconds, errors, "o-", color=colour, label=name, markersize=4)
            pairs = (f"{e:.3g} Hz in {s:.3g} s" for e, s in zip(errors, seconds, strict=True))
            row(f"{name}, {latency:g} s a submission", ", ".join(pairs))
        span = np.array([1.0, 200.0])
        panel.loglog(span, limit(span), "k", label="Cramér-Rao limit")
        panel.set(xlabel="wall-clock time (s)", title=f"A submission takes {latency:g} s")
        panel.set_xticks([1, 10, 100], ["1", "10", "100"])
    panels[0].set_yticks([10, 30, 100, 300], ["10", "30", "100", "300"])
    panels[0].set_ylabel("error bar of a qubit's frequency (Hz)")
    panels[0].legend(frameon=False, fontsize=8)
    figure.savefig(FIGURE, dpi=110)
