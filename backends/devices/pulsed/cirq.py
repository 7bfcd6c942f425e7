"""Any Cirq sampler, or one of Google's virtual processors with its noise."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.devices.pulsed.base import PulsedDevice
from metroloop.backends.devices.pulsed.fillings import SlotName
from metroloop.backends.devices.pulsed.instructions import (
    ControlledZ,
    FrameTurn,
    GatePulse,
    Idle,
    Programme,
)
from metroloop.backends.devices.simulator import QubitCount
from metroloop.compiler.errors import InputError, MetroloopError, expected_names, in_words
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Counts, Text, choice, each, within
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

#: Each pulse as a power of X.
_EXPONENTS = {"x": 1.0, "sx": 0.5}
_MEASUREMENT_KEY = "bits"
#: The stream of the seed from which a virtual processor draws its shots.
_SHOTS_STREAM = 107


class CirqDevice(PulsedDevice):
    """`sampler` returns a `cirq.Sampler`, or that and a `cirq.Device` or a list of its qubits.

    `processor` names a virtual processor, such as "willow_pink". It is simulated with its noise,
    or else lends its qubits to the `sampler`. Failing both, there are so many `qubits` in a line.
    Qubits are numbered in Cirq's sorted order, and `probe` pins those of the slot.
    """

    kind: ClassVar[str] = "cirq"
    playable = ("wait", "echo", "x", "sx", "cz")

    sampler: user_code.Function | None = None
    processor: Text | None = None
    qubits: QubitCount | None = None
    slot: Annotated[SlotName, choice(SlotName)] | None = None
    probe: Annotated[Counts, each(within(0), empty=True)] = ()

    def _check(self) -> None:
        if self.sampler is None and self.processor is None:
            raise InputError(
                'give sampler = "file.py:function", or a processor such as "willow_pink"'
            )

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        return cls(**user_code.resolve(keys, cls.section, "sampler", files))

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.sampler) if self.sampler else {}

    def check(self, model: Model) -> None:
        super().check(model)
        if "amplitude" in model.channel.settable():
            raise InputError("device.kind: Cirq has gates and no pulses, so it sets no amplitude")

    def open(self, model: Model, slots: Slots, seed: int) -> "CirqAdapter":
        try:
            import cirq  # noqa: F401
        except ImportError:
            raise InputError("device.kind: cirq needs metroloop's `cirq` extra") from None
        return CirqAdapter(self, model, slots, seed)


class CirqAdapter:
    """Each job is a circuit of its own: a wait in Cirq holds up every qubit of its circuit."""

    def __init__(self, device: CirqDevice, model: Model, slots: Slots, seed: int) -> None:
        import cirq

        self._filling = device.filling(model)
        self._seed = seed
        self._sampler: Any = None
        self._noise = None
        layout: Any = None
        if device.processor:
            layout, self._noise = _virtual_processor(device.processor)
        if device.sampler:
            self._sampler, own_layout = _users_sampler(device.sampler)
            layout = layout if own_layout is None else own_layout
        if layout is None:
            listed = device.chip_plan.targets if device.chip_plan else ()
            if listed == "all" and device.qubits is None:
                raise InputError(
                    'device.qubits: run.targets = "all" needs to know how many there are'
                )
            named = [*device.probe, *(() if listed == "all" else sum(listed, ()))]
            layout = cirq.LineQubit.range(
                device.qubits or 1 + max([slots.probe_qubits - 1, *named])
            )
        metadata = layout.metadata if isinstance(layout, cirq.Device) else None
        if isinstance(layout, cirq.Device) and metadata is None:
            raise InputError("device.sampler: its device names no qubits; return a list of them")
        self._qubits = sorted(metadata.qubit_set if metadata else layout)[: device.qubits]
        self._offer = self._described(device, slots, metadata)

    def _described(self, device: CirqDevice, slots: Slots, metadata: Any) -> "Capabilities":
        numbers = {qubit: number for number, qubit in enumerate(self._qubits)}
        coupling = None
        if metadata is not None:
            edges = [edge for edge in metadata.nx_graph.edges if numbers.keys() >= set(edge)]
            coupling = sorted((numbers[a], numbers[b]) for e in edges for a, b in (e, e[::-1]))
        durations = getattr(metadata, "gate_durations", None) or {}
        known = [time for family, time in durations.items() if _pulse("sx", 0.0) in family]
        seconds = known[0].total_nanos() * 1e-9 if known else None
        pulse_times = dict.fromkeys(numbers.values(), seconds)
        offer = device.offer(pulse_times, slots, coupling)
        return offer.changed(simulated=self._sampler is None)

    def capabilities(self) -> "Capabilities":
        return self._offer

    def run(self, job: Job) -> Outcomes:
        return self.run_batch([job])[0]

    def run_batch(self, jobs: Sequence[Job]) -> list[Outcomes]:
        import cirq

        sampler = self._sampler
        if sampler is None:
            state = np.random.SeedSequence([self._seed, _SHOTS_STREAM, *(job.id for job in jobs)])
            sampler = cirq.DensityMatrixSimulator(
                noise=self._noise, dtype=np.complex128, seed=int(state.generate_state(1)[0])
            )
        circuits = [self.to_cirq(self._filling.programme(job)) for job in jobs]
        results = sampler.run_batch(circuits, repetitions=[job.shots for job in jobs])
        return [result.measurements[_MEASUREMENT_KEY] for (result,) in results]

    def to_cirq(self, programme: Programme) -> Any:
        """Changes of frame go into the phases of later pulses, and so does a shift of the drive."""
        import cirq

        frames: dict[int, float] = defaultdict(float)
        operations = []
        for instruction in programme.instructions:
            match instruction:
                case FrameTurn(qubit, angle):
                    frames[qubit] += angle
                case GatePulse(qubit, gate):
                    operations.append(_pulse(gate, frames[qubit]).on(self._qubits[qubit]))
                case Idle(qubits, seconds):
                    waiting = [self._qubits[qubit] for qubit in qubits]
                    operations.append(cirq.wait(*waiting, picos=round(seconds * 1e12)))
                    for qubit in qubits:
                        frames[qubit] += math.tau * programme.shift * seconds
                case ControlledZ(qubits):
                    operations.append(cirq.CZ(*(self._qubits[qubit] for qubit in qubits)))
        measured = [self._qubits[qubit] for qubit in programme.measured]
        return cirq.Circuit(operations, cirq.Moment(cirq.measure(measured, key=_MEASUREMENT_KEY)))

    def close(self) -> None:
        pass


def _pulse(gate: str, frame: float) -> Any:
    import cirq

    axis = -math.remainder(frame, math.tau) / math.pi
    return cirq.PhasedXZGate(x_exponent=_EXPONENTS[gate], z_exponent=0, axis_phase_exponent=axis)


def _virtual_processor(name: str) -> tuple[Any, Any]:
    """Its `cirq.Device` and its noise model, both from the calibration that comes with Cirq."""
    try:
        from cirq_google import NoiseModelFromGoogleNoiseProperties, engine
    except ImportError:
        raise InputError("device.processor: it needs metroloop's `cirq` extra") from None

    known = engine.list_virtual_processors()
    if (name := normal_name(name)) not in known:
        raise InputError(f"device.processor: unknown '{name}'; {expected_names(name, known)}")
    noise = NoiseModelFromGoogleNoiseProperties(engine.load_device_noise_properties(name))
    return engine.create_device_from_processor_id(name), noise


def _users_sampler(function: Callable[..., Any]) -> tuple[Any, Any]:
    """The sampler, and its device or its qubits if the function gives them."""
    import cirq

    try:
        made = function()
    except Exception as error:
        raise MetroloopError(
            f"device.sampler: it could not be opened: {in_words(error)}"
        ) from error
    sampler, layout = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(sampler, cirq.Sampler):
        raise InputError(
            "device.sampler: the function must return a cirq.Sampler, or that and its qubits; "
            f"got {made!r:.80}"
        )
    return sampler, layout
