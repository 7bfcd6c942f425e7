"""[target.N]: the keys in which one target of a chip differs from the others."""

from pathlib import Path

import numpy as np
import pytest
from chips import played
from harness import SEED_SHIFT, generator
from pooling import assert_near

import metroloop as ml

LINES = {0: 4.9973e9, 3: 5.2041e9, 4: 5.0022e9}
FILE = f"""
[channel]
kind = "line"
width = 2e6
depth = 0.5
[knobs]
frequency = {{ low = 4.99e9, high = 5.01e9, step = 1e4 }}
[prior]
kind = "uniform"
low = 4.99e9
high = 5.01e9
[cost]
kind = "mse"
[strategy]
prepare = "none"
measure = "none"
[run]
targets = [0, 3, 4]
rounds = 2
circuits = 12
shots = 1500
particles = 800
seed = {1 + SEED_SHIFT}
[device]
kind = "ideal"
qubits = 5
truth = {[*LINES.values()]}
[target.3]
prior = {{ low = 5.19e9, high = 5.21e9 }}
knobs = {{ frequency = {{ low = 5.19e9, high = 5.21e9 }} }}
channel = {{ width = 3e6 }}
"""


def lines(changes=None, text=FILE):
    Path("lines.toml").write_text(text)
    return ml.load_problem("lines.toml", changes)


def frequencies(jobs, qubit):
    return sorted(job.knobs["frequency"] for job in jobs if job.target == (qubit,))


def test_each_target_is_designed_simulated_and_resumed_with_its_own_keys():
    problem = lines()
    device = ml.open_device(problem)
    with ml.Controller(problem, capabilities=device.capabilities(), out="run") as controller:
        first = controller.suggest_batch()
        for job in first:
            controller.ingest(job, device.run(job))
    assert frequencies(first, 0) == frequencies(first, 4)
    assert min(frequencies(first, 3)) >= 5.19e9
    assert np.allclose(np.array(frequencies(first, 3)) % 1e4, 0), "the common step is inherited"

    result = ml.resume("run")
    for target, line in zip(result.targets, LINES.values(), strict=True):
        assert_near(target, line, max_error=3e5)
    stored = ml.load_run("run", problem=problem)
    assert stored.problem == problem
    assert stored.of_target(3).problem.channel.width == 3e6
    assert [*stored.of_target(3).records()][-1].estimate == result.targets[1].estimate
    with pytest.raises(ml.InputError, match=r"\[target\] differs"):
        ml.load_run("run", problem=problem.changed({"target.3.channel.width": 1e6}))


def test_targets_that_differ_only_in_their_priors_do_not_share_a_first_design():
    problem = lines(
        {"run.rounds": 1, "target.4.prior.low": 5.002e9, "target.4.prior.high": 5.003e9}
    )
    _, (jobs,) = played(problem, ml.open_device(problem))
    assert frequencies(jobs, 0) != frequencies(jobs, 4)
    assert abs(np.median(frequencies(jobs, 4)) - 5.0025e9) < 2e6


def test_a_scan_is_analysed_with_each_qubits_own_keys():
    table = {"qubit": [], "frequency": [], "ones": []}
    for qubit, width in ((0, 2e6), (3, 3e6)):
        swept = round(LINES[qubit], -8) + np.linspace(-9e6, 9e6, 19)
        chances = 0.5 / (1 + (2 * (swept - LINES[qubit]) / width) ** 2)
        table["qubit"] += [qubit] * 19
        table["frequency"] += swept.tolist()
        table["ones"] += generator(qubit).binomial(500, chances).tolist()
    table["shots"] = [500] * 38
    problem = lines({"run.targets": None, "device.truth": None})
    result = ml.analyse(problem, table, prepare="none", measure="none")
    assert_near(result.targets[0], LINES[0], max_error=1e5)
    assert_near(result.targets[1], LINES[3], max_error=1e5)
    last = {key: values[19:] for key, values in table.items()}
    assert_near(ml.analyse(problem, last, prepare="none", measure="none"), LINES[3], max_error=1e5)


def test_a_pair_in_a_file_on_the_command_line_and_in_python():
    text = (
        ml.template("cz")
        + '\n[target."2, 1"]\nprior = { kind = "gaussian", mean = 0.1, std = 0.01 }\n'
    )
    problem = lines({"run.targets": [[0, 3], [1, 2]], 'target."2,1".prior.std': 0.02}, text)
    own = ml.Gaussian(mean=0.1, std=0.02)
    assert problem.of_target((1, 2)).prior == own
    assert problem.of_target((0, 3)).prior == problem.prior
    assert problem.changed({"target": {(1, 2): {"prior": own}}}).of_target((1, 2)).prior == own


def test_a_targets_own_file_and_nuisance_are_stored():
    Path("own.csv").write_text("line\n" + "\n".join(map(str, np.linspace(5.0e9, 5.005e9, 50))))
    changes = {
        "target.4.prior": {"kind": "samples", "file": "own.csv"},
        "target.4.nuisance.depth": {"kind": "uniform", "low": 0.3, "high": 0.7},
        "run.rounds": 1,
    }
    problem = lines(changes)
    result, _ = played(problem, ml.open_device(problem), out="run")
    Path("own.csv").unlink()
    assert [[*target.nuisance] for target in result.targets] == [[], [], ["depth"]]
    assert ml.load_run("run").result == result


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"target.7.prior.low": 4.9e9}, "target.7: it is not among run.targets"),
        ({"target.3.prior.low": 6e9}, "target.3.prior: expected low < high"),
        ({"target.3.prior.lwo": 6e9}, "target.3.prior.lwo: unknown key.*low"),
        ({"target.3.cost.kind": "mse"}, "target.3.cost: a target cannot have its own"),
        ({"target.3.prior": 5}, "target.3.prior: expected a table"),
        ({"target.3.knobs.frequncy": [1]}, "target.3.knobs.frequncy: unknown key"),
        ({"target.3.nuisance.depth.low": 0}, "target.3.nuisance.depth.kind: this key is required"),
        ({"target.1,2,3.prior.low": 0}, "expected a qubit or a pair"),
        ({"target.0.channel": {"kind": "rabi", "time": 1e-7}}, "target.0"),
    ],
)
def test_keys_that_do_not_fit(changes, words):
    with pytest.raises(ml.InputError, match=words):
        lines(changes)


def test_keys_for_a_target_that_the_run_does_not_have():
    with pytest.raises(ml.InputError, match=r"target.3: it is not among run.targets"):
        ml.Controller(lines({"run.targets": None, "device.truth": None}))
    problem = lines({"run.targets": "all", "device.truth": None, "device.qubits": 2})
    with pytest.raises(ml.InputError, match=r"target.3: it is not among run.targets"):
        ml.Controller(problem, capabilities=ml.Capabilities(qubits=2))
