import csv
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from chips import LINE, Lifetimes, chip, played
from harness import PATIENCE, cli, drive, generator, seeded, start, starter, wait_until
from pooling import ENOUGH, assert_standard, sigmas

import metroloop as ml
from metroloop.compiler.quantities import with_error
from metroloop.reporting.history import RunHistory
from metroloop.reporting.run_figures import run_figures

NAME = "<script>alert(1)</script> $x^"


def unfinished_run():
    channel = ml.Lindblad(parameters=NAME, hamiltonian={"Z": NAME})
    run = ml.RunSettings(rounds=50, particles=100)
    problem = ml.Problem(channel, ml.Uniform(low=0, high=1), ml.MSE(), run=run)
    controller, device = ml.Controller(problem, out="run"), ml.open_device(problem)
    for _ in range(12):
        job = controller.suggest()
        controller.ingest(job, device.run(job))
    return controller


def test_export_holds_the_rounds_and_the_posterior():
    result = drive(starter("su2", run__rounds=12, run__shots=5, run__particles=500), out="run")
    assert len(cli("export", "run", "--json")["paths"]) == 4
    rows = list(csv.DictReader(Path("run/rounds.csv").read_text().splitlines()))
    assert [sum(json.loads(row["counts"]).values()) for row in rows] == [5] * 12
    rounds, posterior = np.load("run/rounds.npz"), np.load("run/posterior.npz")
    assert rounds["estimate"][-1].tolist() == result.estimate
    assert rounds["counts"][:, 2].sum() == 60
    assert float(rows[-1]["estimate_theta_z"]) == result.estimate[2]
    points, weights = ml.Samples(file="run/posterior.csv").quadrature(0)
    assert np.array_equal(points, posterior["points"])
    assert np.allclose(weights, posterior["weights"])


def test_figures_have_labelled_axes_with_units():
    drive(starter("ramsey", run__rounds=10, run__particles=300), out="run")
    figures = ml.figures("run")
    for figure in figures.values():
        assert any(a.get_xlabel() for a in figure.axes)
        assert figure.axes[0].get_ylabel()
    assert figures["estimate"].axes[0].get_ylabel() == "detuning (kHz)"
    assert figures["error"].axes[0].get_ylabel() == "mean squared error (Hz²)"


def residuals(figure):
    """(pools, 2): each one's prediction, and its residual in standard deviations."""
    return np.array(figure.axes[1].collections[0].get_offsets())


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("su2", {"run__shots": 5}),
        ("gate", {}),
        ("ramsey", {"run__shots": 20, "run__drift": 100, "device__drift": 100}),
        ("ramsey", {"run__shots": 20_000, "device__photons": [0.03, 0.02]}),
    ],
)
def test_a_sound_runs_residuals_are_shot_noise(name, changes):
    problem, points = starter(name, run__rounds=60, run__particles=1000, **changes), []
    while len(points) < ENOUGH:
        folder = f"run-{len(points)}"
        drive(seeded(problem, len(points)), out=folder)
        figures = run_figures(RunHistory.of(ml.load_run(folder), quick=True))
        assert next(iter(figures)) == ("tracking" if problem.drifts else "data")
        assert len(residuals(figures["data"])) > 10
        points += residuals(figures["data"]).tolist()
    predicted, scores = np.transpose(points)
    assert_standard(scores)
    assert abs(np.corrcoef(predicted, scores)[0, 1]) < sigmas() / len(scores) ** 0.5


def test_lost_contrast_shows_in_the_residuals():
    problem = starter("gate", run__rounds=60, run__particles=1000)
    drive(problem, {"channel.depolarizing": 0.01}, out="run")
    predicted, scores = residuals(
        run_figures(RunHistory.of(ml.load_run("run"), quick=True))["data"]
    ).T
    sharp = abs(predicted - 0.5) > 0.35
    assert sharp.sum() > 2
    assert np.mean((scores * np.sign(0.5 - predicted))[sharp]) > 3


def test_soft_readings_are_drawn_as_the_bits_behind_them():
    problem, rng = starter("t1", run__shots=200, run__particles=300), generator(0)
    device = ml.open_device(problem)
    with ml.Controller(problem, out="run") as controller:
        for _ in range(30):
            counts = (job := controller.suggest()).count(device.run(job))
            volts = rng.normal(np.repeat([*counts], [*counts.values()]), 0.5)[:, None, None]
            controller.ingest(job, ml.Soft(np.exp(-2 * (volts - [0, 1]) ** 2)))
    scores = residuals(run_figures(RunHistory.of(ml.load_run("run"), quick=True))["data"])[:, 1]
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4


@pytest.mark.parametrize(
    ("name", "budget", "setting"),
    [("gate", {"run__uses": 40_000}, "repeats"), ("t1", {"run__duration": 0.03}, "time (µs)")],
)
def test_what_was_chosen_and_what_was_spent(name, budget, setting):
    result = drive(starter(name, run__particles=300, **budget), out="run")
    figures, jobs = ml.figures("run"), [record.job for record in ml.load_run("run").records()]
    (panel,), is_gate = figures["settings"].axes, name == "gate"
    chosen = [job.circuit.uses if is_gate else 1e6 * job.time for job in jobs]
    assert panel.get_ylabel() == setting
    assert np.allclose(panel.lines[0].get_ydata(), chosen)
    lines = {line.get_label(): np.log(line.get_xydata()) for line in figures["spent"].axes[0].lines}
    spent = "N: uses so far" if is_gate else "N: duration so far (ms)"
    assert figures["spent"].axes[0].get_xlabel() == spent
    end = np.log([result.uses if is_gate else 1e3 * result.duration, result.expected_score])
    assert all(np.allclose(line[-1], end) for line in lines.values())
    slopes = [np.polyfit(*lines[law].T, 1)[0] for law in ("1 / N", "1 / N²")]
    assert np.allclose(slopes, [-1, -2])


