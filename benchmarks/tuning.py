"""Tuned circuits and long combs, against reference scores, one use at a time, and QMetro++."""

import os
import statistics
import time
from functools import partial
from typing import Any

import numpy as np
from benches import over_seeds, truth_of
from measure import command, problem, ratio, row

import metroloop as ml
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.quadrature import integrate_round
from metroloop.compiler.tuning.engine import Engine
from metroloop.compiler.tuning.long.teeth import Around, Teeth

#: Starter, damping, copies, error of a CX, and the score of an independent search over circuits.
_CIRCUITS = (
    ("su2", 0.5, 2, 0.001, 0.4981),
    ("su2", 0.5, 2, 0.003, 0.4904),
    ("su2", 0.5, 2, 0.01, 0.4789),
    ("su2", 0, 2, 0.003, 0.6225),
    ("su2", 0, 2, 0.01, 0.6162),
    ("phase", 0.3, 2, 0.003, 0.8100),
    ("phase", 0.3, 2, 0.01, 0.8031),
    ("phase", 0.3, 3, 0.003, 0.8548),
    ("phase", 0.3, 3, 0.01, 0.8443),
    ("phase", 0, 3, 0, 0.90451),
    ("phase", 0, 3, 0.003, 0.9021),
)
#: For a phase: damping, copies, ancillas, and the score to reach. The last is only timed.
_COMBS = (0, 7, 2, 0.969846), (0, 15, 3, 0.991486), (0.1, 8, 2, 0.944304), (0, 32, 3, 0)
#: With one ancilla: damping, copies, and the best Fisher information that other searches found.
_FISHER = (0.25, 10, 39.82), (0.25, 20, 59.82), (0.1, 12, 91.04)
#: The width of a prior on which 1 / score - 1 / width² is the Fisher information.
_SHARP = 1e-3
#: Runs that are compared with single uses: starter, damping, error of a CX, copies and class.
_RUNS = (
    ("su2", 0.5, 0.003, 2, "parallel"),
    ("su2", 0, 0.05, 2, "parallel"),
    ("phase", 0.3, 0.01, 2, "parallel"),
    ("phase", 0.3, 0.1, 2, "sequential"),
    ("phase", 0.3, 0.01, 3, "parallel"),
)
_USES, _SEEDS = 24, 24


def _keys(damping: float, copies: int, kind: str) -> dict[str, Any]:
    return {"channel.damping": damping, "strategy.copies": copies, "strategy.kind": kind}


def _timed(verb: str, name: str, keys: dict[str, Any], *flags: str) -> tuple[dict[str, Any], str]:
    """A command's JSON, and its times in words."""
    before = sum(os.times()[2:4])
    found = command(verb, name, keys, *flags)
    return found, f"{sum(os.times()[2:4]) - before:.0f} s CPU, {found['wall']:.0f} s wall"


def circuits() -> None:
    _timed("compile", "phase", {}, "--tune", "--out", "tuned")  # Compiles the kernels.
    for name, damping, copies, error, aim in _CIRCUITS:
        for kind in ("sequential", "parallel"):
            keys = _keys(damping, copies, kind) | {"device.two_qubit_error": error}
            found, times = _timed("compile", name, keys, "--tune", "--out", "tuned")
            score, seconds = found["noisy_score"], 120 if copies == 2 else 300
            row(
                f"{name}, damping {damping}, {copies} {kind}, p {error}",
                f"{score:.5f}, {found['two_qubit_gates']} CX, {times}",
                f"{aim}, {seconds} s",
                score >= aim - 5e-4 and found["wall"] < seconds,
            )


def _run(case: ml.Problem, seed: int) -> list[float]:
    """The expected loss at the end; and the CPU seconds of the first round, and of the median and
    the longest of the others."""
    case = case.changed({"run.seed": seed, "device.truth": truth_of(case, seed)})
    controller, device, seconds = ml.Controller(case), ml.open_device(case), np.zeros(_USES + 1)
    while not controller.finished:
        started = time.process_time()
        job = controller.suggest()
        seconds[job.round] += time.process_time() - started
        controller.ingest(job, device.run(job))
    later = seconds[2 : case.run.rounds + 1]
    return [1 - controller.report().expected_score, seconds[1], np.median(later), later.max()]


