"""Readout errors measured at the start of a run, with all qubits in |0> and then in |1>."""

from collections.abc import Mapping

from metroloop.backends.adapter import Job, circuit_of
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import Noise
from metroloop.controller.design.apparatus import Apparatus


class ReadoutCalibration:
    def __init__(self, shots: int) -> None:
        self._shots = shots
        #: For each state prepared so far: each qubit, with the probability that it is misread.
        self.errors: list[list[tuple[int, float]]] = []

    def job(self, apparatus: Apparatus, run: str, job_id: int) -> Job | None:
        """The next job, if one is still needed."""
        if not (self._shots and len(self.errors) < 2 and apparatus.runs_circuits):
            return None
        shots = min(self._shots, apparatus.capabilities.max_shots)
        return Job(run, job_id, 0, shots, None, apparatus.readout_circuit(bool(self.errors)))

    def take(self, job: Job, counts: Mapping[int, int]) -> None:
        """Jeffreys' estimates, since no error seen is not yet an error of zero."""
        errors, prepared = [], len(self.errors)
        for bit, qubit in enumerate(circuit_of(job).measured):
            wrong = sum(n for outcome, n in counts.items() if outcome >> bit & 1 != prepared)
            errors.append((qubit, (wrong + 0.5) / (sum(counts.values()) + 1)))
        self.errors.append(errors)

    def applied_to(self, capabilities: Capabilities) -> Capabilities:
        """The device with only the measured qubits, and with their errors in place of its own."""
        if len(self.errors) < 2:
            return capabilities
        noise, calibration = Noise(capabilities), capabilities.calibration
        measured = [
            noise.of_qubit(qubit).changed(qubit=qubit, readout=(up, down))
            for (qubit, up), (_, down) in zip(*self.errors, strict=True)
        ]
        return capabilities.changed(
            qubits=tuple(qubit for qubit, _ in self.errors[0]),
            calibration=calibration.changed(qubits=(*calibration.qubits, *measured)),
        )
