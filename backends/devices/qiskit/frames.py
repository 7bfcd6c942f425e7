"""Changes of frame for a backend that has `r` and no `rz`, as IQM's have.

Made of pulses, a turn about z would carry the very error that a gate slot measures. But
r(θ, φ) rz(a) = rz(a) r(θ, φ − a), and rz commutes with a CZ, a wait and the measurement. So each
`rz` is dropped, and shifts the phase of the pulses that follow it.
"""

import math
from collections import defaultdict
from typing import Any

#: The operations that a change of frame passes through.
DIAGONAL = frozenset({"cz", "delay", "id", "barrier", "measure", "reset"})


def without_rz(circuit: Any) -> Any:
    """The same Qiskit circuit of `rz`, `r` and `DIAGONAL` operations, with no `rz`."""
    from qiskit.circuit.library import RGate

    played = circuit.copy_empty_like()
    frames: dict[Any, float] = defaultdict(float)
    for item in circuit.data:
        if item.name == "rz":
            frames[item.qubits[0]] += item.params[0]
        elif item.name == "r":
            angle, phase = item.params
            shifted = RGate(angle, (phase - frames[item.qubits[0]]) % math.tau)
            played.append(shifted, item.qubits, copy=False)
        else:
            played.append(item, copy=False)
    return played
