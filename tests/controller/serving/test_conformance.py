"""`check` names each mistake of a lab, passes a sound device, and knows when it cannot tell."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from harness import PATIENCE, ROOT, drive, free_address, generator, starter
from pooling import NEAR

import metroloop as ml
from metroloop.cli.main import app
from metroloop.compiler.circuits.circuit import Circuit

UNKNOWN = {
    "t2": {"kind": "log_uniform", "low": 20e-6, "high": 500e-6},
    "readout": {"kind": "uniform", "low": [0, 0], "high": [0.45, 0.45]},
}
TILTED = {key: {"kind": "gaussian", "mean": 0, "std": 0.05} for key in ("tilt", "azimuth")}


class Lab:
    """The problem's device as it is in `world`, with its gates and its readings altered."""

    def __init__(self, problem, world=None, gates=list, read=None):
        self.inner = ml.open_device(problem.changed(world or {}))
        self.offer, self.gates, self.read, self.jobs = problem.capabilities(), gates, read, []

    def capabilities(self):
        return self.offer

    def run(self, job):
        self.jobs.append(job)
        played = Circuit(tuple(self.gates(job.circuit.gates)), job.circuit.measured)
        reading = job.read(self.inner.run(replace(job, circuit=played)))
        return self.read(reading, job) if self.read else reading

    def close(self):
        pass


def faults(problem, lab=None, **options):
    checks = ml.check_device(problem, lab, **options)
    assert len(checks) >= 5, checks
    return {check.name: check.detail for check in checks if check.verdict not in ("ok", "skipped")}


def reversed_sign(problem, **keys):
    return Lab(problem, {"device.truth": [-value for value in problem.device.truth]}, **keys)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("gate", {}),
        ("gate", {"nuisance": TILTED}),
        ("rabi", {"device__readout_error": [0.4, 0.45]}),
        ("su2", {"device__two_qubit_error": 0.3, "strategy__repeats": [4, 9]}),
        ("ramsey", {"channel__t2": None, "nuisance": UNKNOWN}),
        ("ramsey", {"device__kind": "ideal", "device__photons": [0.03, 0.02]}),
    ],
)
def test_a_sound_device_passes_and_a_reversed_sign_does_not(name, changes):
    changes = dict(changes)
    nuisance = changes.pop("nuisance", {})
    problem = starter(name, **changes).changed({"nuisance": nuisance})
    checks = ml.check_device(problem)
    assert all(check.passed for check in checks if check.name != "bit order"), checks
    assert "sign is wrong" in faults(problem, reversed_sign(problem))["sign"]


def test_a_sign_that_cannot_be_seen_is_not_passed():
    """A half turn is its own inverse, though each of its three signs alone can be seen."""
    problem = starter("su2", device__truth=[np.pi / 2 / 3**0.5] * 3)
    assert ml.check_device(problem)[-1].verdict == "skipped"
    faint = ml.check_device(starter("su2", device__truth=[0.3, 0.001, 0.8]))[-1]
    assert faint.passed
    assert "[0.3, -0.001, 0.8] is too near to tell" in faint.detail
    assert ml.check_device(starter("gate", device__truth=0.004))[-1].passed


def test_too_faint_a_readout_is_undecided_until_it_gets_the_shots_that_it_asks_for():
    keys = {"device__kind": "ideal", "device__readout_error": [0.9815, 0.015]}
    problem = starter("ramsey", **keys)
    lab = reversed_sign(problem)
    found = faults(problem, lab)
    assert {"gates", "slot", "sign"} <= found.keys()
    assert {job.shots for job in lab.jobs} == {400}
    shots = int(re.search(r"could not tell.*--shots (\d+)", found["sign"])[1])
    assert faults(problem, reversed_sign(problem), shots=shots).keys() == {"slot", "sign"}
    assert not faults(problem, shots=shots)
    settings = [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]
    done = CliRunner().invoke(app, ["check", "ramsey.toml", *settings, "--json"])
    assert done.exit_code == 1
    assert json.loads(done.stdout)["passed"] is False


def test_shots_are_split_by_the_devices_limit_and_lost_ones_are_made_up():
    problem = starter("phase", device__readout_error=0.3)
    lab = Lab(problem, read=lambda counts, job: counts if job.id % 3 else {})
    lab.offer = lab.offer.changed(max_shots=300)
    assert not faults(problem, lab)
    assert max(job.shots for job in lab.jobs) == 300
    assert sum(job.shots for job in lab.jobs if job.id % 3 and not job.circuit.gates) > 1200


@pytest.mark.parametrize("mask", [1, 3])
@pytest.mark.parametrize("learned", [0, 1000])
def test_an_inverted_readout_is_called_that_and_nothing_else(mask, learned):
    def read(counts, job):
        flips = sum((mask >> q & 1) << bit for bit, q in enumerate(job.circuit.measured))
        return {outcome ^ flips: count for outcome, count in counts.items()}

    problem = starter("su2", device__readout_error=[0.02, 0.1], run__calibration_shots=learned)
    ((name, words),) = faults(problem, Lab(problem, read=read)).items()
    assert name == "readout"
    assert f"{'0, 1' if mask == 3 else '0'} is inverted" in words


