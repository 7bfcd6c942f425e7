"""What a lab kept apart stays apart and keeps its name; and what a scan holds beyond its model."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import generator, starter
from pooling import assert_near
from scipy.stats import binom, norm

import metroloop as ml
from metroloop.files.reading import parse_settings
from metroloop.files.scans import Sweepable, read_scan
from metroloop.reporting.chip.wording import summary_of

MICROS = np.linspace(2, 150, 10)


def quantiles(count, seed=1):
    """Evenly spaced, in a random order: noise with no outlier and no excess scatter."""
    return generator(seed).permutation((np.arange(count) + 0.5) / count)


def counted(chances, shots=500, seed=1):
    return {"ones": binom.ppf(quantiles(len(chances), seed), shots, chances), "shots": shots}


def noisy(values, size):
    return values + size * norm.ppf(quantiles(len(values)))


def decays(column, lifetimes):
    """`lifetimes` are in µs, by the column's value. Each group has noise of its own."""
    parts = [
        pd.DataFrame({column: value, "time_us": MICROS} | counted(np.exp(-MICROS / life), seed=n))
        for n, (value, life) in enumerate(lifetimes.items(), 1)
    ]
    return pd.concat(parts, ignore_index=True)


def problem(name="t1", **changes):
    return starter(name, run__particles=1500, **changes)


def read(table):
    return read_scan(table, channel_kind="t1", sweepable=Sweepable(times=[1e-5, 5e-4]))


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ("q0 q0 q1 q1 Q1", {0: "q0", 1: "q1"}),
        ("q0 q1 Total", {0: "q0", 1: "q1"}),
        ("q3 q3 3 q07", {3: "q3", 7: "q07"}),
        ("q0 q1 spare ref1", {0: "q0", 1: "q1", 2: "ref1", 3: "spare"}),
        ("A4 A4 A5 A5 A5 A5?", {4: "A4", 5: "A5", 6: "A5?"}),
        ("qB1 qA2 qA1", {0: "qA1", 1: "qA2", 2: "qB1"}),
    ],
)
def test_an_odd_label_renumbers_no_other(labels, names):
    assert read({"qubit": labels.split(), "time_us": 1, "ones": 1, "shots": 2}).names == names


@pytest.mark.parametrize(
    ("columns", "splits"),
    [
        ({"comment": ["door opened"] + [""] * 19}, []),
        ({"hour": np.repeat([9, 10], 10)}, ["hour"]),
        ({"target": ["a"] * 13 + ["b"] * 7, "flux": [0.1, 0.2] * 10}, ["target", "flux"]),
        ({"gap": np.tile(3 * MICROS, 2), "kelvin": generator(0).random(20), "fridge": "cold"}, []),
        ({"qubit": np.repeat([0, 1], 10), "line": np.repeat([4e9, 5e9], 10)}, []),
    ],
)
def test_which_columns_split_the_rows(columns, splits):
    table = {"time_us": np.tile(MICROS, 2), "ones": 1, "shots": 2} | columns
    assert [split.name for split in read(table).splits] == splits


@pytest.mark.parametrize("odd", [50, 20])
def test_pooled_groups_are_named_and_are_a_doubt_if_they_disagree(odd):
    result = ml.analyse(problem(), decays("flux", dict.fromkeys(range(9), 50) | {4: odd}))
    assert result.doubtful == (odd != 50)
    assert "--by flux" in result.warnings[0]
    assert ("flux = 4 gives" in result.warnings[0]) == result.doubtful
    assert not any("outlier" in warning for warning in result.warnings)


def test_each_value_apart_keeps_its_text_in_every_output():
    lifetimes = {"0.10": 80, "-0.05": 20, "1e-2": 40}
    decays("flux", lifetimes).to_csv("scan.csv", index=False)
    result = ml.analyse(problem(run__imperfections="none"), "scan.csv", by="Flux", out="run")
    assert [target.name for target in result.targets] == ["-0.05", "1e-2", "0.10"]
    for target in result.targets:
        assert_near(target, 1e-6 * lifetimes[target.name], max_error=5e-6)
    assert ml.resume("run") == result
    (panel,) = ml.figures("run")["targets"].axes
    assert (panel.get_xlabel(), [*panel.lines[0].get_xdata()]) == ("flux", [-0.05, 0.01, 0.1])
    with pytest.raises(ml.InputError, match="values of `flux`"):
        ml.resume("run", rounds=40)
    with pytest.raises(ml.InputError, match=r"no column or axis 'bias'.*flux"):
        ml.analyse(problem(), "scan.csv", by="bias")


def test_names_outlast_a_resume_and_dead_qubits_stay_out_of_the_median():
    table = decays("qubit", {"A1": 20, "A2": 20, "B1": 20, "<b>": 20, "C2": 20})
    table.loc[table.qubit == "B1", "ones"] = np.nan
    table.loc[table.qubit.isin(["<b>", "C2"]), "ones"] = 250
    chosen = problem(device__kind="ideal")
    result = ml.analyse(chosen, table, out="run")
    names = ["<b>", "A1", "A2", "B1", "C2"]
    assert [(t.name, t.doubtful) for t in result.targets] == [(n, n[0] != "A") for n in names]
    assert "qubit B1: it has no data" in " ".join(result.warnings)
    summary = dict(summary_of(result, chosen))
    assert float(summary["t1"].split()[1]) == pytest.approx(20, rel=0.1)
    page = ml.report("run").read_text(encoding="utf-8")
    assert "Qubit A2" in page
    assert "<b>" not in page
    assert [target.name for target in ml.resume("run", rounds=41).targets] == names
    ml.export("run")
    with Path("run/targets.csv").open(encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)] == names
    anew = ml.load_run("run").reanalyse(ml.LogUniform(low=1e-6, high=1e-3))
    assert anew.of_target("A2").result.target == [2]


