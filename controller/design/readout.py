"""The readout measured at the start of a run, with all qubits in |0> and then in |1>."""

from typing import Any, NamedTuple

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.readings import Photons, shots_of
from metroloop.compiler.circuits.hardware import Capabilities, QubitNoise
from metroloop.compiler.circuits.noise import Noise
from metroloop.controller.design.apparatus import Apparatus


class _Tally(NamedTuple):
    """One qubit in one prepared state. Older checkpoints have the first two fields only."""

    qubit: int
    #: The probability of being misread, or with `light` the mean photons a shot.
    mean: float
    shots: int = 0
    #: The shots that were asked for, with those that were lost.
    asked: int = 0
    light: bool = False


class ReadoutCalibration:
    """Each state takes as many jobs as the device's `max_shots` makes necessary."""

    def __init__(self, shots: int) -> None:
        self._shots = shots
        #: For each state prepared so far, the fields of each qubit's tally.
        self.errors: list[list[tuple[Any, ...]]] = []

    def _missing(self, prepared: int) -> int:
        """|1> gets what |0> got, so a stored run is complete however many shots it took."""
        asked = [_Tally(*tallies[0]).asked for tallies in self.errors]
        if len(asked) <= prepared:
            return (asked[0] if prepared else 0) or self._shots
        if prepared:
            return asked[0] - asked[1]
        return self._shots - asked[0] if len(asked) == 1 and asked[0] else 0

    def job(self, apparatus: Apparatus, run: str, job_id: int) -> Job | None:
        """The next job, if one is still needed."""
        for prepared in (0, 1) if self._shots and apparatus.runs_circuits else ():
            if (shots := min(self._missing(prepared), apparatus.capabilities.max_shots)) > 0:
                return Job(run, job_id, 0, shots, None, apparatus.readout_circuit(bool(prepared)))
        return None

    def take(self, job: Job, counts: dict[int, int] | Photons) -> None:
        """Jeffreys' estimates, since no error seen is not yet an error of zero."""
        circuit, light = circuit_of(job), isinstance(counts, Photons)
        prepared = int(bool(circuit.gates))
        shots = shots_of(counts, job.shots)
        earlier = self.errors[prepared] if prepared < len(self.errors) else []
        before = {tally[0]: _Tally(*tally) for tally in earlier}
        asked = job.shots + (_Tally(*earlier[0]).asked if earlier else 0)
        tallies = []
        for bit, qubit in enumerate(circuit.measured):
            old = before.get(qubit, _Tally(qubit, 0.5))
            events = old.mean * (old.shots + 1) + _events(counts, bit, prepared)
            total = old.shots + shots
            tallies.append(tuple(_Tally(qubit, events / (total + 1), total, asked, light)))
        self.errors[prepared : prepared + 1] = [tallies]

    def applied_to(self, capabilities: Capabilities) -> Capabilities:
        """The device with only the measured qubits, and with their readout in place of its own."""
        if len(self.errors) < 2 or self._missing(1) > 0:
            return capabilities
        noise, calibration = Noise(capabilities), capabilities.calibration
        low, high = ({tally[0]: _Tally(*tally) for tally in state} for state in self.errors)
        measured = [_entry(noise.of_qubit(q), low[q], high[q]) for q in low if q in high]
        return capabilities.changed(
            qubits=tuple(entry.qubit for entry in measured),
            calibration=calibration.changed(qubits=(*calibration.qubits, *measured)),
        )


def _entry(own: QubitNoise, low: _Tally, high: _Tally) -> QubitNoise:
    """Measured photons already hold any flip before the reading."""
    means = low.mean, high.mean
    figures = {"photons": means, "readout": (0, 0)} if low.light else {"readout": means}
    return own.changed(qubit=low.qubit, **figures)


def _events(reading: dict[int, int] | Photons, bit: int, prepared: int) -> int:
    """The photons, or the shots in which this bit was not in the prepared state."""
    if isinstance(reading, Photons):
        return reading.total
    return sum(n for outcome, n in reading.items() if outcome >> bit & 1 != prepared)
