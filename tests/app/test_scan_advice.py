"""Scans of signals against least squares, and advice on scans that works when it is followed."""

import csv
from pathlib import Path

import numpy as np
import pytest
from harness import ROOT, generator, starter
from pooling import assert_fits, assert_near
from scipy.optimize import least_squares
from scipy.stats import binom, norm, poisson

import metroloop as ml
from metroloop.files.reading import parse_settings

MICROS = np.linspace(0, 15.6, 40)


def quantiles(seed, count):
    """Evenly spaced, in a random order: noise with no outlier and no excess scatter."""
    return generator(seed).permutation((np.arange(count) + 0.5) / count)


def noise(seed, count):
    return norm.ppf(quantiles(seed, count))


def fringe(micros, megahertz=0.412, t2=15.0, phase=0.0, stretch=1.0):
    decay = np.exp(-((micros / t2) ** stretch))
    return (1 + decay * np.cos(2 * np.pi * megahertz * micros + phase)) / 2


def counted(chances, micros=MICROS, shots=500):
    ones = binom.ppf(quantiles(1, len(micros)), shots, 0.02 + 0.95 * chances)
    return {"time_us": micros, "shots": shots, "ones": ones}


def scan(name="scan", **changes):
    return starter(name, run__particles=3000, **changes)


def least_squares_of(model, start, values, error=None):
    """The first unknown and its error bar, with a free offset and scale for each quadrature.

    With no `error`, the fit is repeated in units of its own residuals' covariance.
    """
    values = np.column_stack([values.real, values.imag] if np.iscomplexobj(values) else [values])

    def residuals(x, values):
        basis = np.column_stack([np.ones(len(values)), model(*x)])
        return values - basis @ np.linalg.lstsq(basis, values)[0]

    for _ in range(5):
        left = residuals(start, values)
        covariance = (
            left.T @ left / (len(values) - len(start) - 2) if error is None else [[error**2]]
        )
        whitened = values @ np.linalg.inv(np.linalg.cholesky(covariance)).T
        fit = least_squares(lambda x, y: residuals(x, y).ravel(), start, args=(whitened,))
        start = fit.x
    return fit.x[0], np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])


@pytest.mark.parametrize(("scale", "error"), [(-3e-4, None), (2 - 1j, None), (0.9, 0.018)])
def test_a_signal_agrees_with_least_squares(scale, error):
    scatter = noise(2, 40) + (1j * noise(3, 40) if isinstance(scale, complex) else 0)
    values = 7 + scale * fringe(MICROS, phase=0.7) + 0.02 * abs(scale) * scatter
    table = {"time_us": MICROS, "signal": values} | ({"error": error} if error else {})
    result = ml.analyse(scan(), table)
    best, spread = least_squares_of(lambda *x: fringe(MICROS, *x), [0.412, 15, 0.7], values, error)
    assert result.estimate[0] == pytest.approx(1e6 * best, abs=0.5e6 * spread)
    assert result.uncertainty[0] == pytest.approx(1e6 * spread, rel=0.3)
    assert result.nuisance["phase"]["estimate"][0] == pytest.approx(0.7, abs=0.1)


def test_half_a_fringe_gives_a_wide_error_bar():
    micros = np.linspace(0.05, 1.95, 39)
    values = 3 + fringe(micros, 0.28, phase=1.5) + 0.03 * noise(4, 39)
    result = ml.analyse(scan(), {"time_us": micros, "signal": values})
    assert_near(result, 280e3, max_error=100e3)
    assert result.uncertainty[0] > 10e3


@pytest.mark.parametrize("levels", [[0, 1], [0, 0, 1, 1], []])
def test_calibration_points_do_no_harm(levels):
    micros = np.linspace(0, 160, 24)
    chances = np.r_[np.exp(-micros[: 24 - len(levels)] / 87), levels]
    values = 1 - 2j + (3 + 1j) * chances + 0.03 * (noise(5, 24) + 1j * noise(6, 24))
    result = ml.analyse(scan("t1"), {"time_us": micros, "signal": values}, out="run")
    kept = slice(24 - len(levels))
    best, spread = least_squares_of(lambda t1: np.exp(-micros[kept] / t1), [87], values[kept])
    assert 1e6 * result.estimate[0] == pytest.approx(best, abs=0.7 * spread)
    assert (f"last {len(levels)} rows" in " ".join(result.warnings)) == bool(levels)
    assert ml.load_run("run").result == result
    ml.export("run")
    rows = list(csv.DictReader(Path("run/rounds.csv").read_text().splitlines()))
    assert complex(float(rows[0]["signal"]), float(rows[0]["signal_q"])) == values[0]


def triplet():
    micros = np.linspace(0, 2, 80)
    chances = np.mean([fringe(micros, 5 + 2.16 * line, 2) for line in (-1, 0, 1)], axis=0)
    return counted(chances, micros)


def light():
    means = 1e5 * (0.03 - 0.009 * fringe(MICROS))
    return {"time_us": MICROS, "shots": 1e5, "photons": poisson.ppf(quantiles(7, 40), means)}


def dead_time():
    micros = np.linspace(0.016, 0.4, 50)
    return counted(1 - fringe(micros - 0.008, 5, np.inf), micros)


UNKNOWN_READOUT = {"nuisance__readout": {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]}}
NV = {"prior__high": 10e6, "nuisance__t2": {"kind": "log_uniform", "low": 2e-7, "high": 2e-5}}


