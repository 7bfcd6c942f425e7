"""Several circuits on Aer, each with its own shots and its own seed.

Aer takes one number of shots and one seed for a whole submission. So it is asked for the exact
probabilities of all the circuits at once, and each one's shots are drawn from those. A circuit
that is too wide for a density matrix to pay is sampled by Aer, in a submission of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.devices.density import misread
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import RESET
from metroloop.compiler.errors import MetroloopError

#: On this many qubits a density matrix costs no more than calling Aer does.
_ALWAYS_EXACT_QUBITS = 4


class AerRun(NamedTuple):
    """A Qiskit circuit on `width` qubits in use, which ends by measuring `measured` in order.

    `readout` has the pair of errors that the simulator's noise model gives each of those.
    """

    circuit: Any
    width: int
    measured: tuple[int, ...]
    shots: int
    seed: int
    readout: Sequence[Sequence[float]]


def qubits_in_use(circuit: Any) -> set[int]:
    """The qubits on which a Qiskit circuit acts. Aer does not simulate the others."""
    qubits = {qubit for item in circuit.data for qubit in item.qubits}
    return {circuit.find_bit(qubit).index for qubit in qubits}


def is_exact(width: int, shots: int) -> bool:
    """Whether one density matrix is about as quick as a pure state for each shot, or quicker."""
    return width <= _ALWAYS_EXACT_QUBITS or (width <= limits.NOISY_QUBITS and shots > 2**width)


def run_on_aer(aer: Any, runs: Sequence[AerRun]) -> list[dict[int, int]]:
    """Each run's counts. The circuits are used up."""
    exact = [_saving_probabilities(run) for run in runs if is_exact(run.width, run.shots)]
    found = iter(_submitted(aer, exact, shots=1, method="density_matrix") if exact else ())
    counts = []
    for run in runs:
        if not is_exact(run.width, run.shots):
            counts.append(_sampled(aer, run))
            continue
        chances = next(found).probabilities.clip(0)
        chances = misread(chances / chances.sum(), run.readout)
        drawn = np.random.default_rng(run.seed).multinomial(run.shots, chances)
        counts.append({outcome: count for outcome, count in enumerate(drawn.tolist()) if count})
    return counts


def _saving_probabilities(run: AerRun) -> Any:
    """The circuit, changed in place to save its outcomes' probabilities instead of measuring."""
    from qiskit_aer.library import SaveProbabilities

    del run.circuit.data[-len(run.measured) :]
    run.circuit.append(SaveProbabilities(len(run.measured)), run.measured, copy=False)
    return run.circuit


def _sampled(aer: Any, run: AerRun) -> dict[int, int]:
    is_mixed = bool({"kraus", RESET} & run.circuit.count_ops().keys())
    # Otherwise Aer would follow every shot by itself.
    method = "density_matrix" if is_mixed and run.shots > 2**run.width else "automatic"
    (data,) = _submitted(
        aer, [run.circuit], shots=run.shots, seed_simulator=run.seed, method=method
    )
    return {int(key, 16): count for key, count in data.counts.items()}


def _submitted(aer: Any, circuits: list[Any], **options: Any) -> list[Any]:
    result = aer.run(circuits, **options).result()
    if not result.success:
        raise MetroloopError(f"Aer failed: {result.status}")
    return [experiment.data for experiment in result.results]
