"""People read values with SI prefixes, and programs get them in base units."""

import base64
import re
import shutil

import numpy as np
import pytest
from chips import chip
from harness import drive, starter

import metroloop as ml
from metroloop.cli.online import progress_line
from metroloop.compiler.quantities import quantity, with_error
from metroloop.reporting.history import RunHistory
from metroloop.reporting.run_figures import run_figures
from metroloop.reporting.units import Scale
from metroloop.reporting.wording import run_summary


def plot_in(cell):
    return base64.b64decode(re.search('base64,([^"]+)', cell)[1]).decode()


def drawn(panel, name):
    return next(line for line in panel.lines if line.get_label() == name).get_xydata()


def test_a_value_without_an_error_bar_has_a_prefix():
    assert quantity(0.0125, "s") == "12.5 ms"
    assert quantity(0.99999, "s") == "1 s"
    assert quantity(7200, "s") == "7200 s"
    assert quantity(0, "s") == "0 s"
    assert quantity(-2.5e6, "Hz") == "-2.5 MHz"
    assert quantity(0.001, "") == "0.001"


@pytest.mark.parametrize(
    ("unit", "values", "words", "shown"),
    [
        ("s", [150e-6, 220e-6], ("x", "µs"), [150, 220]),
        ("Hz", [5.1e9 - 2e3, 5.1e9 + 3e3], ("x − 5.1 GHz", "kHz"), [-2, 3]),
        ("Hz", [-5.1e9 - 2e3, -5.1e9 + 3e3], ("x + 5.1 GHz", "kHz"), [-2, 3]),
        ("Hz", [5.1e9, 5.1e9], ("x", "GHz"), [5.1, 5.1]),
        ("rad", [1.0001, 1.0002], ("x", "rad"), [1.0001, 1.0002]),
    ],
)
def test_an_axis_gets_a_prefix_and_a_narrow_one_an_origin(unit, values, words, shown):
    scale = Scale.of("x", unit, values)
    assert (scale.name, scale.unit) == words
    assert np.allclose(scale(values), shown)


def test_the_progress_line():
    progress = ml.Progress(3, 10, [183.2e-6], [36.4e-6], uses=300)
    assert progress_line(progress, starter("t1")) == "round 3/10, 300 uses  θ = 183 ± 36 µs"


def test_a_lifetime_in_the_summary_the_plots_and_a_notebook():
    channel = ml.T1(time=[50e-6, 100e-6])
    problem = ml.Problem(
        channel,
        ml.Uniform(low=20e-6, high=400e-6),
        ml.MSE(),
        run=ml.RunSettings(shots=20, duration=0.03, particles=300),
        device=ml.IdealDevice(truth=100e-6),
    )
    result = ml.run(problem, out="run")
    assert 20e-6 < result.to_data()["estimate"][0] < 400e-6
    assert dict(run_summary(result, problem))["Spent"].endswith(
        f", {1e3 * result.duration:.4g} ms of 30 ms"
    )
    figures = run_figures(RunHistory.of(ml.load_run("run"), quick=True))
    estimate, posterior = figures["estimate"].axes[0], figures["posterior"].axes[0]
    assert estimate.get_ylabel() == posterior.get_xlabel() == "t1 (µs)"
    assert drawn(estimate, "estimate")[-1, 1] == pytest.approx(1e6 * result.estimate[0])
    assert drawn(posterior, "truth")[0, 0] == pytest.approx(100)
    cell = result._repr_html_()
    assert with_error(result.estimate[0], result.uncertainty[0], "s") in cell
    assert "t1 (µs)" in plot_in(cell)
    assert re.search(r">(50|100) µs<", ml.solve(problem, bound=False)._repr_html_())
    shutil.rmtree("run")
    assert with_error(result.estimate[0], result.uncertainty[0], "s") in result._repr_html_()


def test_a_tracked_frequency_and_its_correction_share_one_scale():
    result = drive(starter("track", run__rounds=40, run__particles=300), out="run")
    panel = run_figures(RunHistory.of(ml.load_run("run"), quick=True))["tracking"].axes[0]
    size = {"detuning (Hz)": 1, "detuning (kHz)": 1e3}[panel.get_ylabel()]
    assert size * drawn(panel, "estimate")[-1, 1] == pytest.approx(result.estimate[0])
    last = [*ml.load_run("run").records()][-1].job
    assert size * drawn(panel, "correction")[-1, 1] == pytest.approx(-last.knobs["shift"])


def test_a_chips_cell_says_whose_values_it_shows():
    result = ml.run(chip(2), out="run")
    assert "those of qubit 0" in result._repr_html_()
    cell = ml.load_run("run")._repr_html_()
    assert "qubit 1" in cell
    assert re.search(r"t1 \([µm]s\)", plot_in(cell))
