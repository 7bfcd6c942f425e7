"""The manual's code and the examples run, and its lists are complete."""

import doctest
import inspect
import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from harness import ROOT, drive, seeded, starter
from pooling import assert_near

import metroloop as ml
from metroloop.cli.main import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def metroloop(line):
    line, _, target = line.partition(" > ")
    result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    if target:
        Path(target).write_text(result.stdout)
    return result.stdout


def test_the_tutorial():
    printed = [metroloop(line) for line in "".join(blocks("tutorial.md", "sh")).splitlines()]
    assert "Best on aer: greedy" in "".join(printed)
    assert ml.load_run("first").result.shots == 10_000
    assert Path("first/report.html").exists()


def test_the_lab_page():
    for name in ("lab.toml", "lab_adapter.py"):
        metroloop(f"metroloop init {name} > {name}")
    check, run = (metroloop(block.strip()) for block in blocks("lab.md", "sh"))
    assert check.count(" ok ") == 5
    assert "20 shots" in run
    assert ml.Job.from_data(json.loads(blocks("wire.md", "json")[0])).bits == 2


def test_the_data_page():
    _, _, first, _, later = map(metroloop, "".join(blocks("data.md", "sh")).splitlines())
    assert re.search(r"detuning +411\.\d\d ± 0\.6\d kHz", first)
    assert "60 (30000 shots)" in later
    assert "line 19" in ml.load_run("scan").result.warnings[0]
    names = {}
    exec("\n".join(blocks("data.md", "python")), names)
    assert (names["result"].rounds, names["result"].shots) == (3, 604)


def test_the_knobs_page():
    _, line, _, _ = map(metroloop, "".join(blocks("knobs.md", "sh")).splitlines())
    assert re.search(r"line +5\.017[23]\d+ GHz", line)
    assert_near(ml.load_run("drag").result, 0.37, max_error=0.003)


def test_the_chip_page():
    for line in "".join(blocks("chip.md", "sh")).splitlines():
        metroloop(line + " --set device.qubits=5" * line.startswith("metroloop run"))
    exec("\n".join(blocks("chip.md", "python")), names := {})
    found = [each.estimate[0] for each in ml.load_run("chip").result.targets if not each.warnings]
    assert set(found) <= {qubit.t1 for qubit in names["target"].qubit_properties}
    assert [each["t1"] for each in json.loads(Path("settings.json").read_text()).values()] == found


@pytest.mark.slow
def test_the_ensembles_page():
    _, solved, _, compared, *_ = map(metroloop, "".join(blocks("ensembles.md", "sh")).splitlines())
    assert re.search(r"Gain +\d+\.\d+ dB", solved)
    assert "Gain over the coherent state" in compared
    exec("\n".join(blocks("ensembles.md", "python")), names := {})
    assert names["best"].score == pytest.approx(0.8446977)


def test_the_python_page():
    names = {}
    exec("\n".join(blocks("python.md", "python")), names)
    assert names["result"].rounds == len(names["counts"]) == 30


def test_every_public_name_is_in_the_manual_and_its_examples_hold():
    page, runner = (ROOT / "docs/python.md").read_text(), doctest.DocTestRunner()
    assert [name for name in ml.__all__ if not re.search(rf"\b{name}\b", page)] == []
    for name in ml.__all__:
        assert getattr(ml, name).__doc__
        for example in doctest.DocTestFinder(recurse=False).find(getattr(ml, name), name, globs={}):
            runner.run(example)
    assert runner.tries > 5
    assert runner.failures == 0


def test_the_manuals_own_channel_is_amplitude_damping():
    exec(blocks("problem-file.md", "python")[0], names := {})
    own = ml.PythonChannel(model=names["damping"]).choi(0.3)
    assert own == pytest.approx(ml.Phase(damping=0.3).choi(0))


def test_every_key_is_in_the_manual():
    page = (ROOT / "docs/problem-file.md").read_text()
    sections = [getattr(ml, name) for name in ml.__all__ if hasattr(getattr(ml, name), "section")]
    keys = {
        key for s in sections if s is not ml.PluginDevice for key in inspect.signature(s).parameters
    }
    assert {key for key in keys if f"`{key}" not in page} == {"content"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", ["qutrit", "lindblad"])
def test_examples_of_ones_own_channel(name):
    example = ROOT / f"examples/{name}.toml"
    problem = ml.load_problem(example) if example.exists() else starter(name)
    result = drive(seeded(problem).changed({"run.rounds": 40}))
    assert_near(result, problem.device.truth, max_error=0.25)


def test_the_su2_study_at_a_small_size(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--uses=2", "--solved=2", "--trajectories=100"])
    runpy.run_path(ROOT / "examples/paper/su2_by_uses.py")
    assert "0.654508" in capsys.readouterr().out
    assert Path("results/su2/su2.png").exists()


@pytest.mark.slow
def test_the_other_studies_at_a_small_size(monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    for name in ("thermometry", "noisy_su2"):
        command = Path(f"examples/paper/{name}.toml").read_text().splitlines()[0]
        metroloop(re.sub(r":\d+ ", ":2 ", command.removeprefix("# ")))
    monkeypatch.setattr(sys, "argv", ["", "--points=2"])
    runpy.run_path("examples/paper/noisy_phase.py")
    assert len(list(Path("results").rglob("comparison.png"))) == 4