def test_a_run_with_no_rounds_has_a_page_and_tables():
    ml.Controller(starter("su2"), out="run").close()
    assert "0 of 300" in ml.report("run").read_text()
    assert len(ml.export("run")) == 4


def test_numbers_are_rounded_to_their_error():
    assert with_error(5e9 + 1234.5, 432.1) == "5000001230 ± 430"
    assert with_error(183.2e-6, 36.4e-6, "s") == "183 ± 36 µs"
    assert with_error(5e9 + 1234.5, 432.1, "Hz") == "5.00000123 GHz ± 430 Hz"
    assert with_error(-3.0, 4321.0, "Hz") == "0.0 ± 4.3 kHz"
    assert with_error(0.123456, 0.00456) == "0.1235 ± 0.0046"
    assert with_error(1.2345e-9, 2e-12) == "1.2345e-09 ± 2.0e-12"


@pytest.fixture
def page():
    """A tab of a real browser, which must end with no complaint and no use of the network."""
    from playwright.sync_api import sync_playwright

    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser_path := next(filter(None, map(shutil.which, names)), None)):
        give_up = pytest.fail if os.environ.get("METROLOOP_TEST_NEEDS_BROWSER") else pytest.skip
        give_up("no Chromium or Chrome is on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, timeout=1000 * PATIENCE)
        page, requests, complaints = browser.new_page(), [], []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        yield page
        browser.close()
    assert all(url.startswith(("file:", "data:")) for url in requests)
    assert not complaints


def test_pages_in_a_real_browser(page):
    with unfinished_run():
        run_page = Path(cli("report", "run", "--json")["path"])
    ml.export(ml.compare(starter("phase"), strategies=["greedy", "parallel"], workers=1), out="c")
    for path, pictures, words in [
        (run_page, len(ml.figures("run")), [NAME, "12 of 50, not finished", "sense", "qiskit"]),
        (ml.report("c"), 1, ["0.8535534", "Best on aer: greedy"]),
    ]:
        page.goto(path.absolute().as_uri())
        widths = [image.evaluate("e => e.naturalWidth") for image in page.locator("img").all()]
        assert len(widths) == pictures
        assert min(widths) > 300
        text = page.inner_text("body").lower()
        assert [word for word in words if word.lower() not in text] == []
        assert page.locator("script").count() == 0


def test_a_chips_map_leads_to_each_qubit_in_a_real_browser(page):
    lifetimes = [20e-6, 80e-6, 300e-6, 80e-6]
    device = Lifetimes(lifetimes, faults={3: lambda chance: 0.5}, coupling=LINE[:3])
    result, _ = played(chip(4), device, out="run")
    page.goto(ml.report("run").absolute().as_uri())
    assert page.locator("svg a").count() == 4
    page.locator("svg a").nth(2).click()
    section = page.locator(":target")
    assert page.url.endswith("#qubit-2")
    target = result.targets[2]
    assert with_error(target.estimate[0], target.uncertainty[0], "s") in section.inner_text()
    assert section.locator("img").first.evaluate("e => e.naturalWidth") > 300
    assert "Warning: qubit 3" in page.inner_text("body")


def test_a_chip_is_exported_with_a_row_for_each_qubit():
    result = ml.run(chip(3), out="run")
    ml.export("run")
    with Path("run/targets.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["qubit"] for row in rows] == ["0", "1", "2"]
    assert [float(row["estimate_t1"]) for row in rows] == [
        each.estimate[0] for each in result.targets
    ]


def test_an_open_page_follows_a_run_from_before_its_start_to_its_end(page):
    problem, path = starter("phase", run__rounds=6, run__particles=200), Path("run/report.html")

    def shows(words):
        page.get_by_text(words).wait_for()

    def on_round(job, *_):
        if job.round in (2, 4):
            shows(f"{job.round} of 6, not finished")

    with start("report", "run", "--watch", "--json") as watcher:
        try:
            wait_until(path.exists)
            page.goto(path.absolute().as_uri())
            shows("No run has started")
            drive(problem, out="run", watch=on_round)
            assert json.loads(watcher.communicate(timeout=PATIENCE)[0]) == {"path": str(path)}
        finally:
            watcher.kill()
    shows("6 (6 shots")
    assert page.locator(".live, script").count() == 0
    assert page.locator("img").count() == len(ml.figures("run"))


def test_a_stopped_watcher_leaves_a_page_at_rest():
    with start("report", "run", "--watch") as watcher:
        try:
            # On a slow start, Matplotlib first says that it is building its font cache.
            assert any("Watching run" in line for line in watcher.stderr)
            assert "refresh" in Path("run/report.html").read_text()
        finally:
            watcher.terminate()
    assert "refresh" not in Path("run/report.html").read_text()
    with pytest.raises(ml.InputError, match="is a file"):
        ml.report("run/report.html", watch=True)


def test_a_long_circuit_is_drawn_with_its_repeated_block_once():
    problem = starter("phase", strategy__repeats=[5000], run__rounds=1, run__particles=200)
    drive(problem, out="run")
    ((record,), text) = ml.load_run("run").records(), ml.report("run").read_text()
    assert record.job.circuit.uses == 5000
    assert "too long" not in text
    assert re.search("played (5,000|4,999) times", text)
