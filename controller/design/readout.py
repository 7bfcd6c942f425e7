"""Readout errors measured at the start of a run, with all qubits in |0> and then in |1>."""

from collections.abc import Mapping, Sequence

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import Noise

#: Each measured qubit, with the probability that it is misread.
Errors = list[tuple[int, float]]


def readout_errors(qubits: Sequence[int], prepared: int, counts: Mapping[int, int]) -> Errors:
    """Jeffreys' estimates, since no error seen is not yet an error of zero."""
    errors = []
    for bit, qubit in enumerate(qubits):
        wrong = sum(n for outcome, n in counts.items() if outcome >> bit & 1 != prepared)
        errors.append((qubit, (wrong + 0.5) / (sum(counts.values()) + 1)))
    return errors


def recalibrated(capabilities: Capabilities, ground: Errors, excited: Errors) -> Capabilities:
    """The device with only the measured qubits, and with these errors in place of its own."""
    noise, calibration = Noise(capabilities), capabilities.calibration
    measured = [
        noise.of_qubit(qubit).changed(qubit=qubit, readout=(up, down))
        for (qubit, up), (_, down) in zip(ground, excited, strict=True)
    ]
    return capabilities.changed(
        qubits=tuple(qubit for qubit, _ in ground),
        calibration=calibration.changed(qubits=(*calibration.qubits, *measured)),
    )
