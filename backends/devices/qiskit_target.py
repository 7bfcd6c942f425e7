"""A Qiskit backend's target and properties, read as capabilities."""

import math
from typing import Any, Literal

from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Calibration, Capabilities, GateNoise, QubitNoise
from metroloop.compiler.errors import InputError, expected_names

#: Vendors mark a gate that is out of order with an error of 1.
_BROKEN = 0.5


def find_fake_backend(name: str) -> Any | None:
    """The fake backend of this name, or None if the name does not start with "fake"."""
    if not name.startswith("fake"):
        return None
    try:
        from qiskit_ibm_runtime import fake_provider
    except ImportError:
        raise InputError(f"device.backend: {name} needs metroloop's `ibm` extra") from None
    kinds = {getattr(kind, "backend_name", ""): kind for kind in vars(fake_provider).values()}
    kinds.pop("", None)
    if name not in kinds:
        raise InputError(f"device.backend: unknown name '{name}'; {expected_names(name, kinds)}")
    return kinds[name]()


def speaks_our_gates(backend: Any) -> bool:
    """If not, circuits are translated gate by gate and the calibration is approximate."""
    names = set(backend.target.operation_names)
    return bool(names & {"cx", "cz", "ecr"}) and ("u" in names or {"rz", "sx"} <= names)


def describe(backend: Any) -> Capabilities:
    target = backend.target
    names = set(target.operation_names)
    pairwise = [
        n for n in ("cx", "cz", "ecr", *sorted(names)) if n in names and _width(target, n) == 2
    ]
    source = next(iter(pairwise), None)
    two_qubit: Any = source if source in ("cx", "cz", "ecr") else "cx"
    one_qubit: Literal["u", "rz_sx"] = (
        "rz_sx" if "u" not in names and {"rz", "sx"} <= names else "u"
    )
    entries = {name: name for name in ("u", "rz", "sx", "x", "reset") if name in names}
    gates = [
        GateNoise(
            name=name,
            qubits=qubits or (),
            error=min(getattr(properties, "error", None) or 0.0, 1.0),
            duration=getattr(properties, "duration", None) or 0.0,
        )
        for name, original in (entries | ({two_qubit: source} if source else {})).items()
        for qubits, properties in target[original].items()
    ]
    links = [gate for gate in gates if gate.name == two_qubit]
    coupled = all(gate.qubits for gate in links)
    steps = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    return Capabilities(
        name=backend.name,
        qubits=tuple(range(backend.num_qubits)),
        coupling=tuple(g.qubits for g in links if g.error < _BROKEN) if coupled else None,  # type: ignore[misc]
        two_qubit_gate=two_qubit,
        one_qubit_gates=one_qubit,
        delay_step=steps * target.dt if target.dt and "delay" in names else None,
        max_shots=getattr(configuration, "max_shots", None) or limits.SHOTS,
        calibration=Calibration(qubits=tuple(_qubit_noise(backend)), gates=tuple(gates)),
        repeat=True,
        reset="reset" in names,
    )


def _width(target: Any, name: str) -> int:
    operation = target.operation_from_name(name)
    return 0 if isinstance(operation, type) else int(operation.num_qubits)


def _qubit_noise(backend: Any) -> list[QubitNoise]:
    """A target has one readout error a qubit; IBM's properties have it in each direction."""
    target = backend.target
    properties = backend.properties() if hasattr(backend, "properties") else None
    result = []
    for qubit in range(backend.num_qubits):
        error = getattr(target["measure"].get((qubit,)), "error", None) or 0.0
        known = properties.qubit_property(qubit) if properties else {}
        up, down = (known.get(f"prob_meas{key}", [error])[0] for key in ("1_prep0", "0_prep1"))
        times = target.qubit_properties[qubit] if target.qubit_properties else None
        t1, t2 = (getattr(times, name, None) or None for name in ("t1", "t2"))
        result.append(QubitNoise(qubit=qubit, readout=(up, down), t1=t1, t2=t2))
    return result
