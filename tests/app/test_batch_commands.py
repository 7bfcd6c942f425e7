"""`compile`, `analyse`, `resume`, `study`, `report` and `export` with rounds of many circuits."""

import csv
from pathlib import Path

import numpy as np
import pytest
from batches import STATED_ROUNDS, batched, history, play_batches
from harness import ROOT, SEED_SHIFT, drive, seeded, starter
from pooling import assert_near
from qiskit import QuantumCircuit, qasm3
from qiskit.quantum_info import Kraus, Operator
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Sampler

import metroloop as ml
from metroloop.files.blank_scan import write_blank_scan
from metroloop.files.scans import read_scan


def read_table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def write_table(path, rows):
    with Path(path).open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def measure(table, problem):
    """Be a lab that has only Qiskit: load each file, put the channel in its slots, and run it."""
    rows, aer = read_table(table), AerSimulator(method="density_matrix")
    for number, row in enumerate(rows):
        time = float(row["time (us)"]) * 1e-6 if "time (us)" in row else None
        channel = Kraus(list(problem.channel.kraus(problem.device.truth, time))).to_instruction()
        circuit = QuantumCircuit(1, 1)
        for item in qasm3.load(table.parent / row["file"]).data:
            operation = channel if item.name == "sense" else item.operation
            circuit.append(operation, [0], [0] * len(item.clbits))
        options = {"shots": int(row["shots"]), "seed_simulator": 10**5 * (number + SEED_SHIFT)}
        row["ones"] = aer.run(circuit, **options).result().get_counts().get("1", 0)
    write_table(table, rows)


@pytest.mark.parametrize("name", ["ramsey", "gate"])
def test_a_first_round_goes_through_qiskit_and_back(name):
    problem = batched(name, run__rounds=1, device__readout_error=0, run__imperfections="none")
    table = ml.compile(problem, out="lab").table
    measure(table, problem)
    result = ml.analyse(problem, table)
    assert result.shots == 4000
    assert_near(result, problem.device.truth, max_error=2 * drive(problem).uncertainty[0])


def test_the_table_holds_the_same_gates_as_the_files():
    turns = [ml.Gate("u", (0,), angles) for angles in ((1, 2, 3), (0, 0.5, 0.25), (3, -9, 7))]
    use = ml.Gate("sense", (0,))
    circuit = ml.Circuit((turns[0], use, turns[1], use, turns[1], use, turns[2]), (0,))
    jobs = [ml.Job("", 1, 1, 9, 1.5e-6, circuit)]
    table = write_blank_scan(jobs, Path(), in_seconds=True, photons=False)
    write_table(table, [row | {"ones": 4} for row in read_table(table)])
    (row,) = read_scan(table, channel_kind="rotation")
    assert (row.time, row.repeats, row.shots) == (1.5e-6, 3, 9)
    for turn, gates in zip(turns, (row.prepare, row.between, row.measure), strict=True):
        product = np.linalg.multi_dot([np.eye(2), *(gate.matrix() for gate in reversed(gates))])
        assert Operator(product).equiv(turn.matrix())


def test_an_echo_between_the_repeats_of_a_scan_undoes_the_phase():
    problem = starter("phase")
    rows = {"prepare": "h", "measure": "h", "repeats": 2, "shots": 100, "ones": 0}
    assert ml.analyse(problem, rows | {"between": "x"}).expected_score == pytest.approx(
        0.5, abs=0.02
    )


def test_a_blank_table_is_written_again_and_a_filled_one_never():
    problem = batched("t1")
    ml.compile(problem, out="lab")
    compiled = ml.compile(problem.changed({"run.circuits": 2}), out="lab")
    assert "prepares for a later one" in compiled.solution.warnings[-1]
    assert len(list(Path("lab/batch").iterdir())) == len(read_table(compiled.table))
    with pytest.raises(ml.InputError, match="empty, fill it in"):
        ml.analyse(problem, compiled.table)
    measure(compiled.table, problem)
    filled = compiled.table.read_bytes()
    with pytest.raises(ml.InputError, match="has been filled in"):
        ml.compile(problem, out="lab")
    assert compiled.table.read_bytes() == filled


