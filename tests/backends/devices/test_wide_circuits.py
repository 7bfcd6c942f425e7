"""A layer as the one circuit that a backend is sent."""

from types import SimpleNamespace

import numpy as np
import pytest
from chips import chip, layers_of, played
from harness import starter
from pooling import assert_frequencies, assert_near
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ASAPScheduleAnalysis
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke

import metroloop as ml


class Spy(FakeSherbrooke):
    """It keeps what it is sent, and reads 1 on every third qubit."""

    def run(self, circuits, shots, **_):
        self.sent = circuits
        bits = [
            ["1" if qubit % 3 == 0 else "0" for qubit in reversed(measured_by(circuit))]
            for circuit in circuits
        ]
        counts = [{"".join(own): shots} for own in bits]
        return SimpleNamespace(result=lambda: SimpleNamespace(get_counts=lambda: counts))


def measured_by(circuit):
    return [circuit.find_bit(i.qubits[0]).index for i in circuit.data if i.name == "measure"]


@pytest.fixture(scope="module")
def spy():
    return Spy()


def on(backend, kind=ml.QiskitDevice, **keys):
    return kind(backend=backend, **keys)


def idle_before_measuring(circuit, target):
    """In samples, by Qiskit's own scheduler: from each qubit's last step to its measurement."""
    manager = PassManager([ASAPScheduleAnalysis(target=target)])
    manager.run(circuit)
    done, begun = {}, {}
    for node, start in sorted(manager.property_set["node_start_time"].items(), key=lambda e: e[1]):
        qubits = tuple(circuit.find_bit(qubit).index for qubit in node.qargs)
        if node.name == "measure":
            begun[qubits[0]] = start
        elif node.name != "barrier":
            is_wait = node.name == "delay"
            length = node.params[0] if is_wait else target[node.name][qubits].duration / target.dt
            done |= {qubit: max(done.get(qubit, 0), start + round(length)) for qubit in qubits}
    assert len(set(begun.values())) == 1
    return [begun[qubit] - done[qubit] for qubit in begun]


@pytest.mark.parametrize("name", ["t1", "gate"])
def test_each_qubit_has_its_own_pulses_and_none_idles_before_it_is_read(spy, name):
    keys = {"slot": "delay"} if name == "t1" else {"slot": "gate", "gate": "sx"}
    targets = [0, 5, 9, 40, 41, 77, 100, 126]
    sizes = {"run__targets": targets, "run__particles": 300, "run__shots": 4}
    problem = starter(name, **sizes, device=on(spy, **keys))
    device = ml.open_device(problem)
    controller = ml.Controller(problem, capabilities=device.capabilities())
    for _ in range(3):
        jobs = controller.suggest_batch()
        for job in jobs:
            ones = job.shots * job.target[0] // 127
            controller.ingest(job, {0: job.shots - ones, 1: ones})
    assert len({(job.time, job.circuit.uses) for job in jobs}) > 1

    spy.sent = None
    spy.run = lambda circuit, **options: Spy.run(spy, [circuit], **options)
    outcomes = device.run_batch(jobs)
    del spy.run
    assert outcomes == [{str(int(q % 3 == 0)): jobs[0].shots} for q in targets]
    (wide,) = spy.sent
    assert measured_by(wide) == targets
    assert max(idle_before_measuring(wide, spy.target)) < 16
    for job in jobs:
        alone = [(i.name, i.params) for i in device.to_qiskit(job).data if i.name != "barrier"]
        own = [i for i in wide.data if wide.qubits[job.target[0]] in i.qubits]
        own = [(i.name, i.params) for i in own if i.name != "barrier"]
        assert own[-len(alone) :] == alone
        assert [step for step, _ in own[: -len(alone)]] in ([], ["delay"])


def test_a_batch_is_one_submission_with_the_shots_of_one_qubit(spy):
    problem = chip(run__targets=[*range(10)], run__rounds=1, device=on(spy, slot="delay"))
    device = ml.open_device(problem)
    jobs = ml.Controller(problem, capabilities=device.capabilities()).suggest_batch()
    outcomes = device.run_batch(jobs)
    assert [sum(own.values()) for own in outcomes] == [job.shots for job in jobs]
    assert len({id(circuit) for circuit in spy.sent}) == len(layers_of(jobs)) <= 2 * 8


def test_ibms_sampler_plays_a_layer_as_each_job_would_be_played_alone():
    device = on("fake_manila", ml.IBMDevice, slot="delay")
    problem = starter("t1", run__targets=[0, 2, 3], run__shots=2000, device=device)
    adapter = ml.open_device(problem)
    flip = ml.Gate("x", (0,)), ml.Gate("sense", (0,))
    waits, jobs = {0: 20e-6, 2: 300e-6, 3: 100e-6}, []
    for qubit, wait in waits.items():
        circuit = ml.Circuit(tuple(g._replace(qubits=(qubit,)) for g in flip), (qubit,))
        jobs.append(ml.Job("r", qubit + 1, 1, 2000, wait, circuit, target=(qubit,), layer=0))
    noise = adapter.capabilities().calibration.qubits
    kept = np.exp([-wait / noise[qubit].t1 for qubit, wait in waits.items()])
    up, down = np.array([noise[qubit].readout for qubit in waits]).T
    ones = np.array([own["1"] for own in adapter.run_batch(jobs)])
    assert_frequencies(ones, 2000, up + kept * (1 - up - down))


def test_every_qubit_of_a_fake_backend_has_its_own_lifetime_found():
    problem = chip(device=on("fake_manila", slot="delay"))
    result, _ = played(problem, ml.open_device(problem))
    for target, known in zip(result.targets, FakeManilaV2().target.qubit_properties, strict=True):
        assert_near(target, known.t1, max_error=0.1 * known.t1)
