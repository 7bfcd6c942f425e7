"""Recorded scans, against closed forms and a least-squares fit."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import PATIENCE, cli, free_address, generator, start, starter
from pooling import (
    WARNED,
    assert_fits,
    assert_near,
    assert_rate_at_least,
    assert_rate_at_most,
    assert_standard,
)
from scipy.optimize import least_squares
from scipy.stats import binom, norm, poisson

import metroloop as ml

TRANSMON = """
[channel]
kind = "ramsey"
time = [1e-6, 4e-6, 10e-6]
[prior]
kind = "uniform"
low = 0
high = 800e3
[cost]
kind = "mse"
[strategy]
ancillas = 0
[run]
particles = 3000
shots = 100
[nuisance]
t2 = { kind = "log_uniform", low = 2e-6, high = 80e-6 }
phase = { kind = "uniform", low = -1, high = 1 }
readout = { kind = "uniform", low = [0, 0], high = [0.3, 0.3] }
"""
#: The detuning in MHz, T2 in µs, the phase, and the two readout errors.
TRUTH = np.array([0.41, 12.0, 0.2, 0.08, 0.14])


def fringe(x, micros):
    one = (1 + np.exp(-micros / x[1]) * np.cos(2 * np.pi * x[0] * micros + x[2])) / 2
    return x[3] + (1 - x[3] - x[4]) * one


def typical(seed, rows):
    """Evenly spaced quantiles in a random order, for noise with no outlier and no excess scatter.

    Independent noise has each of those in one scan of a hundred, and the analysis rightly says so.
    """
    return generator(seed).permutation((np.arange(rows) + 0.5) / rows)


def typical_counts(seed, shots, chances):
    return binom.ppf(typical(seed, len(chances)), shots, chances).astype(int)


def transmon(seed, rows=40, shots=1000, jitter=0.0, quantiles=None):
    """Each row scatters by its shot noise and by `jitter`, to `quantiles` or to typical ones."""
    micros = np.linspace(0, 15.6, rows)
    chances = fringe(TRUTH, micros)
    spreads = np.sqrt(chances * (1 - chances) / shots + jitter**2)
    shares = norm.ppf(typical(seed, rows) if quantiles is None else quantiles, chances, spreads)
    ones = np.round(shots * np.clip(shares, 0, 1)).astype(int)
    return pd.DataFrame({"delay_us": micros, "ones": ones, "shots": shots})


def fitted(table):
    """The detuning in Hz, its error from shot noise, and χ² per degree of freedom."""
    chances = fringe(TRUTH, table.delay_us)
    errors = np.sqrt(chances * (1 - chances) / table.shots)
    fit = least_squares(
        lambda x: (fringe(x, table.delay_us) - table.ones / table.shots) / errors, TRUTH
    )
    error = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
    return 1e6 * fit.x[0], 1e6 * error, 2 * fit.cost / (len(table) - len(TRUTH))


@pytest.fixture
def problem():
    Path("transmon.toml").write_text(TRANSMON)
    return ml.load_problem("transmon.toml")


def test_a_faulty_row_is_named_and_excess_scatter_widens_the_error_bar(problem):
    table = transmon(1, jitter=0.035)
    table.loc[0, "ones"] = 400
    table.to_csv("scan.csv", index=False)
    result = cli("analyse", "transmon.toml", "scan.csv", "--out", "run", "--json")
    estimate, error, chi2 = fitted(table[1:])
    assert chi2 > 3
    assert result["estimate"][0] == pytest.approx(estimate, abs=0.2 * error * chi2**0.5)
    assert result["uncertainty"][0] == pytest.approx(error * chi2**0.5, rel=0.12)
    outlier, scatter = result["warnings"]
    assert re.findall(r"line \d+", outlier) == ["line 2"]
    assert "0.4 ± 0.015" in outlier
    assert float(re.search(r"freedom is ([\d.]+)", scatter)[1]) == pytest.approx(chi2, rel=0.05)
    assert ml.resume("run").to_data() | {"folder": "run"} == result
    ml.export("run")
    rows = {
        row["note"]: row for row in csv.DictReader(Path("run/rounds.csv").read_text().splitlines())
    }
    assert len(rows) == 40
    assert float(rows["line 2"]["weight"]) == 0
    assert float(rows["line 3"]["weight"]) == pytest.approx(1 / chi2, rel=0.05)
    top, bottom = ml.figures("run")["data"].axes
    curve, left_out = (
        next(a for a in top.lines if a.get_label() == n) for n in ("model", "left out")
    )
    assert np.allclose(curve.get_ydata(), fringe(TRUTH, curve.get_xdata()), atol=0.05)
    assert left_out.get_xydata().tolist() == [[0, 0.4]]
    assert bottom.get_xlabel() == "time (µs)"


@pytest.mark.parametrize(("seed", "jitter", "faulty"), [(0, 0, [0]), (7, 0.035, [0, 2])])
def test_rows_that_drag_the_fit_to_themselves_are_found_too(problem, seed, jitter, faulty):
    table = transmon(seed, jitter=jitter)
    table.loc[faulty, "ones"] += np.where(table.ones[faulty] < 500, 400, -400)
    result = ml.analyse(problem, table)
    assert re.findall(r"line (\d+)", result.warnings[0]) == [str(row + 1) for row in faulty]
    assert abs(result.estimate[0] - fitted(table.drop(faulty))[0]) < 0.2 * result.uncertainty[0]


def test_sound_data_in_any_order_give_the_same_digits_and_no_warning(problem):
    table = transmon(2)
    result, (estimate, error, _) = ml.analyse(problem, table), fitted(table)
    assert result == ml.analyse(problem, table.sample(frac=1, random_state=0))
    assert result.estimate[0] == pytest.approx(estimate, abs=0.2 * error)
    assert result.uncertainty[0] == pytest.approx(error, rel=0.1)
    assert_fits(result)
    assert (result.rounds, result.shots, result.finished) == (40, 40_000, True)
    assert result.nuisance["t2"]["estimate"][0] == pytest.approx(12e-6, rel=0.15)


def decay(time):
    return np.exp(-time / 87e-6)


def rabi(time):
    return (1 - np.exp(-time / 20e-6) * np.cos(2 * np.pi * 4.37e6 * time)) / 2


def train(repeats):
    ideal = (1 - (1 - 3e-4) ** repeats * np.cos(repeats * (np.pi / 2 + 0.015))) / 2
    return 0.01 + 0.98 * ideal


def ramsey(time, phase=np.pi / 2):
    return (1 + np.exp(-time / 200e-6) * np.cos(2 * np.pi * 73.2e3 * time + phase)) / 2


@pytest.mark.parametrize(
    ("name", "column", "values", "chance", "options"),
    [
        ("t1", "time", np.linspace(0, 400e-6, 21), decay, {}),
        ("rabi", "time", np.linspace(0, 1e-6, 41), rabi, {}),
        ("gate", "repeats", np.arange(30), train, {}),
        ("ramsey", "time", np.linspace(0, 60e-6, 41), ramsey, {"measure": "rz(pi/2) sx"}),
    ],
)
def test_the_textbook_scan_of_each_starter(name, column, values, chance, options):
    problem, ones = starter(name), typical_counts(3, 400, chance(values))
    result = ml.analyse(problem, {column: values, "shots": 400, "ones": ones}, **options)
    (truth,), (error,) = problem.device.truth, result.uncertainty
    assert error < 0.05 * truth
    assert_near(result, truth, max_error=0.08 * truth)
    assert_fits(result)


def test_photons_are_fitted_and_drawn_as_photons():
    times = np.linspace(0, 40e-6, 30)
    photons = poisson.ppf(typical(4, 30), 30_000 * (0.03 - 0.01 * ramsey(times))).astype(int)
    table = {"time": times, "shots": 30_000, "photons": photons, "measure": "rz(pi/2) sx"}
    with pytest.raises(ml.InputError, match="set `photons`"):
        ml.analyse(starter("ramsey"), table, out="run")
    exact = starter("ramsey", device__photons=[0.03, 0.02], run__imperfections="none")
    result = ml.analyse(exact, table, out="run")
    slopes = 2 * np.pi * times * (ramsey(times, np.pi) - 0.5) * 0.01
    bound = np.sum(30_000 * slopes**2 / (0.03 - 0.01 * ramsey(times))) ** -0.5
    assert result.uncertainty[0] == pytest.approx(bound, rel=0.1)
    assert_near(result, 73.2e3, max_error=800)
    assert_fits(result)
    top = ml.figures("run")["data"].axes[0]
    assert np.allclose(top.lines[0].get_ydata(), photons / 30_000)


def test_a_row_for_each_shot_is_the_same_as_their_sums():
    times = np.linspace(20e-6, 200e-6, 10)
    sums = typical_counts(5, 60, decay(times))
    ones = np.concatenate([generator(5).permutation(60) < count for count in sums]).astype(int)
    singly = pd.DataFrame({"time": np.repeat(times, 60), "shots": 1, "ones": ones})
    problem = starter("t1", run__particles=500)
    each, summed = (ml.analyse(problem, t) for t in (singly, singly.groupby("time").sum()))
    assert each.estimate == pytest.approx(summed.estimate, rel=1e-3)
    assert_fits(each)
    assert each.uncertainty == pytest.approx(summed.uncertainty, rel=1e-2)


def test_the_report_says_what_an_adaptive_run_would_need():
    """Each shot at the best wait, 1.59 T1, tells 0.648 / T1² (the maximum of x² / (eˣ - 1))."""
    times = np.linspace(0, 800e-6, 41)
    ones = typical_counts(6, 200, decay(times))
    result = ml.analyse(starter("t1"), {"time": times, "shots": 200, "ones": ones}, out="run")
    needed = re.search(r"would need about (\d+) shots", ml.report("run").read_text())
    least = (result.estimate[0] / result.uncertainty[0]) ** 2 / 0.648
    assert 0.9 * least < int(needed[1]) < 1.3 * least < result.shots


def test_a_scan_goes_on_adaptively_on_a_simulator_like_the_qubit(problem):
    before = ml.analyse(problem, transmon(7, shots=100), out="run")
    after = ml.resume("run", rounds=80)
    assert (after.rounds, after.shots, after.truth) == (80, 8000, before.estimate)
    assert after.uncertainty[0] < 0.75 * before.uncertainty[0]
    assert_fits(after)
    assert list(ml.figures("run"))[:2] == ["data", "later_data"]


def test_a_simulator_does_not_play_true_values_that_the_scan_rules_out(problem, caplog):
    demo = problem.changed({"device.truth": 73e3, "channel.t2": 200e-6})
    before = ml.analyse(demo, transmon(7, shots=100), out="run")
    after = ml.resume("run", rounds=60)
    assert after.truth == before.estimate
    assert_fits(after)
    assert after.nuisance["t2"]["estimate"][0] < 20e-6
    assert "simulated" in caplog.text
    assert "rules out device.truth" in caplog.text


def test_a_scan_that_cannot_tell_the_sign_says_so(problem):
    result = ml.analyse(problem.changed({"prior.low": -800e3}), transmon(2))
    assert "prior.low = 0" in result.warnings[-1]
    assert "channel.time" not in result.warnings[-1]


def test_a_scan_that_is_upside_down_says_so(problem):
    table = transmon(2).rename(columns={"ones": "zeros"})
    assert "upside down" in ml.analyse(problem, table).warnings[0]
    assert_fits(ml.analyse(problem, table, measure="sxdg"))


def test_a_scan_beyond_the_prior_says_so():
    times = np.linspace(10e-6, 400e-6, 21)
    table = {"time": times, "shots": 1000, "ones": np.round(1000 * np.exp(-times / 63e-6))}
    result = ml.analyse(starter("t1", prior__high=55e-6), table)
    assert "outside the prior" in result.warnings[0]
    assert [text.partition("=")[0] for text in result.suggestions] == ["prior.high"]


def test_a_scan_goes_on_with_a_device_that_connects():
    times, address = np.linspace(0, 400e-6, 11), free_address()
    ones = typical_counts(8, 20, decay(times))
    before = ml.analyse(starter("t1"), {"time": times, "shots": 20, "ones": ones}, out="run")
    with start("device", "t1.toml", "--connect", address) as device:
        after = ml.resume("run", rounds=40, listen=address, timeout=PATIENCE)
        assert device.wait(PATIENCE) == 0
    assert after.rounds == 40
    assert after.uncertainty[0] < 0.6 * before.uncertainty[0]


def test_times_in_an_unnamed_unit_are_pointed_out():
    micros = np.linspace(0, 400, 11)
    table = {"time": micros, "shots": 100, "ones": np.round(100 * decay(1e-6 * micros))}
    assert "`time (us)`" in " ".join(ml.analyse(starter("t1"), table).warnings)


@pytest.mark.parametrize(
    ("name", "changes", "column", "words"),
    [
        ("t1", {}, "repeats", "needs a column `time`"),
        ("gate", {}, "time", "this channel has no time"),
        ("ramsey", {"run__drift": 10}, "time", "no order in time"),
    ],
)
def test_a_table_that_the_problem_cannot_use_is_refused(name, changes, column, words):
    with pytest.raises(ml.InputError, match=words):
        ml.analyse(starter(name, **changes), {column: [1, 2], "shots": 9, "ones": 3}, out="run")
    assert not Path("run").exists()


def test_an_interrupted_analysis_leaves_its_folder_free():
    def interrupt(words):
        if words == "row 2/2":
            raise KeyboardInterrupt

    table = {"time": [1e-5, 1e-4], "shots": 9, "ones": [8, 3]}
    with pytest.raises(KeyboardInterrupt):
        ml.analyse(starter("t1"), table, out="run", progress=interrupt)
    assert ml.analyse(starter("t1"), table, out="run").rounds == 2


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 0.03])
def test_error_bars_hold_and_sound_rows_are_kept(problem, jitter):
    tables = [transmon(0, jitter=jitter, quantiles=row) for row in generator(100).random((200, 40))]
    results, truth = [ml.analyse(problem, table) for table in tables], 1e6 * TRUTH[0]
    assert_standard([(r.estimate[0] - truth) / r.uncertainty[0] for r in results])
    assert_rate_at_least([r.region.contains([truth]) for r in results], 0.95)
    alarms = [any(not jitter or "scatter" not in w for w in r.warnings) for r in results]
    assert_rate_at_most(alarms, WARNED)


@pytest.mark.slow
def test_a_long_scan_agrees_with_least_squares(problem):
    table = transmon(9, rows=10_000, shots=20)
    table["ones"] = generator(9).binomial(20, fringe(TRUTH, table.delay_us))
    result, (estimate, error, _) = ml.analyse(problem, table), fitted(table)
    assert result.estimate[0] == pytest.approx(estimate, abs=0.4 * error)
    assert result.uncertainty[0] == pytest.approx(error, rel=0.15)