def test_a_problem_that_no_scan_can_hold_gets_no_table_and_the_reason():
    compiled = ml.compile(batched("t1", run__drift=1e-6), out="lab")
    assert compiled.table is None
    assert "cannot show a drift" in compiled.solution.warnings[-1]


def test_one_more_round_completes_a_scan_whose_shots_count_against_the_budget(caplog):
    times = np.array([20e-6, 60e-6, 100e-6, 200e-6])
    scan = {"time": times, "shots": 500, "ones": np.rint(500 * np.exp(-times / 87e-6))}
    before = ml.analyse(batched("t1", run__total_shots=1500), scan, out="run")
    assert ml.resume("run", rounds=5).rounds == 4
    assert "2000 of run.total_shots = 1500. The scan counts against it" in caplog.text
    with pytest.raises(ml.InputError, match=r"cannot set run\.seed"):
        ml.resume("run", changes={"run.seed": 2})
    after = ml.resume("run", rounds=5, changes={"run.total_shots": 20_000, "run.circuits": 5})
    assert (after.rounds, after.shots) == (5, 20_000)
    assert after.uncertainty[0] < before.uncertainty[0] / 2
    assert ml.load_run("run").result == after
    with pytest.raises(ml.InputError, match="has issued jobs"):
        ml.resume("run", changes={"run.total_shots": 30_000})


@pytest.mark.slow
def test_the_manuals_run_on_ibm_takes_two_jobs(monkeypatch):
    settings = (ROOT / "docs/lab.md").read_text().split("```toml\n")[-1].partition("```")[0]
    Path("p.toml").write_text(ml.template("t1").partition("[run]")[0] + settings)
    problem, submissions = seeded(ml.load_problem("p.toml")), []
    device, submit = ml.open_device(problem), Sampler.run

    def counting(*arguments, **options):
        submissions.append(options["shots"])
        return submit(*arguments, **options)

    monkeypatch.setattr(Sampler, "run", counting)
    result = play_batches(ml.Controller(problem, capabilities=device.capabilities()), device)
    assert len(submissions) == 2
    assert_near(result, device.backend.target.qubit_properties[0].t1, max_error=4e-6)


def test_a_study_follows_rounds_of_many_circuits():
    """The mean squared error of 12 truths is a χ², within 0.05 to 5 times what a run claims."""
    problem = batched("t1", device=ml.IdealDevice())
    study = ml.study(problem, trajectories=12, workers=1)
    assert len(study.scores) == 2
    assert 0.05 < study.scores[-1] / drive(problem).expected_score < 5


def test_the_report_has_a_point_for_each_round_and_the_export_a_row_for_each_job():
    result = drive(batched(sizes=STATED_ROUNDS), out="run")
    figures = ml.figures("run")
    estimate = figures["estimate"].axes[0].lines[0]
    assert list(estimate.get_xdata()) == [1, 2, 3]
    assert estimate.axes.get_ylabel() == "detuning (kHz)"
    assert 1e3 * estimate.get_ydata()[-1] == pytest.approx(result.estimate[0])
    assert [sum(line.get_ydata()) for line in figures["settings"].axes[0].lines] == [300] * 3
    rows = read_table(ml.export("run")[0])
    assert [(int(row["job"]), int(row["round"])) for row in rows] == [
        (job, number) for job, number, *_ in history("run")
    ]
    assert [int(row["uses"]) for row in rows] == [300 * int(row["round"]) for row in rows]


def test_a_report_in_the_middle_of_the_first_batch():
    problem = batched()
    with ml.Controller(problem, out="run") as controller:
        job = controller.suggest_batch()[1]
        controller.ingest(job, ml.open_device(problem).run(job))
        assert f"not finished ({job.shots} shots)" in ml.report("run").read_text()
