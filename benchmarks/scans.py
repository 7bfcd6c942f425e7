"""Analysing a recorded Ramsey scan with five unknowns, beside a least-squares fit of it."""

import time
from pathlib import Path

import numpy as np
from measure import ratio, row
from scipy.optimize import least_squares

import metroloop as ml

#: The detuning in MHz, T2 in µs, the phase, and the two readout errors.
_TRUTH = np.array([0.41, 12.0, 0.2, 0.08, 0.14])
_SHOTS, _ROWS = 1000, (40, 1000, 10_000, 100_000)
_PROBLEM = ml.Problem(
    ml.Ramsey(time=1e-6),
    ml.Uniform(low=0, high=900e3),
    ml.MSE(),
    nuisance={
        "t2": ml.LogUniform(low=1e-6, high=100e-6),
        "phase": ml.Uniform(low=-1.5, high=1.5),
        "readout": ml.Uniform(low=[0, 0], high=[0.4, 0.4]),
    },
    run=ml.RunSettings(imperfections="none"),
)


def _fringe(x: np.ndarray, micros: np.ndarray) -> np.ndarray:
    one = (1 + np.exp(-micros / x[1]) * np.cos(2 * np.pi * x[0] * micros + x[2])) / 2
    return x[3] + (1 - x[3] - x[4]) * one


def _analysed(rows: int, folder: str | None) -> float:
    """CPU seconds from a CSV file to a run folder. The least-squares fit starts at the truth."""
    micros = np.linspace(0, 19.5, rows)
    chances = _fringe(_TRUTH, micros)
    ones = np.random.default_rng(rows).binomial(_SHOTS, chances)
    lines = [f"{wait},{count},{_SHOTS}" for wait, count in zip(micros, ones, strict=True)]
    Path("scan.csv").write_text("\n".join(["time (us),ones,shots", *lines]))
    started = time.process_time()
    result = ml.analyse(_PROBLEM, "scan.csv", out=folder)
    seconds, errors = time.process_time() - started, np.sqrt(chances * (1 - chances) / _SHOTS)
    fit = least_squares(lambda x: (_fringe(x, micros) - ones / _SHOTS) / errors, _TRUTH)
    error = 1e6 * np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
    if folder:
        apart, width = (result.estimate[0] - 1e6 * fit.x[0]) / error, result.uncertainty[0] / error
        figure = f"{apart:+.2f}σ apart, error bar × {width:.2f}, {len(result.warnings)} warnings"
        row(f"{rows} rows against least squares", figure)
    return seconds


def _signal(stretch: float) -> float:
    """CPU seconds for 125 rows of I and Q that end in calibration points, with any cures."""
    micros, rng = np.linspace(0.16, 49.76, 125), np.random.default_rng(1)
    chances = (1 + np.exp(-((micros / 12) ** stretch)) * np.cos(2 * np.pi * 0.167 * micros)) / 2
    chances[-2:] = 0, 1
    values = 1j + (2 - 1j) * chances + 0.02 * (rng.normal(size=125) + 1j * rng.normal(size=125))
    started = time.process_time()
    ml.analyse(_PROBLEM, {"time_us": micros, "signal": values})
    return time.process_time() - started


def scans() -> None:
    _analysed(_ROWS[0], None)  # Loads the kernels.
    few, some, *many = (_analysed(rows, f"scan-{rows}") for rows in _ROWS)
    row(f"{_ROWS[0]} rows", f"{few:.1f} s", "under 10 s", few < 10)
    for name, stretch in (("125 signals", 1), ("125 signals that need a cure", 2)):
        seconds = _signal(stretch)
        row(name, f"{seconds:.1f} s", "under 10 s", seconds < 10)
    for rows, seconds in zip(_ROWS[2:], many, strict=True):
        each = 1000 * seconds / rows, 1000 * some / _ROWS[1]
        ratio(f"a row of {rows} / a row of {_ROWS[1]}", *each, most=1.2)