@pytest.mark.slow
def test_a_frequency_in_an_amplitude_scan_is_offered_to_the_model():
    amplitude, offset = (a.ravel() for a in np.meshgrid(np.linspace(0.1, 1, 12), [-12e6, 0, 9e6]))
    rate = np.hypot(30e6 * amplitude, offset - 2e6)
    chances = (30e6 * amplitude / rate * np.sin(np.pi * 40e-9 * rate)) ** 2
    table = {"amplitude": amplitude, "freq (GHz)": 5 + offset / 1e9} | counted(
        0.02 + 0.95 * chances
    )
    pooled = ml.analyse(problem("amplitude"), table)
    assert pooled.doubtful
    result = ml.analyse(problem("amplitude").changed(parse_settings(pooled.suggestions)), table)
    assert_near(result, 30e6, max_error=0.5e6)
    assert result.nuisance["line"]["estimate"][0] == pytest.approx(5.002e9, abs=0.5e6)
    with pytest.raises(ml.InputError, match="no effect unless"):
        problem("amplitude", knobs__frequency={"low": 4e9, "high": 5e9, "step": 1e6})


@pytest.mark.parametrize(("turn", "start"), [(2 * np.pi, -np.pi), (360, -180), (360, 0)])
def test_a_phase_that_wraps_is_unwrapped(turn, start):
    micros = np.linspace(0, 200, 30)
    phases = start + turn * noisy(0.2 * np.exp(-micros / 40) - 0.05, 0.003)
    scan = read({"time_us": micros, "signal": (phases - start) % turn + start})
    assert np.diff([row.reading.value for row in scan]) == pytest.approx(np.diff(phases))
    assert "unwrapped" in scan.notes[0]
    swinging = start + turn * (0.5 + 0.49 * np.cos(micros / 10))
    assert not read({"time_us": micros, "signal": swinging}).notes


@pytest.mark.parametrize("folds", [True, False])
def test_a_magnitude_that_may_have_folded_gives_both_readings(folds):
    amplitudes = np.linspace(0, 1, 50)
    chances = np.sin(np.pi * 40e-9 * 32e6 * amplitudes) ** 2
    signal = noisy(abs(0.3j + (2 * chances - 1 if folds else chances + 0.5)), 0.01)
    result = ml.analyse(problem("amplitude"), {"amplitude": amplitudes, "signal": signal})
    assert any("I and Q" in warning for warning in result.warnings) == folds
    assert result.doubtful == folds
    if folds:
        found = [each["estimate"][0] for each in result.solutions]
        assert found == pytest.approx([32e6, 64e6], rel=0.02)


def test_neighbouring_rows_are_a_feature_and_no_outliers():
    micros = np.linspace(2, 158, 40)
    chances = np.exp(-micros / 50) + 0.25 * (abs(micros - 62) < 5)
    result = ml.analyse(problem(), {"time_us": micros} | counted(chances))
    assert "3 rows with the time from 58.0 µs to 66.0 µs" in result.warnings[0]
    assert not any("outlier" in warning for warning in result.warnings)
    assert result.doubtful


def spectrum(lines, slope=0.0):
    """`lines` are the heights, by the frequency in MHz above 2.8 GHz."""
    at = np.linspace(35, 105, 141)
    values = 1 + slope * at - sum(h / (1 + ((at - f) / 1.2) ** 2) for f, h in lines.items())
    return {"frequency": 2.8e9 + 1e6 * at, "signal": noisy(values, 0.003)}


@pytest.mark.parametrize("lines", [{70: 0.1}, {68: 0.1, 72: 0.09}, {45: 0.1, 70: 0.04, 95: 0.06}])
def test_every_line_is_named_and_several_are_a_doubt(lines):
    result = ml.analyse(problem("odmr"), spectrum(lines))
    assert result.doubtful == (len(lines) > 1)
    for line, (at, height) in zip(result.lines, lines.items(), strict=True):
        assert line["frequency"] == pytest.approx(2.8e9 + 1e6 * at, abs=5 * line["uncertainty"])
        assert line["uncertainty"] < 0.2e6
        assert line["height"] == pytest.approx(height, rel=0.2)


def test_a_prior_that_holds_one_line_chooses_it():
    result = ml.analyse(problem("odmr", prior__low=2.865e9), spectrum({45: 0.15, 80: 0.08}))
    assert_near(result, 2.88e9, max_error=0.2e6)
    assert len(result.lines) == 2
    assert "The prior holds only" in result.warnings[0]


def test_a_slope_is_no_line():
    result = ml.analyse(problem("odmr"), spectrum({}, slope=1e-3))
    assert (result.lines, result.doubtful) == ([], True)
