import csv
import json
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from harness import ROOT, cli, starter
from pooling import sigmas

import metroloop as ml
from metroloop.cli.main import app

GREEDY = [0.5, 0.625, 0.7043, 0.7684, 0.8124]


def agrees(sampled, exact):
    z = np.subtract(sampled.scores, exact) / sampled.errors
    return np.abs(z).max() < sigmas(len(z))


def test_the_exact_greedy_curve():
    """Equally good testers lead to slightly different later rounds, hence the tolerance."""
    starter("su2")
    found = cli("study", "su2.toml", "--exact", "--set", "run.rounds=5", "--json")
    assert found["scores"] == pytest.approx(GREEDY, abs=0.003)
    assert found["errors"] == [0] * 5
    assert found["scores"][:2] == pytest.approx(GREEDY[:2], abs=1e-6)


@pytest.mark.parametrize(("device", "trajectories"), [("ideal", 20_000), ("aer", 600)])
def test_monte_carlo_agrees_and_solves_each_history_once(device, trajectories):
    problem = starter("su2", run__rounds=3, device__kind=device)
    study = ml.study(problem, trajectories=trajectories, workers=1)
    assert agrees(study, GREEDY[:3])
    assert study.solved <= 1 + 4 + 4 * 8
    # After one Bell measurement the fidelity is Beta(3/2, 3/2), of standard deviation 1/4.
    assert study.errors[0] == pytest.approx(0.25 / np.sqrt(trajectories), rel=0.08)


@pytest.mark.parametrize(
    "changes",
    [
        {"run__policy": "fixed", "run__shots": 3},
        {"run__likelihood": "ideal", "device__readout_error": [0.1, 0.2]},
        {"strategy__kind": "sequential", "strategy__copies": 2, "device__two_qubit_error": 0.02},
    ],
)
def test_enumeration_and_sampling_on_aer_agree(changes):
    problem = starter("phase", run__rounds=2, run__particles=1000, **changes)
    assert agrees(
        ml.study(problem, trajectories=500, workers=1), ml.study(problem, workers=1).scores
    )


def test_a_tree_that_is_too_large_points_to_the_other_way():
    for rounds in (12, 300):
        with pytest.raises(ml.InputError, match="--trajectories"):
            ml.study(starter("su2", run__rounds=rounds))
    with pytest.raises(ml.InputError, match="simulated device"):
        ml.study(starter("su2", device__kind="ibm", device__backend="ibm_real"), trajectories=5)


def test_an_interrupted_study_continues_and_workers_do_not_matter():
    problem = starter("phase", run__rounds=8, run__particles=500, device__kind="ideal")

    def interrupt(text):
        if text.startswith("10 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ml.study(problem, trajectories=300, workers=1, progress=interrupt)
    steps = []
    continued = ml.study(problem, trajectories=300, workers=1, progress=steps.append)
    assert next(step for step in steps if "pieces" in step).startswith("11 of")
    assert not list(Path("cache").rglob("*.msgpack"))
    assert continued == ml.study(problem, trajectories=300, workers=2)


def test_a_dask_cluster_gets_the_users_model_and_survives_a_killed_worker():
    from distributed import LocalCluster

    shutil.copytree(ROOT / "examples", "mine")
    changes = {"run.rounds": 5, "run.particles": 200, "device.kind": "ideal"}
    problem = ml.load_problem("mine/qutrit.toml", changes)
    shutil.rmtree("mine")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        victim = psutil.Process(cluster.workers[0].pid)

        def kill(text):
            if text.startswith("3 of"):
                victim.kill()

        found = ml.study(
            problem, trajectories=150, scheduler=cluster.scheduler_address, progress=kill
        )
        assert not victim.is_running() or victim.status() == psutil.STATUS_ZOMBIE
    assert found == ml.study(problem, trajectories=150, workers=1)


def test_noisy_su2_has_a_proven_hierarchy_and_noise_overturns_it(brief_tuning):
    """No claim here is about the tuned circuits, whose whole search takes minutes."""
    starter("noisy-su2")
    words = "compare noisy-su2.toml --set device.two_qubit_error=0.01 --out c --workers 1 --json"
    found = json.loads(CliRunner().invoke(app, words.split(), catch_exceptions=False).stdout)
    fixed, greedy, parallel, sequential, general = found["rows"]
    assert fixed["score"] < greedy["score"] < parallel["score"]
    assert parallel["bound"] < sequential["score"]
    assert sequential["bound"] < general["score"]
    assert general["compiled_score"] is None
    assert "no known circuit" in general["note"]
    for row in (fixed, greedy, parallel, sequential):
        assert row["compiled_score"] == pytest.approx(row["score"], abs=1e-6)
        assert row["noisy_score"] < row["score"] < row["bound"]
    assert [row["strategy"] for row in found["rows"] if row["best"]] == ["greedy"]
    assert json.loads(Path("c/comparison.json").read_text())["rows"] == found["rows"]
    table = list(csv.DictReader(Path("c/comparison.csv").read_text().splitlines()))
    assert [float(row["score"]) for row in table] == [row["score"] for row in found["rows"]]
    assert Path("c/comparison.png").read_bytes()[1:4] == b"PNG"
    assert "<svg" in Path("c/comparison.svg").read_text()


def test_a_sweep_varies_any_key():
    problem = starter("phase")
    by_uses = ml.compare(
        problem, sweep=("strategy.copies", [1, 2, 5]), strategies=["parallel"], workers=1
    )
    assert [row.score for row in by_uses.rows[:2]] == pytest.approx(
        [0.75, np.cos(np.pi / 8) ** 2], abs=1e-6
    )
    assert by_uses.rows[2].score is None
    assert "at most 4" in by_uses.rows[2].note
    sweep = "channel.dephasing", [0, 0.25]
    by_noise = ml.compare(problem, uses=1, sweep=sweep, strategies=["greedy"], workers=1)
    assert [row.score for row in by_noise.rows] == pytest.approx([0.75, 0.625], abs=1e-6)
    with pytest.raises(ml.InputError, match="did you mean 'damping'"):
        ml.compare(problem, sweep=("channel.dampng", [0]))
