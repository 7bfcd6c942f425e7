"""From a comb to a circuit with open slots: probes on the first qubits, memory above them."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from metroloop.compiler.circuits.builder import Builder
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.dilation import completed
from metroloop.compiler.circuits.kernels import mismatch
from metroloop.compiler.circuits.pair import compile_pair
from metroloop.compiler.circuits.simulation import ideal_tester
from metroloop.compiler.circuits.synthesis import add_entangled, add_isometry
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.testers.comb import Comb
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: The largest error allowed in any amplitude of a compiled circuit.
TOLERANCE = 2e-8
#: In radians. A direction that is moved this far gives up about 1% of the information, and the
#: pulse that is saved would lose more.
_NEAR_A_PULSE = 0.1
_QUARTER = math.pi / 2


@cache
def _levels(slots: Slots, dim: int, memory: int) -> Array:
    """The register's basis state for each state of memory ⊗ probes with `dim` levels a probe."""
    index = np.arange(memory)
    for _ in range(slots.width):
        index = (index[:, None] * 2**slots.qubits_per_use + np.arange(dim)).ravel()
    return index


def _embedded(isometry: Array, rows: Array, columns: Array, size: int) -> Array:
    """The isometry on these basis states of a register, completed on those between them."""
    if isometry.shape == (size, columns[-1] + 1):
        return isometry
    tall = np.zeros((size, len(columns)), dtype=complex)
    tall[rows] = isometry
    full = completed(tall, int(columns[-1]) + 1)
    order = np.concatenate([columns, np.setdiff1d(np.arange(full.shape[1]), columns)])
    return full[:, np.argsort(order)]


def compile_comb(comb: Comb) -> Circuit:
    """The circuit of a comb.

    Row n of the comb's measurement is read as the bit string of n. Bit strings beyond the last row
    never occur.
    """
    if circuit := compile_pair(comb):
        return circuit
    slots = comb.slots
    probes = slots.probe_qubits
    builder = Builder()
    first, *steps = comb.isometries
    state = np.zeros((comb.memories[0], 2**probes), dtype=complex)
    state[:, _levels(slots, slots.input_dim, 1)] = first.reshape(len(state), -1)
    # The memory stays in its Schmidt basis, and the next step absorbs the difference.
    basis = add_entangled(builder, state, range(probes), range(probes, 2 * probes))
    absorbed = basis.T @ steps[0].reshape(len(steps[0]), len(basis), -1)
    steps[0] = absorbed.reshape(len(absorbed), -1)
    used = probes
    for number, step in enumerate(steps, 1):
        builder.flush()
        for qubits in slots.qubits_of_uses:
            builder.add(Gate(SENSE, qubits))
        last = number == len(steps)
        columns = _levels(slots, slots.output_dim, step.shape[1] // slots.layer_dims[1])
        rows = (
            np.arange(len(step)) if last else _levels(slots, slots.input_dim, comb.memories[number])
        )
        used = max(probes, qubits_for(int(max(rows[-1], columns[-1])) + 1))
        add_isometry(builder, _embedded(step, rows, columns, 2**used), range(used), measured=last)
    return Circuit(builder.gates(), tuple(range(used)))


def verified_tester(circuit: Circuit, wanted: Tester) -> Tester:
    """The circuit's own tester, once it is seen to be the wanted one row for row."""
    made = ideal_tester(circuit, wanted.slots)
    error = mismatch(made.amplitudes, made.labels, wanted.amplitudes)
    if not error <= TOLERANCE:
        raise MetroloopError(f"a compiled circuit differs from its tester by {error:.1e}")
    return made


def with_fewer_pulses(comb: Comb) -> Comb:
    """The comb with its probe state and its measured axis put on a pole or on the equator, if they
    are near one. Any comb but that of one qubit in one slot stays as it is."""
    if [step.shape for step in comb.isometries] != [(2, 1), (2, 2)]:
        return comb
    state, measurement = comb.isometries
    up, down = _rounded(measurement[0])
    rows = np.array([[up, down], [-down.conjugate(), up.conjugate()]])
    return replace(comb, isometries=(_rounded(state[:, 0])[:, None], rows))


def _rounded(state: Array) -> Array:
    polar = 2 * math.atan2(abs(state[1]), abs(state[0]))
    nearest = round(polar / _QUARTER) * _QUARTER
    if abs(polar - nearest) > _NEAR_A_PULSE:
        return state
    lengths = np.array([math.cos(nearest / 2), math.sin(nearest / 2)])
    rounded: Array = lengths * np.exp(1j * np.angle(state))
    return rounded
