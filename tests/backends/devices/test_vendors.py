"""AQT's and IQM's offline backends, and stand-ins with the same quirks.

Each vendor's package needs its own version of Qiskit, so the real ones are skipped unless they are
installed. `.ci/environments` runs them. No test contacts a service.
"""

import numpy as np
import pytest
from batches import TWO_ROUNDS, play_batches
from harness import generator, starter
from pooling import assert_near
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Parameter, library
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

import metroloop as ml
from metroloop.backends.devices.qiskit.frames import without_rz

THETA, PHI = Parameter("θ"), Parameter("φ")
LIFETIMES = 30e-6, 120e-6


class StandIn(BackendV2):
    """It has no `dt`, reports no errors, and refuses what its target lacks."""

    MAX_SHOTS = 2000
    max_circuits = 50

    def __init__(self, *operations):
        super().__init__(name="stand-in")
        self._target = Target(num_qubits=2)
        for operation in (library.RGate(THETA, PHI), Measure(), *operations):
            self._target.add_instruction(operation)

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def run(self, circuits, shots, seed_simulator=None, **_):
        assert shots <= self.MAX_SHOTS
        return AerSimulator().run(circuits, shots=shots, seed_simulator=seed_simulator)


def aqt():
    return pytest.importorskip("qiskit_aqt_provider").AQTProvider().offline.ideal()


def iqm():
    return pytest.importorskip("iqm.qiskit_iqm").IQMFakeAdonis()


def like_aqt():
    return StandIn(library.RZGate(THETA), library.RXXGate(THETA))


def like_iqm():
    return StandIn(library.CZGate(), Delay(THETA))


def watched(backend, physics=None):
    """The backend keeps its calls in `sent`. `physics(circuit, item)` plays an instruction."""
    run = backend.run
    backend.sent = []

    def played(circuit):
        result = circuit.copy_empty_like()
        for item in circuit.data:
            assert item.name == "barrier" or item.name in backend.target
            (physics or QuantumCircuit.append)(result, item)
        return result

    def watching(circuits, **options):
        circuits = circuits if isinstance(circuits, list) else [circuits]
        backend.sent.append((circuits, options))
        return run([*map(played, circuits)], **options)

    backend.run = watching
    return backend


def finished(problem):
    device = ml.open_device(problem)
    return play_batches(ml.Controller(problem, capabilities=device.capabilities()), device)


@pytest.mark.parametrize("vendor", [like_aqt, aqt])
def test_a_run_keeps_to_the_most_shots_and_circuits(vendor):
    backend = watched(vendor())
    device = ml.QiskitDevice(backend=backend, truth=2)
    sizes = TWO_ROUNDS | {"run__total_shots": 15_000, "run__circuits": 20}
    sizes |= {"run__imperfections": "none"}
    result = finished(starter("phase", device=device, strategy__ancillas=0, **sizes))
    assert result.shots == 15_000
    assert_near(result, 2, max_error=1.3 * 15_000**-0.5)
    assert max(len(circuits) for circuits, _ in backend.sent) <= 50


@pytest.mark.parametrize("vendor", [like_aqt, like_iqm, aqt, iqm])
def test_the_over_rotation_of_r_is_found(vendor):
    def too_far(circuit, item):
        if item.name == "r":
            circuit.r(item.params[0] * (1 + 0.02 / (np.pi / 2)), item.params[1], item.qubits)
        else:
            circuit.append(item)

    device = ml.QiskitDevice(backend=watched(vendor(), too_far), slot="gate", gate="r(pi/2, 0)")
    keys = {
        "channel__depolarizing": 0,
        "strategy__repeats": 16,
        "run__calibration_shots": 1000,
        "run__total_shots": 6000,
    }
    result = finished(starter("gate", device=device, **TWO_ROUNDS | keys))
    assert_near(result, 0.02, max_error=0.005)


def slot_of(gate, name="gate", **keys):
    device = ml.QiskitDevice(backend=like_aqt(), slot="gate", gate=gate)
    job = ml.Job("r", 1, 1, 1, None, ml.Circuit((ml.Gate("sense", (0,)),), (0,)))
    circuit = ml.open_device(starter(name, device=device, **keys)).to_qiskit(job)
    return next((item.name, item.params) for item in circuit.data if item.name != "barrier")


def test_a_gates_angles_are_written_out_or_follow_from_the_channel():
    for gate in ("R(π/2, 0)", "sx", "r"):
        assert slot_of(gate) == ("r", [np.pi / 2, 0])
    assert slot_of("r", channel__angle="pi", channel__azimuth="pi/2") == ("r", [np.pi, np.pi / 2])


