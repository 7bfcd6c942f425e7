"""A solved round as files that need only Qiskit: `circuit.qasm` and `protocol.json`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.circuits.compilation import compile_comb, verified_tester
from metroloop.compiler.conventions import ZERO_PROBABILITY, Array, bit_string, qubits_for
from metroloop.compiler.display import Shown
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.scoring import earned, scorer_of
from metroloop.compiler.testers.solve import Solution, objective_of

PROTOCOL_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Compiled(Shown):
    """A circuit with its own score, and the estimate for every bit string of its register.

    A tuned circuit is as the device plays it, and has the `noisy_score` of these estimates there.
    For a run of many circuits, `table` lists those of the first round, with a column to fill in.
    An ensemble has too many bit strings to list, and has `estimates_by_count` of the ones instead.
    """

    score: float
    time: float | None
    circuit: Circuit = field(repr=False)
    estimates: dict[str, list[float]] = field(repr=False)
    solution: Solution = field(repr=False)
    noisy_score: float | None = None
    table: Path | None = None
    knobs: dict[str, float] = field(default_factory=dict)
    estimates_by_count: list[list[float]] | None = field(default=None, repr=False)

    @property
    def qubits(self) -> int:
        return len(self.circuit.qubits)

    @property
    def two_qubit_gates(self) -> int:
        return self.circuit.two_qubit_gates

    @property
    def depth(self) -> int:
        return self.circuit.depth


def by_bit_string(estimates: Array) -> dict[str, list[float]]:
    """Key the (2^bits, parameters) estimates of a register's outcomes by their bit strings."""
    bits = qubits_for(len(estimates))
    return {bit_string(n, bits): row for n, row in enumerate(estimates.tolist())}


def compile_solution(solution: Solution) -> Compiled:
    """Compile, check the circuit against the solved tester, and score the circuit itself."""
    with one_thread():
        circuit = compile_comb(solution.comb)
        assert solution.tester is not None
        made = verified_tester(circuit, solution.tester)
        objective = objective_of(solution, solution.time)
        response = objective.respond(made)
        # A string that an ideal circuit never gives has no estimate of its own.
        occurs = objective.chances(made) > ZERO_PROBABILITY
        estimates = np.where(occurs[:, None], response.estimates, objective.belief.estimate)
        scorer = scorer_of(made, estimates, solution.time)
        score = earned(solution._quadrature, objective.score(response.gain), scorer).score
    return Compiled(score, solution.time, circuit, by_bit_string(estimates), solution)


def qasm_of(circuit: Circuit) -> str:
    from qiskit import qasm3

    # Without `disable_constants`, angles near simple fractions of π are rounded to them.
    return str(qasm3.dumps(circuit.to_qiskit(), disable_constants=True))


def write_protocol(compiled: Compiled, folder: Path, problem: Mapping[str, Any]) -> None:
    protocol: dict[str, Any] = {
        "format": PROTOCOL_FORMAT,
        "score": compiled.score,
        "time": compiled.time,
        "qubits": compiled.qubits,
        "two_qubit_gates": compiled.two_qubit_gates,
        "depth": compiled.depth,
        "estimates": compiled.estimates,
        "problem": problem,
    }
    if compiled.estimates_by_count is not None:
        protocol["estimates_by_count"] = compiled.estimates_by_count
    if compiled.knobs:
        protocol["knobs"] = compiled.knobs
    if compiled.noisy_score is not None:
        protocol["noisy_score"] = compiled.noisy_score
    (folder / "circuit.qasm").write_text(qasm_of(compiled.circuit), encoding="utf-8")
    (folder / "protocol.json").write_text(json.dumps(protocol, indent=1), encoding="utf-8")
