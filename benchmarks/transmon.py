"""Simulated qubits with two faces: a Qiskit backend for qiskit-experiments, and an adapter."""

import uuid
from collections import Counter
from dataclasses import dataclass
from time import process_time

import numpy as np
from benches import turn
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import RZGate, SXGate, XGate
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target

import metroloop as ml

READOUT, DEPOLARIZING = (0.01, 0.03), 3e-4
#: Seconds: a sample, and what a shot takes besides its waits, which is IBM's usual `rep_delay`.
SAMPLE, RESET = 1e-9, 250e-6
X_AXIS, Y_AXIS, Z_AXIS = np.eye(3)


@dataclass
class Transmon:
    """A state is a Bloch vector. `seconds` adds up how long the shots so far have taken."""

    seed: int
    detuning: float = 0.0
    t1: float = 100e-6
    t2: float = 80e-6
    over_rotation: float = 0.0
    seconds: float = 0.0

    def __post_init__(self):
        self.rng = np.random.default_rng([self.seed, 97])
        self.sx = turn(X_AXIS, np.pi / 2 + self.over_rotation, 1 - DEPOLARIZING)

    def waited(self, state, time):
        kept = np.exp(-time / np.array([self.t2, self.t2, self.t1]))
        return turn(Z_AXIS, 2 * np.pi * self.detuning * time, kept) @ state + (1 - kept) * Z_AXIS

    def ones(self, state, shots, waits):
        self.seconds += shots * (RESET + waits)
        chance = READOUT[0] + np.clip((1 - state[2]) / 2, 0, 1) * (1 - sum(READOUT))
        return int(self.rng.binomial(shots, chance))


@dataclass
class Adapter:
    """A use of the channel is a wait if the job has a time, and else an `sx`.

    A pulse before or after it has the noise of two `sx`, but turns by the exact angle.
    """

    qubit: Transmon
    declared: tuple[float, float] = (0.0, 0.0)
    refocuses: bool = False

    def _used(self, state, time):
        if not time:
            return self.qubit.sx @ state
        if not self.refocuses:
            return self.qubit.waited(state, time)
        flip = turn(X_AXIS, np.pi, 1 - DEPOLARIZING)
        return flip @ self.qubit.waited(flip @ self.qubit.waited(state, time / 2), time / 2)

    def capabilities(self):
        calibration = ml.Calibration(qubits=(ml.QubitNoise(readout=self.declared),))
        return ml.Capabilities(qubits=1, calibration=calibration, exact=True)

    def run(self, job):
        state = Z_AXIS
        for gate in job.circuit.gates:
            if gate.name == "sense":
                state = self._used(state, job.time)
                continue
            theta, phi, lam = gate.params
            kept = (1 - DEPOLARIZING) ** 2 if theta else 1.0
            state = turn(Z_AXIS, phi) @ turn(Y_AXIS, theta, kept) @ turn(Z_AXIS, lam) @ state
        ones = self.qubit.ones(state, job.shots, (job.time or 0) * job.circuit.uses)
        return {0: job.shots - ones, 1: ones}


class _Finished(JobV1):
    def __init__(self, backend, result):
        super().__init__(backend, result.job_id)
        self._result = result

    def submit(self):
        pass

    def result(self):
        return self._result

    def status(self):
        return JobStatus.DONE


class Backend(BackendV2):
    """`seconds` is the processor time that went to the simulation."""

    def __init__(self, *qubits: Transmon):
        super().__init__(name="transmon")
        self._qubits, self._target = qubits, Target(num_qubits=len(qubits), dt=SAMPLE)
        places, self.seconds = [(number,) for number in range(len(qubits))], 0.0
        for operation in (SXGate(), XGate(), RZGate(Parameter("a")), Measure()):
            instant = dict.fromkeys(places, InstructionProperties(duration=0.0))
            self._target.add_instruction(operation, instant)
        self._target.add_instruction(Delay(Parameter("t")), dict.fromkeys(places))

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def _played(self, circuit, shots):
        states, waits = [Z_AXIS] * len(self._qubits), [0.0] * len(self._qubits)
        bits = np.zeros((shots, circuit.num_clbits), dtype=bool)
        for item in circuit.data:
            n = circuit.find_bit(item.qubits[0]).index
            qubit = self._qubits[n]
            if item.name == "delay":
                time = item.params[0] * (SAMPLE if item.operation.unit == "dt" else 1)
                states[n], waits[n] = qubit.waited(states[n], time), waits[n] + time
            elif item.name == "rz":
                states[n] = turn(Z_AXIS, float(item.params[0])) @ states[n]
            elif item.name == "sx":
                states[n] = qubit.sx @ states[n]
            elif item.name == "x":
                states[n] = turn(X_AXIS, np.pi, 1 - DEPOLARIZING) @ states[n]
            elif item.name == "measure":
                ones = qubit.rng.permutation(shots)[: qubit.ones(states[n], shots, waits[n])]
                bits[ones, circuit.find_bit(item.clbits[0]).index] = True
        rows = np.packbits(bits, axis=1, bitorder="little")
        counts = Counter(hex(int.from_bytes(each.tobytes(), "little")) for each in rows)
        header = {"metadata": circuit.metadata, "memory_slots": bits.shape[1], "name": circuit.name}
        data = {"counts": dict(counts)}
        return {"shots": shots, "success": True, "meas_level": 2, "header": header, "data": data}

    def run(self, run_input, shots=1024, **_):
        started = process_time()
        head = {"backend_name": self.name, "backend_version": "1", "job_id": uuid.uuid4().hex}
        results = [self._played(circuit, shots) for circuit in run_input]
        self.seconds += process_time() - started
        return _Finished(self, Result.from_dict(head | {"success": True, "results": results}))
