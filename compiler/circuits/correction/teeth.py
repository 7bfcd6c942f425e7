"""A code as gates, and whole circuits of them.

A *tooth* resets the probe and the helpers, encodes, lets the probe meet the channel one or more
times, and decodes. Its qubits are the probe's, then the memory, and then the helpers. A circuit
prepares the memory, plays its teeth, resets once more and measures the memory. So the resets mark
where each part begins, even in the device's own gates.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from metroloop.compiler.circuits.builder import HADAMARD, Builder, rotation
from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate, Stretch, times_in_a_row
from metroloop.compiler.circuits.native import turn
from metroloop.compiler.circuits.noise import superoperator
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.circuits.synthesis import add_isometry, add_rotations
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.testers.codes.code import Code
from metroloop.compiler.testers.codes.tangent import Tangent
from metroloop.compiler.testers.tester import nearest_isometry

#: A one-qubit recovery with a trace below this is a reflection, which takes one CX and not two.
#: It is one whenever the words are orthogonal.
_TRACELESS = 1e-6


def tooth_of(code: Code, tangent: Tangent, uses: int = 1) -> Gates:
    """The gates of one tooth of a code, for the channel that the tangent describes.

    Only a probe of one qubit can have more `uses` than one in a tooth. Between those a gate undoes
    the channel's largest Kraus operator, so that errors add up in the same span and one recovery
    mends them all. An error then costs a little signal, but the gates are fewer.
    """
    memory = tangent.probe_qubits
    scratch = [*range(memory), *range(memory + 1, memory + code.ancillas)]
    use = Gate(SENSE, tuple(range(memory)))
    choi = tangent.choi
    further: Gates = ()
    if uses > 1:
        undoing = dagger(nearest_isometry(tangent.kraus[0]))
        further = (turn(0, undoing), use) * (uses - 1)
        once = superoperator(tangent.kraus)
        total = np.linalg.matrix_power(once @ superoperator(undoing[None]), uses - 1) @ once
        choi = total.reshape(2, 2, 2, 2).transpose(2, 0, 3, 1).reshape(4, 4)
    return (
        *(Gate(RESET, (qubit,)) for qubit in scratch),
        *_encoding(code.on_qubits(memory), memory, scratch),
        use,
        *further,
        *_decoding(code.recovery(choi, memory), memory, scratch),
    )


def _encoding(words: Array, memory: int, scratch: Sequence[int]) -> Gates:
    """Gates that prepare the word ψ_a on the `scratch` qubits if the memory is a.

    `words` is (2, levels). One CX from the memory is enough, because up to a phase ψ_a = B X^a (cos
    α |0> + sin α |1>), with an isometry B and sin 2α = |<ψ_0|ψ_1>|.
    """
    overlap = np.vdot(*words)
    aligned = np.column_stack([words[0], words[1] * np.exp(-1j * np.angle(overlap))])
    angle = math.asin(min(float(abs(overlap)), 1.0)) / 2
    cosine, sine = math.cos(angle), math.sin(angle)
    builder = Builder()
    builder.rotate(scratch[0], rotation("y", 2 * angle))
    builder.cx(memory, scratch[0])
    add_isometry(builder, nearest_isometry(aligned @ [[cosine, -sine], [-sine, cosine]]), scratch)
    return builder.gates()


def _decoding(recovery: Array, memory: int, scratch: Sequence[int]) -> Gates:
    """Gates that apply the `recovery` to the `scratch` qubits if the memory is 1.

    They do so only up to a phase, and up to a unitary on those qubits, which are reset next.
    """
    triangle, axes = scipy.linalg.schur(recovery, output="complex")
    builder = Builder()
    if len(scratch) == 1 and abs(np.trace(recovery)) < _TRACELESS:
        builder.rotate(scratch[0], HADAMARD @ dagger(axes))
        builder.cx(memory, scratch[0])
    else:
        add_isometry(builder, dagger(axes), scratch, measured=True)
        add_rotations(builder, "z", np.angle(np.diag(triangle)), scratch, memory)
    return builder.gates()


def is_tooth(control: Gates) -> bool:
    return bool(control) and control[0].name == RESET


def uses_of(tooth: Gates) -> int:
    return sum(gate.name == SENSE for gate in tooth)


def qubits_of(tooth: Gates) -> int:
    """The number of a tooth's qubits before it is fitted: the memory and those it resets."""
    return 1 + sum(gate.name == RESET for gate in tooth)


def shortened(tooth: Gates, uses: int) -> Gates:
    """The tooth with only its first `uses` uses, and the same recovery."""
    places = [place for place, gate in enumerate(tooth) if gate.name == SENSE]
    return tooth[: places[uses - 1]] + tooth[places[-1] :]


def corrected(tooth: Gates, repeats: int, prepare: Array, measure: Array) -> Circuit:
    """A circuit of teeth with `repeats` uses in all, between two (2, 2) unitaries on the memory.

    Uses that do not fill a whole tooth go into a shorter one, which comes first.
    """
    memory = next(len(gate.qubits) for gate in tooth if gate.name == SENSE)
    wholes, rest = divmod(repeats, uses_of(tooth))
    short = shortened(tooth, rest) if rest else ()
    resets = (gate for gate in tooth if gate.name == RESET)
    head, tail = (turn(memory, prepare), *short), (*resets, turn(memory, measure))
    return Circuit.of_stretches((Stretch(head), Stretch(tooth, wholes), Stretch(tail)), (memory,))


def has_teeth(circuit: Circuit) -> bool:
    """Whether its repeats hand their signal to another qubit."""
    if RESET not in circuit.names:
        return False
    gates = [gate for block, _ in circuit.stretches for gate in block]
    probe = {qubit for gate in gates if gate.name == SENSE for qubit in gate.qubits}
    is_wiped = probe <= {gate.qubits[0] for gate in gates if gate.name == RESET}
    return bool(probe) and is_wiped and probe.isdisjoint(circuit.measured)


def parts(circuit: Circuit) -> list[Stretch]:
    """The circuit, cut before each reset of the qubit that is reset first."""
    gates = circuit.gates
    mark = next(gate for gate in gates if gate.name == RESET)
    start = gates.index(mark)
    found = [Stretch(gates[:start])]
    while start < len(gates):
        try:
            period = gates.index(mark, start + 1) - start
        except ValueError:
            period = len(gates) - start
        times = times_in_a_row(gates, start, period)
        if gates[start + period * times :][:1] not in ((), (mark,)):
            times -= 1  # The last copy is only the beginning of a longer part.
        found.append(Stretch(gates[start : start + period], times))
        start += period * times
    return found


def placed_teeth(target: Target, circuit: Circuit, time: float | None) -> Circuit:
    """`Target.place` for a circuit with teeth, in a time that does not grow with their number."""
    target.refuse_unplayable(circuit)
    qubits = circuit.qubits[-1] + 1
    fitted = [Stretch(target.place_block(gates, qubits, time), n) for gates, n in parts(circuit)]
    return Circuit.of_stretches(fitted, tuple(target.layout[q] for q in circuit.measured))
