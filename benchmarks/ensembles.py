"""Ensembles: how long the optimum takes, and how near the twists come to it."""

import time

import numpy as np
import scipy.linalg
from measure import command, ratio, row

import metroloop as ml
from metroloop.compiler.jit import one_thread

#: Atoms, the prior's width, the channel's noise, and the seconds that `solve` may take.
_OPTIMA = (
    (64, 0.7, {}, 1),
    (64, 0.2, {}, 1),
    (64, 0.02, {}, 1),
    (64, 0.7, {"dephasing": 0.05}, 60),
    (64, 0.7, {"damping": 0.05}, 60),
    (1000, 0.7, {}, 60),
    (1000, 0.02, {}, 60),
)
#: For 32 atoms: the best scores from many random starts of a separate program.
_KNOWN = {"twists [1, 0]": 0.025383, "twists [1, 1]": 0.013373, "twists [2, 2]": 0.009286}
_KNOWN |= {"twists [2, 4]": 0.008006}


def ensemble(atoms: int, std: float = 0.7, twists: list[int] | None = None) -> ml.Problem:
    strategy = ml.Strategy(kind="ensemble", copies=atoms, twists=twists)
    return ml.Problem(ml.Phase(), ml.Gaussian(mean=0, std=std), ml.MSE(), strategy=strategy)


def _seesaw_seconds(atoms: int, std: float, score: float) -> float:
    """Until Personick's measurement and the best state for it, in turn, come within 1e-5 of this
    score. It starts from the sine state, as `solve` does."""
    steps = np.subtract.outer(np.arange(atoms + 1), np.arange(atoms + 1))
    mean = np.exp(-((steps * std) ** 2) / 2)
    moment = 1j * steps * std**2 * mean
    state = np.sin(np.pi * np.arange(1, atoms + 2) / (atoms + 2))
    state /= np.linalg.norm(state)
    started = time.process_time()
    loss = np.inf
    while loss > score * (1 + 1e-5):
        rho = np.outer(state, state.conj())
        sizes, axes = np.linalg.eigh(mean * rho)
        inner = 2 * axes.T @ (moment * rho) @ axes / (np.add.outer(sizes, sizes).clip(0) + 1e-14)
        estimator = axes @ inner @ axes.T
        form = (mean * (estimator @ estimator) - 2 * moment.conj() * estimator).real
        (least,), vectors = scipy.linalg.eigh(form, subset_by_index=(0, 0))
        loss, state = std**2 + least, vectors[:, 0]
    return time.process_time() - started


def optima() -> None:
    ml.solve(ensemble(4))  # Loads the kernels.
    for atoms, std, noise, most in _OPTIMA:
        problem = ensemble(atoms, std).changed({"channel": ml.Phase(**noise)})
        solution = ml.solve(problem)
        gap = "local" if solution.gap is None else f"gap {solution.gap / solution.score:.0e}"
        figure = f"{solution.score:.7g}, {gap}, {solution.gain_db:.1f} dB, {solution.seconds:.2f} s"
        row(
            f"{atoms} atoms, σ {std}, {noise or 'no noise'}",
            figure,
            f"{most} s",
            solution.seconds < most,
        )
    solution = ml.solve(ensemble(64, 0.2))
    with one_thread():
        seesaw = _seesaw_seconds(64, 0.2, solution.score)
    ratio("64 atoms, σ 0.2: the seesaw / solve", seesaw, solution.seconds, unit="s")
    keys = {"strategy.kind": "ensemble", "strategy.copies": 1000}
    peak = command("solve", "phase", keys)["peak_mb"]
    row("1000 atoms, a flat prior: memory", f"{peak:.0f} MB", "2 GB", peak < 2048)


def twists() -> None:
    started = time.process_time()
    sweep = "strategy.copies", [32]
    for each in ml.compare(ensemble(32, twists=[2, 4]), sweep=sweep, workers=1).rows:
        aim = _KNOWN.get(each.strategy)
        met = each.score < 1.01 * aim if aim and each.score else None
        row(f"32 atoms, {each.strategy}", f"{each.score:.6f}", f"{aim or ''}", met)
    row("  all of these", f"{time.process_time() - started:.0f} s")
