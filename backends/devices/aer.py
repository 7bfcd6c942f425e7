"""Qiskit Aer, with the true channel in every slot: dilated, or as Kraus operators."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.devices import density
from metroloop.backends.devices.aer_runs import AerRun, is_exact, run_on_aer
from metroloop.backends.devices.simulator import (
    PhotonMeans,
    QubitCount,
    ReadoutErrors,
    SimulatedDevice,
    Simulator,
)
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate, Stretch
from metroloop.compiler.conventions import Array, choi_from_kraus, kraus_from_choi, qubits_for
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Probability
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import nearest_isometry

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

#: Up to this many uses, a wide circuit is quicker as a pure state with an environment for each use.
_DILATED_USES = 4
#: One target's round fits in one call of Aer. A chip's round goes in parts, to bound the memory.
_JOBS_AT_ONCE = limits.CIRCUITS
#: The channel is kept for this many waits. A run that may choose any wait would use ever more.
_TIMES_KEPT = 256


class AerDevice(SimulatedDevice):
    """`readout_error` is (P(read 1 given 0), P(read 0 given 1)) on each qubit, and
    `two_qubit_error` the depolarizing probability after each CX. `qubits` limits a circuit's,
    and is the size of a chip.
    With `photons`, the mean count a shot given 0 and given 1, it has one qubit and returns light.
    """

    kind: ClassVar[str] = "aer"

    readout_error: ReadoutErrors = (0.0, 0.0)
    two_qubit_error: Probability = 0.0
    qubits: QubitCount | None = None
    photons: PhotonMeans | None = None

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        unused = super().unused_keys(slots)
        one_qubit = "it has no effect, since a device with `photons` has one qubit"
        if self.photons and self.qubits not in (None, 1) and not self.chip_plan:
            unused["qubits"] = one_qubit
        if self.photons and self.two_qubit_error:
            unused["two_qubit_error"] = one_qubit
        return unused

    def open(self, model: Model, slots: Slots, seed: int) -> "AerAdapter":
        return AerAdapter(self, model, slots, seed)

    def capabilities(self, model: Model, slots: Slots) -> "Capabilities":
        from metroloop.compiler.circuits import hardware

        reading: dict[str, Any] = {"readout": self.readout_error}
        reading |= {"photons": self.photons} if self.photons else {}
        calibration = hardware.Calibration(
            qubits=(hardware.QubitNoise(**reading),),
            # Depolarizing two qubits with probability p has an average infidelity of 3p/4.
            gates=(hardware.GateNoise(name="cx", error=0.75 * self.two_qubit_error),),
        )
        return hardware.Capabilities(
            name="aer",
            qubits=1 if self.photons and not self.chip_plan else self.qubits,
            calibration=calibration,
            repeat=True,
            reset=True,
            simulated=True,
            corrects=self.corrects,
            exact=True,
        )


class _TrueUse(NamedTuple):
    """One use of the true channel: as Kraus operators, as a superoperator, and for Aer."""

    kraus: Array
    channel: Array
    instruction: Any


class AerAdapter(Simulator):
    def __init__(self, device: AerDevice, model: Model, slots: Slots, seed: int) -> None:
        from qiskit_aer import AerSimulator, noise

        super().__init__(device, model, slots, seed)
        self._device = device
        self.photons = device.photons
        errors = noise.NoiseModel()
        up, down = device.readout_error
        if up or down:
            errors.add_all_qubit_readout_error([[1 - up, up], [down, 1 - down]])
        if device.two_qubit_error:
            errors.add_all_qubit_quantum_error(
                noise.depolarizing_error(device.two_qubit_error, 2), "cx"
            )
        self._aer = AerSimulator(
            noise_model=None if errors.is_ideal() else errors, max_parallel_threads=1
        )
        self._dilated: tuple[Array, Any] | None = None
        self._uses: dict[float | None, _TrueUse] = {}

    def capabilities(self) -> "Capabilities":
        return self._device.capabilities(self.model, self.slots)

    def _slot(self, job: Job) -> Any:
        from qiskit.circuit.library import UnitaryGate

        from metroloop.compiler.circuits.dilation import dilation

        kraus = self.kraus(job)
        if self._dilated is None or self._dilated[0] is not kraus:
            self._dilated = kraus, UnitaryGate(dilation(kraus, self.slots), check_input=False)
        return self._dilated[1]

    def _with_environments(self, job: Job) -> Any:
        circuit = circuit_of(job)
        slot = self._slot(job) if circuit.uses else None
        extra = slot.num_qubits - self.slots.qubits_per_use if slot else 0
        first = circuit.qubits[-1] + 1
        width = first + extra * circuit.uses
        environment = iter(range(first, width))

        def fill(target: Any, probe: tuple[int, ...]) -> None:
            target.append(slot, [*probe, *(next(environment) for _ in range(extra))], copy=False)

        return circuit.to_qiskit(fill, qubits=width)

    def _use(self, job: Job) -> _TrueUse:
        kraus = self.kraus(job)
        known = self._uses.get(job.time)
        if known is None or known.kraus is not kraus:
            if len(self._uses) >= _TIMES_KEPT:
                self._uses.clear()
            channel = density.slot_channels(choi_from_kraus(kraus)[None], self.slots)
            known = self._uses[job.time] = _TrueUse(kraus, channel, _instruction(channel[0]))
        return known

    def _with_channels(self, job: Job) -> Any:
        """Each use as Kraus operators, and each repeated block on a few qubits as one such set."""
        circuit = circuit_of(job)
        _, slot, single = self._use(job)
        fillings = []
        gates: list[Gate] = []
        for stretch in circuit.stretches:
            if not density.is_foldable(stretch):
                gates += stretch.gates * stretch.times
                fillings += [single for gate in stretch.gates if gate.name == SENSE] * stretch.times
                continue
            for channel, qubits in density.folded(stretch, slot, self._device.two_qubit_error):
                gates.append(Gate(SENSE, qubits))
                fillings.append(_instruction(channel[0]))
        waiting = iter(fillings)
        return Circuit(tuple(gates), circuit.measured).to_qiskit(
            lambda target, qubits: target.append(next(waiting), qubits, copy=False)
        )

    def _run_of(self, job: Job) -> AerRun:
        job = _on_first_qubits(job)
        circuit = circuit_of(job)
        is_short = circuit.uses <= min(self.slots.copies, _DILATED_USES)
        if is_exact(len(circuit.qubits), job.shots) or not is_short or RESET in circuit.names:
            filled = self._with_channels(job)
            width = len(circuit.qubits)
        else:
            filled = self._with_environments(job)
            width = filled.num_qubits
        readout = [self.site(job.target).device.readout_error] * job.bits
        return AerRun(filled, width, circuit.measured, job.shots, self.seed(job), readout)

    def _bits(self, jobs: Sequence[Job]) -> list[dict[int, int]]:
        counts = []
        for start in range(0, len(jobs), _JOBS_AT_ONCE):
            part = jobs[start : start + _JOBS_AT_ONCE]
            counts += run_on_aer(self._aer, [*map(self._run_of, part)])
        return counts


def _on_first_qubits(job: Job) -> Job:
    """A chip's job on qubits 0 and 1, since a circuit as wide as the chip is slow to build."""
    if not job.target:
        return job
    circuit = circuit_of(job)
    place = job.target.index
    stretches = [
        Stretch(tuple(g._replace(qubits=tuple(map(place, g.qubits))) for g in gates), times)
        for gates, times in circuit.stretches
    ]
    measured = tuple(map(place, circuit.measured))
    return replace(job, circuit=Circuit.of_stretches(stretches, measured))


def _instruction(channel: Array) -> Any:
    """A superoperator as Aer's `kraus`, without the loss of trace that a high power gathers."""
    from qiskit.circuit import Instruction

    size = math.isqrt(len(channel))
    choi = channel.reshape([size] * 4).transpose(2, 0, 3, 1).reshape(channel.shape)
    kraus = nearest_isometry(kraus_from_choi(choi, size).reshape(-1, size))
    return Instruction("kraus", qubits_for(size), 0, list(kraus.reshape(-1, size, size)))