def test_swapped_photon_levels_are_an_inverted_readout():
    problem = starter("phase", device__kind="ideal", device__photons=[0.3, 0.2])
    ((name, words),) = faults(problem, Lab(problem, {"device.photons": [0.2, 0.3]})).items()
    assert name == "readout"
    assert "inverted" in words


def test_a_readout_that_is_worse_than_declared_fails_unless_the_run_measures_it():
    problem, world = starter("phase"), {"device.readout_error": 0.35}
    assert "calibration" in faults(problem, Lab(problem, world))["readout"]
    assert not faults(problem.changed({"run.calibration_shots": 100}), Lab(problem, world))
    dead = Lab(problem, {"device.kind": "ideal", "device.readout_error": 0.5})
    last = ml.check_device(problem.changed({"run.calibration_shots": 9}), dead)[-1]
    assert (last.name, last.verdict) == ("readout", "UNDECIDED")


def altered(name, change):
    return lambda gates: [change(gate) if gate.name == name else gate for gate in gates]


@pytest.mark.parametrize(
    ("qubits", "gates"),
    [
        (2, altered("cx", lambda g: g._replace(qubits=g.qubits[::-1]))),
        (1, altered("u", lambda g: g._replace(params=(g.params[0], *g.params[:0:-1])))),
        (1, altered("u", lambda g: g._replace(params=(g.params[0], 0.0, 0.0)))),
    ],
)
def test_other_gate_conventions_fail(qubits, gates):
    problem = starter("phase", device__qubits=qubits)
    found = faults(problem, Lab(problem, gates=gates))
    assert "gates" in found
    assert "readout" not in found


@pytest.mark.parametrize(
    "gates",
    [
        lambda gates: [g for n, g in enumerate(gates) if gates[n - 1 : n] != (g,)],
        lambda gates: [
            g for n, g in enumerate(gates) if g.name == "sense" or n in (0, len(gates) - 1)
        ],
    ],
    ids=["one use for many", "no controls"],
)
def test_repeats_that_are_not_played_as_written_fail(gates):
    problem = starter("gate", device__qubits=1)
    found = faults(problem, Lab(problem, gates=gates))
    assert "repeats" in found
    assert "slot" not in found


def test_soft_readings_get_the_shots_that_their_overlap_takes():
    rng = generator(0)

    def blobs(counts, job):
        points = rng.normal(np.repeat(list(counts), list(counts.values())), 2)
        return ml.Soft(np.exp(-((points[:, None, None] - [0, 1]) ** 2) / 8))

    problem = starter("phase", device__qubits=1, device__readout_error=0)
    lab = Lab(problem, read=blobs)
    assert not faults(problem, lab)
    assert max(job.shots for job in lab.jobs) > 2000
    assert "sign" in faults(problem, reversed_sign(problem, read=blobs))


def test_a_slot_is_judged_at_the_time_that_it_really_took():
    class Slow(Lab):
        def run(self, job):
            self.realised_time = job.time and 1.5 * job.time
            return super().run(replace(job, time=self.realised_time))

    problem = starter("phase")
    assert not faults(problem, Slow(problem))


@pytest.mark.parametrize("kind", [ml.AerDevice, ml.IdealDevice])
def test_a_simulated_device_has_the_nuisances_that_a_run_gives_it(kind):
    problem = starter("ramsey", channel__t2=None)
    changes = {"device": kind(truth=problem.device.truth), "run.rounds": 30, "run.shots": 200}
    problem = problem.changed({"nuisance": UNKNOWN} | changes)
    device, model = problem.world(problem.run.seed)
    assert ml.open_device(problem).model.channel.t2 == model.channel.t2 > 0
    found = drive(problem).nuisance["readout"]
    misses = np.abs(np.subtract(found["estimate"], device.readout_error))
    assert min(device.readout_error) > 0
    assert (misses < NEAR * np.array(found["uncertainty"])).all()
    assert max(found["uncertainty"]) < 0.08


@pytest.mark.parametrize(("truth", "status"), [(2, 0), (-2, 1)])
def test_a_device_in_another_language_is_checked_from_the_command_line(truth, status):
    starter("phase")
    address = free_address()
    device = subprocess.Popen([sys.executable, ROOT / "examples/standalone_device.py", address])
    try:
        settings = ["--set", f"device.truth={truth}", "--set", f"run.timeout={PATIENCE}"]
        done = CliRunner().invoke(app, ["check", "phase.toml", "--listen", address, *settings])
        assert device.wait(PATIENCE) == 0
    finally:
        device.kill()
    assert done.exit_code == status
    assert done.stdout.count(" ok ") == 5 - 2 * status


def test_a_device_with_keys_and_the_short_form_is_checked_from_python():
    problem, address = starter("gate", run__timeout=PATIENCE), free_address()
    ml.make_keys(keys := Path("keys"))
    with ThreadPoolExecutor(1) as pool:
        serving = pool.submit(
            ml.serve_device, problem, connect=address, keys=keys, timeout=PATIENCE
        )
        untold = problem.changed({"device.truth": None})  # The hello has it.
        checks = ml.check_device(untold, listen=address, keys=keys)
        assert serving.result() > 30
    assert [check.passed for check in checks] == [True] * 7


def test_a_device_that_never_connects_fails_the_check():
    (check,) = ml.check_device(starter("phase", run__timeout=0.2), listen=free_address())
    assert check.passed is False
    assert "silent" in check.detail
