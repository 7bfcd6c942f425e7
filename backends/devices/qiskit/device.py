"""Any Qiskit BackendV2. Circuits arrive routed and in native gates, and are run as they are."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from metroloop.backends.adapter import Job, Outcomes, circuit_of
from metroloop.backends.chip import Parts, Qubits, in_layers, targets_on
from metroloop.backends.devices.aer_runs import AerRun, qubits_in_use, run_on_aer
from metroloop.backends.devices.qiskit.fakes import FakeSimulator, find_fake_backend
from metroloop.backends.devices.simulator import SimulatedDevice, Simulator
from metroloop.backends.equal_shots import EqualShots
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import RESET, SENSE
from metroloop.compiler.conventions import bit_string
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Counts, Text, choice, each, table_of, within
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.backends.devices.injection import Injection
    from metroloop.backends.devices.qiskit.slot import Slot
    from metroloop.compiler.circuits.hardware import Capabilities

#: A simulator would make one joint state of a layer, so it is handed none wider than this.
_MOST_JOINT_QUBITS = 6
#: Where the `run` of a backend that is known to be a simulator comes from.
_SIMULATORS = ("qiskit_aer.", "qiskit.providers.", "qiskit_ibm_runtime.fake_provider.")
_SlotName = Literal["inject", "gate", "delay"]


class QiskitDevice(SimulatedDevice):
    """`backend` is a fake backend's name, "aer_simulator", "file.py:function", or a BackendV2.

    `slot` is "inject" (the problem's channel at `truth`, as a demonstration), "gate" (the native
    gate `gate`, such as "cz" or "r(pi/2, 0)"), or "delay" (a wait of the job's time in seconds;
    with a `truth`, the channel is injected after it). `probe` pins the slot's physical qubits, in
    the channel's order and copy by copy. Any that it leaves out, and all ancillas, are chosen.
    `options` are passed to the backend's `run`.
    """

    kind: ClassVar[str] = "qiskit"

    backend: Annotated[Any, lambda backend: backend]
    slot: Annotated[_SlotName, choice(_SlotName)] = "inject"
    gate: Text | None = None
    probe: Annotated[Counts, each(within(0), empty=True)] = ()
    options: Annotated[dict[str, Any], table_of(lambda value: value)] = {}  # noqa: RUF012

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
        if "shots" in self.options:
            raise InputError("device.options: the run chooses the shots; set run.shots instead")
        if self.slot == "gate" and self.truth is not None:
            raise InputError(
                'device.truth: with device.slot = "gate" the backend\'s own gate is measured, so '
                "no value can be set; remove the key"
            )
        if self.slot == "gate" and len(model.channel.times) > 1:
            raise InputError(
                'channel.time: with device.slot = "gate" a use is one native gate, whose length '
                "cannot be chosen; to play it several times in a row, set strategy.repeats"
            )
        if (knobs := [*model.knobs.keyed()]) and not self.injects:
            raise InputError(
                f'knobs.{knobs[0]}: a Qiskit backend with slot = "{self.slot}" cannot turn this '
                "knob; that takes an adapter of the lab's own"
            )
        if self.slot == "delay" and model.channel.times == (None,):
            raise InputError('device.slot: "delay" needs a channel with a time, in seconds')

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        unused = super().unused_keys(slots)
        count = slots.probe_qubits
        if len(self.probe) > count:
            unused["probe"] = (
                f"the slot takes {count} qubit(s), so only {list(self.probe[:count])} is used and "
                f"{list(self.probe[count:])} is not. Ancillas are chosen by their calibration"
            )
        if self.options and isinstance(self.backend, str) and ":" not in self.backend:
            unused["options"] = "it has no effect on a simulator that is given by its name"
        if self.corrects:
            unused["corrects"] = "it has no effect, since a backend's drive cannot be shifted"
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
            backend = AerSimulator() if name == "aer_simulator" else find_fake_backend(name)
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
        from metroloop.backends.devices.qiskit.dialect import Dialect

        super().__init__(device, model, slots, seed)
        self.backend = backend
        self._device = device
        self._dialect = Dialect(backend, frames=device.slot_is_native_gate)
        offer = self._described().changed(slot_is_delay=False, simulated=device.is_simulated)
        self._slot = self._chosen_slot()
        offer = self._slot.offered(offer)
        #: By target, if a channel is injected.
        self._injections: dict[Qubits, Injection] = {}
        if device.injects:
            offer = self._with_injections(offer)
        # Jobs that are played side by side are one circuit, so the backend's limit does not hold.
        if self._chip and "max_circuits" in offer.given:
            offer = offer.changed(max_circuits=limits.BATCH_JOBS)
        self._offer = offer.changed(equal_shots=self._has_equal_shots)

    def _described(self) -> "Capabilities":
        from metroloop.backends.devices.qiskit.description import describe

        if self._chip is None:
            probes = self._device.probe
            offer = describe(self.backend, self._dialect, probes, "device.probe")
            return offer.changed(probes=probes[: self.slots.probe_qubits])
        listed = () if self._chip.targets == "all" else self._chip.targets
        qubits = tuple(sorted({qubit for target in listed for qubit in target}))
        return describe(self.backend, self._dialect, qubits, "run.targets").changed(probes=())

    def _chosen_slot(self) -> "Slot":
        from metroloop.backends.devices.qiskit.named_gate import named_gate
        from metroloop.backends.devices.qiskit.slot import Delay, EchoSlot, NativeGate, Slot

        device = self._device
        if device.gate is not None:
            targets = self._chip.targets if self._chip else None
            gate = named_gate(device.gate, self._dialect, self.model, self.slots.qubits_per_use)
            return NativeGate(self.backend, gate, self.slots, targets)
        if device.slot == "delay":
            is_echo = self.model.channel.is_refocused
            return EchoSlot(self.backend, self._dialect) if is_echo else Delay(self.backend)
        return Slot()

    def _with_injections(self, offer: "Capabilities") -> "Capabilities":
        from metroloop.backends.devices.injection import Injection

        if self._chip is None:
            self._injections[()] = Injection(offer, self.model, self.slots)
            return self._injections[()].capabilities
        parts = Parts(offer)
        entries = []
        for target in targets_on(offer, self._chip.targets, self.slots.probe_qubits):
            try:
                injection = Injection(parts.of(target), self.model, self.slots)
            except InputError:
                raise InputError(
                    "run.targets: a target has no spare qubit, which injecting a noisy channel "
                    'takes. To measure the backend itself, set device.slot to "delay" or "gate" '
                    'and remove device.truth; to simulate any channel, set device.kind = "aer"'
                ) from None
            self._injections[target] = injection
            entries += [g for g in injection.capabilities.calibration.gates if g.name == SENSE]
        return offer.with_gates(entries)

    @property
    def truth(self) -> list[float] | dict[Qubits, list[float]] | None:
        return super().truth if self._injections else None

    def capabilities(self) -> "Capabilities":
        return self._offer

    @cached_property
    def _is_named(self) -> bool:
        """Whether the backend was given by its name. Only then is it known to be a plain
        simulator, since a user's own object may have been altered."""
        name = self._device.backend
        return isinstance(name, str) and normal_name(name) == self.backend.name

    @property
    def _has_equal_shots(self) -> bool:
        """A simulator that is given by name draws each job's shots from its probabilities."""
        return not self._is_named

    @cached_property
    def _fake(self) -> FakeSimulator | None:
        is_fake = self._is_named and self.backend.name.startswith("fake")
        return self._simulate_fake() if is_fake else None

    def _simulate_fake(self) -> FakeSimulator:
        return FakeSimulator(self.backend)

    def to_qiskit(self, job: Job) -> Any:
        """The job with its slots filled, between barriers so that nothing cancels across one."""
        circuit = circuit_of(job)
        dt = self.backend.target.dt
        injection = self._injections.get(job.target) or self._injections.get(())
        injected = injection.player(self.kraus(job)) if injection else None

        def fill(target: Any, probe: tuple[int, ...]) -> None:
            self._slot.play(target, probe, job.time)
            for gate in injected(probe) if injected else ():
                self._dialect.play(target, gate)

        width = self.backend.num_qubits
        play = self._dialect.play
        return self._dialect.finished(
            circuit.to_qiskit(fill, qubits=width, dt=dt, barriers=True, play=play)
        )

    def _bits(self, jobs: Sequence[Job]) -> Sequence[Outcomes]:
        return self._simulated(jobs) if self._is_named else self._on_backend(jobs)

    def _simulated(self, jobs: Sequence[Job]) -> list[dict[str, int]]:
        """A target at a time, each with the noise of its own qubits."""
        by_target: dict[Qubits, list[Job]] = {}
        for job in jobs:
            by_target.setdefault(job.target, []).append(job)
        found: dict[Job, dict[int, int]] = {}
        for own in by_target.values():
            runs = [*map(self._aer_run, own)]
            counts = self._fake.run(runs) if self._fake else run_on_aer(self.backend, runs)
            found |= dict(zip(own, counts, strict=True))
        return [{bit_string(n, job.bits): count for n, count in found[job].items()} for job in jobs]

    def _aer_run(self, job: Job) -> AerRun:
        circuit = self.to_qiskit(job)
        measured = circuit_of(job).measured
        readout = [self._fake.readout_errors(q) if self._fake else (0.0, 0.0) for q in measured]
        width = len(qubits_in_use(circuit))
        return AerRun(circuit, width, measured, job.shots, self.seed(job), readout)

    def _is_too_wide(self, jobs: Sequence[Job]) -> bool:
        """Whether the backend is a simulator, and a layer has too many qubits for it."""
        source = getattr(self.backend.run, "__module__", None) or ""
        widths = [sum(len(job.target) for job in layer) for layer in in_layers(jobs)]
        return source.startswith(_SIMULATORS) and max(widths) > _MOST_JOINT_QUBITS

    def circuits_of(self, submission: EqualShots) -> list[Any]:
        """The Qiskit circuit that is submitted for each layer."""
        from metroloop.backends.devices.qiskit.wide import side_by_side

        return [
            side_by_side([*map(self.to_qiskit, layer)], self.backend.target)
            for layer in submission.layers
        ]

    def _on_backend(self, jobs: Sequence[Job]) -> list[dict[str, int]]:
        """A submission has one seed, so a simulator's outcomes depend on the whole batch."""
        layers = [[job] for job in jobs] if self._is_too_wide(jobs) else in_layers(jobs)
        submission = EqualShots.of(layers, self._offer.max_shots)
        circuits = self.circuits_of(submission)
        seed = self.seed(jobs[0])
        options = self._device.options | {"shots": submission.shots}
        # One stated seed for all submissions would give them all the same random numbers.
        is_seeded = hasattr(self.backend.options, "seed_simulator") or "seed_simulator" in options
        first_seed = seed + (options.get("seed_simulator") or 0)
        if self.backend.name == "aer_simulator":
            options = _aer_method(circuits, submission.shots) | options
        repeated = submission.repeated(circuits)
        submitted = []
        most = self.backend.max_circuits or len(repeated)
        # All parts are submitted before any is waited for, so that they queue together.
        for start in range(0, len(repeated), most):
            part = repeated[start : start + most]
            if is_seeded:
                options["seed_simulator"] = (first_seed + start * submission.shots) % 2**31
            submitted.append(self.backend.run(part if len(part) > 1 else part[0], **options))
        counts = []
        for job in submitted:
            own = job.result().get_counts()
            counts += own if isinstance(own, list) else [own]
        found = submission.counts(counts, seed)
        return [found[job] for job in jobs]


def _aer_method(circuits: list[Any], shots: int) -> dict[str, str]:
    """After a reset, Aer would follow each shot of a noiseless circuit by itself."""
    if all(RESET not in circuit.count_ops() for circuit in circuits):
        return {}
    width = max(len(qubits_in_use(circuit)) for circuit in circuits)
    return {"method": "density_matrix"} if shots > 2**width else {}
