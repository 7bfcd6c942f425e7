"""The backend's operation that `device.gate` names."""

import re
from typing import Any

from qiskit.quantum_info import Choi, Operator, process_fidelity

from metroloop.backends.devices.qiskit.dialect import Dialect
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.text import normal_name, parse_number

#: Angles that are left out are the usual ones that bring the gate this close to the channel. A half
#: turn has a process fidelity of 0.5 with a quarter turn about the same axis.
_ALIKE = 0.9


def named_gate(words: str, dialect: Dialect, model: Model, qubits: int) -> Any:
    """For a name of the backend's, with its angles if it has any, as in "r(pi/2, 0)"; or for a
    gate such as "sx" that one of the backend's plays."""
    if not (parts := re.fullmatch(r"([^()]*)(?:\((.*)\)\s*)?", words)):
        raise InputError(f'device.gate: expected "sx" or "r(pi/2, 0)", say, got {words!r:.80}')
    name = normal_name(parts[1])
    counts = dialect.angles_by_name(qubits)
    if name not in counts:
        if parts[2] is None and (played := dialect.playing(name, qubits)):
            return played
        raise InputError(f"device.gate: unknown gate '{name}'; {expected_names(name, counts)}")
    if counts[name] and parts[2] is None:
        return _like_the_channel(name, dialect, model, qubits)
    try:
        angles = tuple(map(parse_number, parts[2].split(",") if parts[2] else ()))
    except InputError as error:
        raise InputError(f"device.gate: {error}") from None
    if len(angles) != counts[name]:
        raise InputError(f"device.gate: '{name}' takes {counts[name]} angle(s), got {len(angles)}")
    return dialect.bound(name, angles)


def _like_the_channel(name: str, dialect: Dialect, model: Model, qubits: int) -> Any:
    if model.dimensions == (2**qubits, 2**qubits):
        choi = model.expand(model.joint.example()[None], model.channel.times[0]).chois()[0]
        for spelling, matrix in dialect.variants(name, qubits, ()):
            # A wide prior is centred on the identity, which says nothing of the gate.
            is_idle = process_fidelity(Operator(matrix)) > _ALIKE
            if not is_idle and process_fidelity(Choi(choi), Operator(matrix)) > _ALIKE:
                return dialect.bound(name, spelling.spare)
    raise InputError(
        f"device.gate: '{name}' has angles, and the channel does not tell which; write them out, "
        'as in "r(pi/2, 0)"'
    )
