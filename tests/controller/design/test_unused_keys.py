"""Each key of [strategy] and [run] is obeyed, or the result says that it was not."""

import numpy as np
import pytest
from harness import drive, starter

import metroloop as ml

SHORT = {"run__rounds": 3, "run__particles": 1000}


def cz(theta):
    return np.diag([1, 1, 1, -np.exp(1j * theta[0])])


def jobs_of(problem):
    jobs = []
    return drive(problem, watch=lambda job, *_: jobs.append(job)), jobs


@pytest.mark.usefixtures("brief_tuning")
@pytest.mark.parametrize("gates", [0, 1])
def test_a_limit_on_gates_holds_for_a_repeated_pair_and_its_tests(gates):
    problem = ml.Problem(
        ml.PythonChannel(model=cz),
        ml.Uniform(low=-0.2, high=0.2),
        ml.MSE(),
        strategy=ml.Strategy(repeats=30, gates=gates, ancillas=0),
        run=ml.RunSettings(rounds=12, shots=100, particles=300),
        device=ml.IdealDevice(truth=0.05),
    )
    result, jobs = jobs_of(problem)
    assert max(job.circuit.two_qubit_gates for job in jobs) <= gates
    assert max(job.circuit.uses for job in jobs) == 30
    assert result.uncertainty[0] < 2 / (30 * 1200**0.5)


def test_no_gates_means_no_ancilla_for_a_repeated_qubit():
    _, jobs = jobs_of(starter("su2", strategy__repeats=8, strategy__gates=0, **SHORT))
    assert {job.circuit.qubits for job in jobs} == {(0,)}


@pytest.mark.parametrize(
    ("name", "changes", "key"),
    [
        ("gate", {"run__policy": "fixed"}, "strategy.repeats"),
        ("ramsey", {"run__policy": "fixed"}, "channel.time"),
        ("phase", {"strategy__gates": 1, "device__kind": "ideal"}, "strategy.gates"),
        ("phase", {"strategy__gates": 1, "strategy__method": "seesaw"}, "strategy.gates"),
        ("phase", {"run__calibration_shots": 9, "device__kind": "ideal"}, "run.calibration_shots"),
        ("gate", {"strategy__per": "time"}, "strategy.per"),
    ],
)
def test_a_key_that_cannot_be_obeyed_is_named(name, changes, key):
    problem = starter(name, **SHORT | {"run__rounds": 1}, **changes)
    assert sum(warning.startswith(key) for warning in drive(problem).warnings) == 1
    studied = ml.study(problem, trajectories=2, workers=1)
    assert sum(warning.startswith(key) for warning in studied.warnings) == 1


def test_a_fixed_run_with_one_number_of_repeats_plays_it():
    result, jobs = jobs_of(starter("gate", run__policy="fixed", strategy__repeats=[8], **SHORT))
    assert {job.circuit.uses for job in jobs} == {8}
    assert not any(warning.startswith("strategy") for warning in result.warnings)


@pytest.mark.parametrize("key", ["repeats", "gates"])
def test_solve_names_the_keys_that_only_circuits_obey(key):
    solution = ml.solve(starter("phase").changed({f"strategy.{key}": 2}), bound=False)
    assert sum(f"strategy.{key}" in warning for warning in solution.warnings) == 1


def test_solve_says_that_it_leaves_out_an_unknown_readout():
    readout = {"kind": "uniform", "low": 0, "high": 0.2}
    solution = ml.solve(starter("phase", nuisance__readout=readout), bound=False)
    assert sum("nuisance.readout" in warning for warning in solution.warnings) == 1


@pytest.mark.parametrize(("kind", "waits"), [("parallel", 1), ("sequential", 2)])
def test_parallel_copies_wait_once_in_the_budget_as_in_the_price(kind, waits):
    keys = {"strategy__kind": kind, "strategy__copies": 2, "strategy__overhead": 0.5}
    keys |= {"strategy__per": "time", "run__duration": 15, "device__kind": "ideal"}
    problem = starter("phase", run__particles=500, **keys)
    result = drive(problem)
    assert problem.strategy.price(1.0) == 0.5 + waits
    assert result.shots == 15 / (0.5 + waits)
    assert result.duration == 15
    assert result.uses == 2 * result.shots
