"""A Qiskit backend's target and properties, read as capabilities."""

import logging
from typing import Any

from metroloop.backends.devices.qiskit.dialect import Dialect
from metroloop.backends.devices.qiskit.waits import Timebase
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import RESET
from metroloop.compiler.circuits.hardware import Calibration, Capabilities, GateNoise, QubitNoise
from metroloop.compiler.errors import InputError

_log = logging.getLogger(__name__)
#: Vendors mark what is out of order with an error of 1, and at a half a reading is a coin toss.
BROKEN = 0.5


def gate_noise(target: Any, original: str, name: str) -> list[GateNoise]:
    """The figures of the operation `original`, under our `name`. A missing one stays missing."""
    entries = []
    for qubits, properties in target[original].items():
        error, duration = (getattr(properties, key, None) for key in ("error", "duration"))
        figures = _known(error=None if error is None else min(error, 1.0), duration=duration)
        entries.append(GateNoise(name=name, qubits=qubits or (), **figures))
    return entries


def describe(backend: Any, dialect: Dialect, probes: tuple[int, ...], key: str) -> Capabilities:
    """The backend's working qubits and gates. The `probes` are offered even if they are out of
    order, with a warning that names the problem file's `key`."""
    target = backend.target
    if not set(probes) <= set(range(backend.num_qubits)):
        raise InputError(
            f"{key}: {backend.name} has qubits 0 to {backend.num_qubits - 1}, and no {max(probes)}"
        )
    originals = {name: spelling.name for name, spelling in dialect.spellings.items()}
    originals |= {RESET: RESET} if RESET in target else {}
    entries = {name: gate_noise(target, original, name) for name, original in originals.items()}
    needed = [entries[name] for name in dialect.basis.split("_") if name in entries]
    usable = _working([*needed, gate_noise(target, "measure", "measure")], backend.num_qubits)
    for qubit in sorted(set(probes) - usable):
        _log.warning("%s: %s reports qubit %d as out of order", key, backend.name, qubit)
    if not (usable := usable | set(probes)):
        raise InputError(f"device.backend: {backend.name} reports every qubit as out of order")
    links = [] if _needs_moves(backend) else entries.get(dialect.two_qubit_gate, [])
    coupling = [link.qubits for link in links if link.error < BROKEN]
    return Capabilities(
        name=backend.name,
        qubits=tuple(sorted(usable)),
        probes=probes,
        coupling=None if () in coupling else tuple(coupling),  # type: ignore[arg-type]
        two_qubit_gate=dialect.two_qubit_gate,  # type: ignore[arg-type]
        one_qubit_gates=dialect.basis,
        delay_step=Timebase.of(target).step,
        max_shots=_most_shots(backend),
        calibration=Calibration(
            qubits=tuple(_qubit_noise(backend)),
            gates=tuple(entry for group in entries.values() for entry in group),
        ),
        repeat=True,
        reset=RESET in entries and _working([entries[RESET]], backend.num_qubits) >= usable,
        x="x" in entries and _working([entries["x"]], backend.num_qubits) >= usable,
        cx_recipe=dialect.recipe,  # type: ignore[arg-type]
        **_known(max_circuits=backend.max_circuits or None),
    )


def _needs_moves(backend: Any) -> bool:
    """IQM's chips with a resonator list a CZ between qubits, which only a transpiler can play."""
    return hasattr(backend, "has_resonators") and bool(backend.has_resonators())


def _most_shots(backend: Any) -> int:
    """Qiskit has no one place for it. IBM's backends and their fakes state a `max_shots` that
    nothing enforces any longer."""
    if any(kind.__module__.startswith("qiskit_ibm_runtime") for kind in type(backend).mro()):
        return limits.SHOTS
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    allowed = getattr(backend.options, "validator", {}).get("shots")
    stated = [
        getattr(configuration, "max_shots", None),
        getattr(backend, "max_shots", None),
        getattr(backend, "MAX_SHOTS", None),
        allowed[1] if isinstance(allowed, tuple) else None,
    ]
    return min(most for most in (*stated, limits.SHOTS) if isinstance(most, int) and most > 0)


def _is_noiseless(backend: Any) -> bool:
    """Whether it is known to be, and does not merely say nothing of its errors."""
    is_aer = type(backend).__module__.startswith("qiskit_aer.")
    return is_aer and getattr(backend.options, "noise_model", None) is None


def _known(**figures: Any) -> dict[str, Any]:
    return {key: value for key, value in figures.items() if value is not None}


def _working(operations: list[list[GateNoise]], count: int) -> set[int]:
    """The qubits on which each of these one-qubit operations exists and is in order."""
    qubits = set(range(count))
    for entries in operations:
        qubits &= {q for e in entries if e.error < BROKEN for q in e.qubits or range(count)}
    return qubits


def _qubit_noise(backend: Any) -> list[QubitNoise]:
    """A target has one readout error a qubit; IBM's properties have it in each direction."""
    target = backend.target
    properties = backend.properties() if hasattr(backend, "properties") else None
    measures = {entry.qubits: entry for entry in gate_noise(target, "measure", "measure")}
    result = []
    for qubit in range(backend.num_qubits):
        measure = measures.get((qubit,)) or measures.get(())
        error = measure.error if measure and "error" in measure.model_fields_set else None
        if error is None and _is_noiseless(backend):
            error = 0.0
        known = properties.qubit_property(qubit) if properties else {}
        both = [known.get(f"prob_meas{key}", [error])[0] for key in ("1_prep0", "0_prep1")]
        times = target.qubit_properties[qubit] if target.qubit_properties else None
        t1, t2 = (getattr(times, name, None) or None for name in ("t1", "t2"))
        figures = _known(readout=None if None in both else both, t1=t1, t2=t2)
        result.append(QubitNoise(qubit=qubit, **figures))
    return result
