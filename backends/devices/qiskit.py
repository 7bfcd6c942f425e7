"""Any Qiskit BackendV2. Circuits arrive routed and in native gates, and are run as they are."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from metroloop.backends.adapter import Job, Outcomes, circuit_of
from metroloop.backends.devices.aer_runs import AerRun, qubits_in_use, run_on_aer
from metroloop.backends.devices.fakes import FakeSimulator, find_fake_backend
from metroloop.backends.devices.simulator import SimulatedDevice, Simulator
from metroloop.backends.equal_shots import EqualShots
from metroloop.compiler.circuits.circuit import RESET, SENSE, Gate
from metroloop.compiler.circuits.native import in_native_gates, in_u_and_cx
from metroloop.compiler.conventions import bit_string
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Counts, Text, choice, each, within
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

_Slot = Literal["inject", "gate", "delay"]


class QiskitDevice(SimulatedDevice):
    """`backend` is a fake backend's name, "aer_simulator", "file.py:function", or a BackendV2.

    `slot` is "inject" (the problem's channel at `truth`, as a demonstration), "gate" (the native
    gate `gate`, on one qubit or two), or "delay" (a wait of the job's time in seconds; with a
    `truth`, the channel is injected after it). `probe` pins the slot's physical qubits, in the
    channel's order and copy by copy. Any that it leaves out, and all ancillas, are chosen.
    """

    kind: ClassVar[str] = "qiskit"

    backend: Annotated[Any, lambda backend: backend]
    slot: Annotated[_Slot, choice(_Slot)] = "inject"
    gate: Text | None = None
    probe: Annotated[Counts, each(within(0), empty=True)] = ()

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        reference = str(keys.get("backend"))
        if ":" in reference or reference.startswith(user_code.IN_CODE):
            keys = user_code.resolve(keys, cls.section, "backend", files)
        return cls(**keys)

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.backend)

    @property
    def injects(self) -> bool:
        return self.slot == "inject" or self.truth is not None

    @property
    def is_simulated(self) -> bool:
        backend = self.backend
        name = backend if isinstance(backend, str) else getattr(self.find_backend(), "name", "")
        return self.slot != "gate" and normal_name(name).startswith(("fake", "aer", "generic"))

    @property
    def slot_is_native_gate(self) -> bool:
        return self.slot == "gate"

    def check(self, model: Model) -> None:
        super().check(model)
        if (self.slot == "gate") != (self.gate is not None):
            raise InputError('device.gate: give it exactly when device.slot = "gate"')
        if self.slot == "gate" and self.truth is not None:
            raise InputError("device.truth: a native gate is what it is; remove the key")
        if self.slot == "gate" and len(model.channel.times) > 1:
            raise InputError(
                'channel.time: with device.slot = "gate" a use is one native gate, whose length '
                "cannot be chosen; to play it several times in a row, set strategy.repeats"
            )
        if self.slot == "delay" and model.channel.times == (None,):
            raise InputError('device.slot: "delay" needs a channel with a time, in seconds')

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        unused, count = super().unused_keys(slots), slots.probe_qubits
        if len(self.probe) > count:
            unused["probe"] = (
                f"the slot takes {count} qubit(s), so only {list(self.probe[:count])} is used and "
                f"{list(self.probe[count:])} is not. Ancillas are chosen by their calibration"
            )
        if self.drift and not self.injects:
            unused["drift"] = (
                f'it has no effect, since slot = "{self.slot}" injects no truth that could drift. '
                "To follow a real drift, set run.drift"
            )
        return unused

    def pinned(self, probes: tuple[int, ...]) -> Self:
        return self.replace(probe=probes)

    def open(self, model: Model, slots: Slots, seed: int) -> "QiskitAdapter":
        return QiskitAdapter(self, self.find_backend(), model, slots, seed)

    def find_backend(self) -> Any:
        from qiskit.providers import BackendV2
        from qiskit_aer import AerSimulator

        backend = self.backend
        if isinstance(backend, str) and ":" in backend:
            backend = user_code.UserCode(backend, Files())
        if isinstance(backend, str):
            name = normal_name(backend)
            backend = AerSimulator() if name == "aer_simulator" else None
            backend = backend or find_fake_backend(name)
        elif callable(backend):
            backend = backend()
        if not isinstance(backend, BackendV2):
            raise InputError(
                'device.backend: expected a name such as "fake_manila", or "file.py:function" '
                f'that returns a BackendV2, got {self.backend!r}; IBM hardware is kind = "ibm"'
            )
        return backend


class QiskitAdapter(Simulator):
    def __init__(
        self, device: QiskitDevice, backend: Any, model: Model, slots: Slots, seed: int
    ) -> None:
        from metroloop.backends.devices import qiskit_target
        from metroloop.backends.devices.dialect import Dialect
        from metroloop.backends.devices.gate_slot import with_gate_as_slot
        from metroloop.backends.devices.injection import Injection

        super().__init__(device, model, slots, seed)
        self.backend, self._device = backend, device
        self._dialect = Dialect(backend, frames=device.slot_is_native_gate)
        offer = qiskit_target.describe(backend, self._dialect, device.probe)
        if device.slot == "delay" and not offer.delay_step:
            raise InputError(f"device.slot: {backend.name} has no timed delay")
        probes = device.probe[: slots.probe_qubits]
        offer = offer.changed(slot_is_delay=device.slot == "delay", probes=probes)
        self._injection = Injection(offer, model, slots) if device.injects else None
        self._offer = self._injection.capabilities if self._injection else offer
        if device.gate is not None:
            self._gate = self._native_gate(normal_name(device.gate))
            entries = qiskit_target.gate_noise(backend.target, self._gate.name, SENSE)
            self._offer = with_gate_as_slot(offer, self._gate.name, entries, slots)

    def _native_gate(self, name: str) -> Any:
        import qiskit

        gates = {
            operation.name: operation
            for operation in self.backend.target.operations
            if isinstance(operation, qiskit.circuit.Gate) and not operation.params
            if operation.num_qubits == self.slots.qubits_per_use
        }
        if name not in gates:
            raise InputError(f"device.gate: unknown gate '{name}'; {expected_names(name, gates)}")
        return gates[name]

    @property
    def truth(self) -> list[float] | None:
        return super().truth if self._injection else None

    def capabilities(self) -> "Capabilities":
        return self._offer

    @cached_property
    def _is_named(self) -> bool:
        """Only then is it known to be a plain simulator: a user's object may have been altered."""
        name = self._device.backend
        return isinstance(name, str) and normal_name(name) == self.backend.name

    @cached_property
    def _fake(self) -> FakeSimulator | None:
        is_fake = self._is_named and self.backend.name.startswith("fake")
        return self._simulate_fake() if is_fake else None

    def _simulate_fake(self) -> FakeSimulator:
        return FakeSimulator(self.backend)

    def _play(self, target: Any, gate: Gate) -> None:
        if gate.name in self._dialect.spellings:
            target.append(self._dialect.operation(gate), gate.qubits, copy=False)
        elif gate.name in self.backend.target:
            getattr(target, gate.name)(*gate.params, *gate.qubits)
        elif len(gate.qubits) == 1 and gate.name != RESET:
            # A job from an older run folder may hold `x` or `u` for a backend that has neither.
            for part in in_native_gates(in_u_and_cx([gate]), self._dialect.basis, (), None):
                self._play(target, part)
        else:
            raise InputError(f"{self.backend.name} has no gate '{gate.name}'")

    def to_qiskit(self, job: Job) -> Any:
        """The job with its slots filled, between barriers so that nothing cancels across one."""
        circuit, dt = circuit_of(job), self.backend.target.dt
        injected = self._injection.player(self.kraus(job)) if self._injection else None

        def fill(target: Any, probe: tuple[int, ...]) -> None:
            if self._device.slot == "delay":
                target.delay(round((job.time or 0) / dt), probe, unit="dt")
            elif self._device.slot == "gate":
                target.append(self._gate, probe, copy=False)
            for gate in injected(probe) if injected else ():
                self._play(target, gate)

        width = self.backend.num_qubits
        return circuit.to_qiskit(fill, qubits=width, dt=dt, barriers=True, play=self._play)

    def _bits(self, jobs: Sequence[Job]) -> Sequence[Outcomes]:
        if not self._is_named:
            return self._on_backend(jobs)
        runs = [*map(self._aer_run, jobs)]
        if self._fake:
            counts = self._fake.run(runs)
        else:
            counts = run_on_aer(self.backend, runs, lambda _: (0.0, 0.0))
        return [
            {bit_string(outcome, job.bits): count for outcome, count in own.items()}
            for job, own in zip(jobs, counts, strict=True)
        ]

    def _aer_run(self, job: Job) -> AerRun:
        circuit, measured = self.to_qiskit(job), circuit_of(job).measured
        return AerRun(circuit, len(qubits_in_use(circuit)), measured, job.shots, self.seed(job))

    def _on_backend(self, jobs: Sequence[Job]) -> list[dict[str, int]]:
        """A submission has one seed, so a simulator's outcomes depend on the whole batch."""
        submission, seed = (
            EqualShots.of(jobs, self._offer.given.get("max_circuits")),
            self.seed(jobs[0]),
        )
        circuits = [*map(self.to_qiskit, jobs)]
        options: dict[str, Any] = {"shots": submission.shots}
        if hasattr(self.backend.options, "seed_simulator"):
            options["seed_simulator"] = seed % 2**31
        if self.backend.name == "aer_simulator":
            options |= _aer_method(circuits, submission.shots)
        repeated = submission.repeated(circuits)
        result = self.backend.run(repeated if repeated[1:] else repeated[0], **options).result()
        counts = result.get_counts()
        return submission.counts(counts if isinstance(counts, list) else [counts], seed)


def _aer_method(circuits: list[Any], shots: int) -> dict[str, str]:
    """After a reset, Aer would follow each shot of a noiseless circuit by itself."""
    if all(RESET not in circuit.count_ops() for circuit in circuits):
        return {}
    width = max(len(qubits_in_use(circuit)) for circuit in circuits)
    return {"method": "density_matrix"} if shots > 2**width else {}
