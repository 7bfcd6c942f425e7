"""The readout measured at the start of a run, with all qubits in |0> and then in |1>."""

from dataclasses import dataclass, field

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.readings import KINDS, Reading
from metroloop.compiler.circuits.hardware import Capabilities, QubitNoise
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Experiment, Order


@storable
@dataclass
class _Prepared:
    """What was read in one prepared state. `asked` counts the shots that were lost too."""

    #: The key of the kind of reading, and the events that it counted on each qubit.
    kind: str
    events: dict[int, int] = field(default_factory=dict)
    shots: dict[int, int] = field(default_factory=dict)
    asked: int = 0

    def rate(self, qubit: int) -> float:
        """Jeffreys' estimate, since no error seen is not yet an error of zero."""
        return (self.events[qubit] + 0.5) / (self.shots[qubit] + 1)


@storable
@dataclass
class ReadoutCalibration:
    """Each state gets `shots`, in as many jobs as the device's `max_shots` makes necessary."""

    shots: int
    prepared: dict[int, _Prepared] = field(default_factory=dict)

    def _missing(self, state: int) -> int:
        """|1> gets what |0> got, so a stored run is complete however many shots it took."""
        asked = {state: prepared.asked for state, prepared in self.prepared.items()}
        if state == 0:
            return 0 if 1 in asked else self.shots - asked.get(0, 0)
        return asked.get(0, self.shots) - asked.get(1, 0)

    def order(self, apparatus: Apparatus) -> Order | None:
        """The next job, if one is still needed."""
        if not (self.shots and apparatus.runs_circuits):
            return None
        for state in (0, 1):
            if (shots := min(self._missing(state), apparatus.capabilities.max_shots)) > 0:
                circuit = apparatus.readout_circuit(excited=bool(state))
                return Order(Experiment(apparatus.device, Knobs(None), circuit), shots)
        return None

    def take(self, job: Job, reading: Reading) -> None:
        circuit = circuit_of(job)
        state = int(bool(circuit.gates))
        prepared = self.prepared.setdefault(state, _Prepared(reading.key))
        prepared.asked += job.shots
        for bit, qubit in enumerate(circuit.measured):
            events = reading.calibration_events(bit, state)
            prepared.events[qubit] = prepared.events.get(qubit, 0) + events
            prepared.shots[qubit] = prepared.shots.get(qubit, 0) + reading.shots(job.shots)

    def applied_to(self, capabilities: Capabilities) -> Capabilities:
        """The device with only the measured qubits, and with their readout in place of its own."""
        if len(self.prepared) < 2 or self._missing(1) > 0:
            return capabilities
        noise = Noise(capabilities)
        calibration = capabilities.calibration
        qubits = tuple(q for q in self.prepared[0].events if q in self.prepared[1].events)
        measured = [self._entry(noise.of_qubit(qubit), qubit) for qubit in qubits]
        calibration = calibration.changed(qubits=(*calibration.qubits, *measured))
        return capabilities.changed(qubits=qubits, calibration=calibration)

    def _entry(self, declared: QubitNoise, qubit: int) -> QubitNoise:
        zero = self.prepared[0]
        one = self.prepared[1]
        figures = KINDS[zero.kind].calibration_figures((zero.rate(qubit), one.rate(qubit)))
        return declared.changed(qubit=qubit, **figures)
