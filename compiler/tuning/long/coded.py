"""Combs that correct errors between uses, as starts for the search.

From a random start the search seldom finds them, since a code pays only once all its teeth agree.
"""

import numpy as np
import scipy.linalg

from metroloop.compiler.circuits.builder import HADAMARD, rotation
from metroloop.compiler.circuits.circuit import RESET, SENSE
from metroloop.compiler.circuits.dilation import completed
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.codes.code import useful_codes
from metroloop.compiler.testers.codes.local import local_tangent
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.long.teeth import Teeth


def coded_teeth(belief: Belief, slots: Slots, time: float | None, qubits: int) -> Teeth | None:
    """The best code that fits, with its memory read in the middle of a fringe; None if none does.

    From the lowest up, the register holds the probe, the helpers, the memory and any spare qubits.
    """
    tangent = local_tangent(belief, Knobs(time))
    codes = useful_codes(tangent, qubits - slots.probe_qubits) if tangent else []
    if not (tangent and codes):
        return None
    words = codes[0].on_qubits(slots.probe_qubits)
    scratch = slots.probe_qubits + codes[0].helpers
    levels = words.shape[1]
    spare = np.eye(2 ** (qubits - scratch - 1))

    def by_memory(if_zero: Array, if_one: Array) -> Array:
        return np.kron(spare, scipy.linalg.block_diag(if_zero, if_one))

    def on_memory(unitary: Array) -> Array:
        return np.kron(spare, np.kron(unitary, np.eye(levels)))

    encode = by_memory(*(completed(word[:, None]) for word in words))
    decode = by_memory(np.eye(levels), codes[0].recovery(tangent.choi, slots.probe_qubits))
    # Only the highest qubit can be reset, so the probe's and the helpers go there in turn.
    shift = _lowest_to_top(qubits)
    back = np.linalg.matrix_power(shift.T, scratch)
    tooth = [shift @ decode, *[shift] * (scratch - 1), encode @ back]
    read = on_memory(rotation("x", np.pi / 2)) @ decode
    unitaries = [encode @ on_memory(HADAMARD), *tooth * (slots.copies - 1), read]
    between = (SENSE, *(RESET,) * scratch) * (slots.copies - 1) + (SENSE,)
    return Teeth(np.array(unitaries, dtype=complex), between, slots.probe_qubits)


def _lowest_to_top(qubits: int) -> Array:
    """Moves the lowest qubit's state to the highest, and every other one down."""
    size = 2**qubits
    return np.eye(size).reshape(size // 2, 2, size).swapaxes(0, 1).reshape(size, size)