@pytest.mark.parametrize(
    ("changes", "table", "keys", "truth"),
    [
        ({}, lambda: counted(fringe(MICROS, t2=7, stretch=2)), "nuisance.stretch", 412e3),
        (NV, triplet, "channel.lines nuisance.splitting", 5e6),
        ({"prior__high": 300e3}, lambda: counted(fringe(MICROS)), "prior.high", 412e3),
        ({}, lambda: counted(fringe(MICROS / 8, 0.9, 0.8), MICROS / 8, 5000), "nuisance.t2", 9e5),
        (
            {"device__photons": [0.033, 0.0231], "nuisance__readout": None},
            light,
            "nuisance.photons",
            412e3,
        ),
        (
            {"name": "rabi", "run__imperfections": "none"} | UNKNOWN_READOUT,
            dead_time,
            "nuisance.phase",
            5e6,
        ),
    ],
    ids=["stretch", "lines", "prior", "edge", "photons", "dead time"],
)
def test_the_suggestions_mend_the_fit(changes, table, keys, truth):
    problem = scan(**changes)
    suggested = parse_settings(ml.analyse(problem, table()).suggestions)
    assert list(suggested) == keys.split()
    result = ml.analyse(problem.changed(suggested), table())
    assert_near(result, truth, max_error=0.01 * truth)
    assert result.suggestions == []


def test_a_fault_with_no_cure_is_called_that():
    chirped = fringe(MICROS, 0.412 + 0.008 * MICROS)
    result = ml.analyse(scan(), counted(chirped, shots=5000))
    warning = next(words for words in result.warnings if "does not fit" in words)
    assert "No cure was found" in warning
    assert result.suggestions == []
    assert result.misfit > 1.2


@pytest.mark.parametrize(
    "table", [counted(0.5), *({"time_us": MICROS, "signal": y} for y in (noise(8, 40), 2.5))]
)
def test_a_scan_with_no_signal_says_so(table):
    result = ml.analyse(scan(), table)
    assert "There is no signal" in result.warnings[-1]
    assert result.suggestions == []


def test_aliases_are_listed_each_with_its_error_bar():
    result = ml.analyse(starter("scan", prior__high=3e6), counted(fringe(MICROS, 0.4)))
    found = sorted(each["estimate"][0] for each in result.solutions)
    assert found == pytest.approx([0.4e6, 2.1e6, 2.9e6], abs=4e3)
    assert all(each["uncertainty"][0] < 1e3 for each in result.solutions)
    assert sum(each["weight"] for each in result.solutions) == pytest.approx(1, abs=0.01)
    assert result.uncertainty[0] > 0.5e6


def test_a_sign_that_leaves_two_answers_is_named():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    values = np.cos(1 + angles) + 0.05 * noise(9, 24)
    result = ml.analyse(
        scan("phase"), {"measure": [f"rz({a}) sx" for a in angles], "signal": values}
    )
    assert "sign is not known" in " ".join(result.warnings)
    first, second = (each["estimate"][0] for each in result.solutions)
    assert np.cos(first - second) == pytest.approx(-1, abs=0.01)


def test_each_qubit_is_judged_by_itself_and_the_chip_goes_on():
    micros, lifetimes = np.linspace(1, 300, 15), {2: 60, 5: 110, 6: 1e-3}
    parts = [counted(np.exp(-micros / t1), micros)["ones"] for t1 in lifetimes.values()]
    table = {"time_us": np.tile(micros, 3), "qubit": np.repeat([*lifetimes], 15), "shots": 500}
    result = ml.analyse(scan("t1", **UNKNOWN_READOUT), table | {"ones": np.ravel(parts)}, out="run")
    assert [target.target for target in result.targets] == [[2], [5], [6]]
    for target in result.targets[:2]:
        assert_near(
            target,
            1e-6 * lifetimes[target.target[0]],
            max_error=0.07e-6 * lifetimes[target.target[0]],
        )
        assert_fits(target)
    assert any(w.startswith("qubit 6") and "no signal" in w for w in result.warnings)
    later = ml.resume("run", rounds=46)
    assert [target.truth for target in later.targets] == [t.estimate for t in result.targets]


def test_a_sweep_of_a_knob_finds_its_line():
    channel = ml.Line(width=2e6, depth=0.4)
    problem = ml.Problem(
        channel,
        ml.Uniform(low=2.86e9, high=2.88e9),
        ml.MSE(),
        knobs={"frequency": {"low": 2.86e9, "high": 2.88e9, "step": 1e5}},
        run=ml.RunSettings(particles=1000),
    )
    gigahertz = np.linspace(2.86, 2.88, 41)
    dip = 1 - 0.02 / (1 + (1e3 * (gigahertz - 2.8712)) ** 2) + 1e-3 * noise(10, 41)
    assert_near(
        ml.analyse(problem, {"Frequency (GHz)": gigahertz, "signal": dip}),
        2.8712e9,
        max_error=100e3,
    )
    with pytest.raises(ml.InputError, match="--column frequency_ghz=f"):
        ml.analyse(problem, {"f": gigahertz, "ones": 1, "shots": 2})


@pytest.mark.parametrize("high", [360e3, 380e3, 400e3])
def test_a_prior_is_not_widened_as_far_as_the_aliases(high):
    """One faulty row keeps every trial from fitting well. The first alias is at 2.09 MHz."""
    table = counted(fringe(MICROS))
    table["ones"][17] = 60
    result = ml.analyse(scan(prior__high=high), table)
    assert 412e3 < parse_settings(result.suggestions)["prior.high"] < 2e6


def test_the_sample_scan_is_not_advised_to_take_in_its_aliases():
    """Here a prior eight times as wide happens to fit a little better than one twice as wide."""
    result = ml.analyse(starter("scan", prior__high=380e3), ROOT / "examples" / "scan.csv")
    assert 412e3 < parse_settings(result.suggestions)["prior.high"] < 2e6