def rounds() -> None:
    for name, damping, error, copies, kind in _RUNS:
        found = []
        for n in 1, copies:
            keys = {"device.two_qubit_error": error, "run.rounds": _USES // n}
            found.append(
                over_seeds(partial(_run, problem(name, _keys(damping, n, kind) | keys)), _SEEDS)
            )
        first, usual, most = np.median(found[1][:, 1:], axis=0)
        row(
            f"{name}, damping {damping}, p {error}, {copies} {kind}: a round",
            f"median {usual:.2f} s, longest {most:.2f} s, first {first:.1f} s",
            *(("1 s", most < 1) if copies == 2 else ()),
        )
        ratios = found[1][:, 0] / found[0][:, 0].mean(), found[0][:, 0] / found[0][:, 0].mean()
        error_of_it = np.hypot(*(r.std(ddof=1) for r in ratios)) / _SEEDS**0.5
        row(
            f"  loss after {_USES} uses / that of single uses",
            f"{ratios[0].mean():.2f} ± {error_of_it:.2f}",
            "no worse",
            ratios[0].mean() <= 1 + 2 * error_of_it,
        )


def _step_ms(copies: int) -> float:
    """A gain and its gradient on a sharp prior, whose nodes hardly grow with the copies."""
    case = _sharp(0.1, copies, 3)
    engine = Engine(
        integrate_round(case.model, case.slots.copies).belief, case.slots, case.channel.times[0]
    )
    matrices = np.random.default_rng(0).normal(size=(copies + 1, 16, 16, 2)) @ [1, 1j]
    family, seconds = Around(Teeth(np.linalg.qr(matrices).Q, ("sense",) * copies, 1)), []
    with one_thread():
        for _ in range(50):
            started = time.process_time()
            engine.value(family, family.x)
            seconds.append(time.process_time() - started)
    return 1000 * statistics.median(seconds) / len(engine.channels)


def _sharp(damping: float, copies: int, ancillas: int) -> ml.Problem:
    strategy = ml.Strategy(kind="sequential", copies=copies, ancillas=ancillas)
    prior = ml.Gaussian(mean=1, std=_SHARP)
    return ml.Problem(ml.Phase(damping=damping), prior, ml.MSE(), strategy=strategy)


def combs() -> None:
    ratio("a step at a node, 32 copies / 8 copies", _step_ms(32), _step_ms(8), most=5)
    for damping, copies, ancillas, aim in _COMBS:
        keys = _keys(damping, copies, "sequential") | {"strategy.ancillas": ancillas}
        found, times = _timed("compile", "phase", keys, "--out", "long")
        row(
            f"phase, damping {damping}, {copies} copies, {ancillas} ancillas",
            f"{found['score']:.7f}, {times}, {found['peak_mb']:.0f} MB",
            f"{aim}, 2 GB" if aim else "2 GB",
            found["score"] >= aim and found["peak_mb"] < 2048,
        )


def fisher() -> None:
    try:
        import qmetro
    except ImportError:
        row("QMetro++", "not installed; it is in the `bench` extra")
        return
    for damping, copies, aim in _FISHER:
        started = time.process_time()
        solution = ml.solve(_sharp(damping, copies, 1))
        ours, started = time.process_time() - started, time.process_time()
        np.random.seed(0)  # noqa: NPY002  (its random starts come from there)
        with one_thread():
            rival = qmetro.iss_tnet_adaptive_qfi(qmetro.par_amp_damping(1 - damping), copies, 2)[0]
        theirs = time.process_time() - started
        found, bound = (1 / score - _SHARP**-2 for score in (solution.score, solution.bound))
        row(
            f"Fisher information, damping {damping}, {copies} copies",
            f"{found:.2f} (QMetro++ {rival:.2f}, bound {bound:.2f})",
            f"at least {aim}",
            found >= max(aim, rival),
        )
        ratio("  CPU time, QMetro++ / metroloop", theirs, ours, least=1, unit="s")