@pytest.mark.parametrize(
    ("gate", "words"),
    [
        ("r(1)", "takes 2 angle"),
        ("r(1, two)", "device.gate: .*two"),
        ("r(1, 2", "device.gate: expected"),
        ("cx", "unknown gate"),
        ("r", "write them out"),
    ],
)
def test_a_gate_that_cannot_be_played_is_refused(gate, words):
    with pytest.raises(ml.InputError, match=words):
        slot_of(gate, "su2")


def test_frames_in_the_phases_of_pulses_change_no_probability():
    rng, circuit = generator(1), QuantumCircuit(2)
    for qubit in rng.integers(2, size=30):
        circuit.rz(rng.uniform(-7, 7), qubit)
        circuit.r(*rng.uniform(0, 3, 2), qubit)
        circuit.cz(0, 1)
    played = without_rz(circuit)
    assert "rz" not in played.count_ops()
    assert np.allclose(Statevector(played).probabilities(), Statevector(circuit).probabilities())


def test_a_chip_with_no_dt_waits_in_seconds_and_is_read_at_one_moment():
    from qiskit_aer.noise import thermal_relaxation_error

    def decaying(circuit, item):
        if item.name != "delay":
            circuit.append(item)
            return
        assert item.operation.unit == "s"
        t1 = LIFETIMES[circuit.find_bit(item.qubits[0]).index]
        circuit.append(thermal_relaxation_error(t1, t1, *item.params), item.qubits)

    backend = watched(like_iqm(), decaying)
    device = ml.QiskitDevice(backend=backend, slot="delay")
    result = finished(starter("t1", device=device, run__targets="all", **TWO_ROUNDS))
    for target, lifetime in zip(result.targets, LIFETIMES, strict=True):
        assert_near(target, lifetime, max_error=0.15 * lifetime)
    for circuit in backend.sent[-1][0]:
        waits = np.zeros(2)
        for item in circuit.get_instructions("delay"):
            waits[circuit.find_bit(item.qubits[0]).index] += item.params[0]
        assert waits[0] == pytest.approx(waits[1], abs=1e-9)


@pytest.mark.parametrize("vendor", [like_iqm, iqm])
@pytest.mark.parametrize("name", ["t1", "echo"])
def test_a_wait_reaches_a_backend_with_no_dt(vendor, name):
    backend = watched(vendor())
    problem = starter(name, device=ml.QiskitDevice(backend=backend, slot="delay"))
    device = ml.open_device(problem)
    job = ml.Controller(problem, capabilities=device.capabilities()).suggest()
    assert sum(device.run(job).values()) == job.shots
    (([circuit], _),) = backend.sent
    waits = [item.params[0] for item in circuit.get_instructions("delay")]
    assert sum(waits) == pytest.approx(job.time * job.circuit.uses)


def test_iqms_gates_that_need_a_move_are_not_played():
    deneb = pytest.importorskip("iqm.qiskit_iqm.fake_backends.fake_deneb").IQMFakeDeneb()
    assert finished(starter("su2", device=ml.QiskitDevice(backend=deneb), run__rounds=3)).shots == 3


def test_options_reach_the_backend_and_are_stored():
    backend = watched(like_aqt())
    device = ml.QiskitDevice(backend=backend, options={"verbatim": True, "seed_simulator": 1})
    finished(starter("phase", device=device, run__rounds=2))
    first, second = (options for _, options in backend.sent)
    assert first["verbatim"] is second["verbatim"] is True
    assert first["seed_simulator"] != second["seed_simulator"]
    keys = {"device__kind": "qiskit", "device__backend": "aer_simulator"}
    ml.Controller(starter("phase", device__options={"memory": True}, **keys), out="run").close()
    assert ml.load_run("run").problem.device.options == {"memory": True}
    with pytest.raises(ml.InputError, match="the run chooses the shots"):
        starter("phase", device__options={"shots": 5}, **keys)


@pytest.mark.parametrize(
    ("vendor", "keys", "is_said"),
    [
        (like_iqm, {}, True),
        (iqm, {}, True),
        (aqt, {}, True),
        (like_iqm, {"run__calibration_shots": 100}, False),
        (AerSimulator, {}, False),
    ],
)
def test_a_backend_that_reports_no_calibration_is_warned_of(vendor, keys, is_said):
    device = ml.QiskitDevice(backend=vendor())
    result = finished(starter("phase", device=device, run__rounds=2, **keys))
    assert any("reports no calibration" in warning for warning in result.warnings) == is_said
