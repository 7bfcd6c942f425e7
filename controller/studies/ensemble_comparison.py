"""An ensemble's protocols side by side, against the number of atoms and of twists."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from metroloop.compiler.ensembles.solve import EnsembleSolver
from metroloop.compiler.ensembles.twist_search import ladder_to
from metroloop.compiler.testers.solve import Solution, silent
from metroloop.controller.problem import Problem
from metroloop.controller.studies.comparison import Comparison, Row, check_sweep
from metroloop.controller.studies.one_round import (
    at_allowed_times,
    has_unmodelled_noise,
    misreading_of,
)
from metroloop.controller.studies.pieces import PieceRunner, piece_key

ATOMS = "strategy.copies"
COHERENT = "coherent"
GHZ = "ghz"
OPTIMUM = "optimum"
#: The twists up to which a comparison goes, unless the problem states its own.
_TWISTS = 2, 2
_UNMODELLED = "of the device's noise, an ensemble follows only device.readout_error"


def name_of_twists(twists: tuple[int, int]) -> str:
    return f"twists {list(twists)}" if any(twists) else COHERENT


def compare_ensembles(
    problem: Problem,
    uses: int | None,
    sweep: tuple[str, Sequence[float]] | None,
    runner: PieceRunner,
) -> Comparison:
    """Without a sweep, the atoms double from 1 up to their number."""
    if uses is not None:
        problem = problem.changed({ATOMS: uses})
    atoms = problem.strategy.copies
    key, values = sweep or (ATOMS, [*(2**n for n in range((atoms - 1).bit_length())), atoms])
    check_sweep(key, values)
    tasks = []
    for value in values:
        point = problem.changed({key: round(value) if key == ATOMS else value})
        name = piece_key(point, "ensemble", point.fingerprint("nuisance"), value)
        tasks.append((name, partial(_rows, point, float(value))))
    pieces = runner.map(tasks)
    rows = [Row(**row) for rows, _ in pieces for row in rows]
    return Comparison(
        rows,
        key,
        problem.cost.maximize,
        problem.device.to_table()["kind"],
        problem.to_tables(),
        fronts=[[] for _ in rows],
        warnings=[_UNMODELLED] if has_unmodelled_noise(problem) else [],
        state=[*map(list, pieces[-1][1])],
    )


def _rows(problem: Problem, value: float) -> tuple[list[dict[str, Any]], list[list[float]]]:
    """The rows at one value, and the last twisted circuit's state, or else the optimum's."""
    strategy = problem.strategy
    atoms = strategy.copies
    twists = _TWISTS if strategy.twists is None else strategy.twists
    # The solver counts readout errors if a circuit is asked for, and checks that this one fits.
    counted = strategy if strategy.twists else strategy.replace(twists=(0, 0))
    solver = EnsembleSolver(
        at_allowed_times(problem).model, counted, misreading_of(problem), silent
    )
    twists = twists if atoms <= solver.most_twisted else (0, 0)

    def row(name: str, solution: Solution, **others: Any) -> Row:
        note = "; ".join(solution.warnings)
        return Row(name, atoms, value, solution.score, solution.bound, note=note, **others)

    optimum = solver.optimum()
    circuits = solver.interferometers(twists)
    rows = [row(GHZ, solver.ghz())]
    for step, solution in zip(ladder_to(twists), circuits, strict=True):
        gates = sum(step) * math.comb(atoms, 2)
        rows.append(row(name_of_twists(step), solution, qubits=atoms, two_qubit_gates=gates))
    state = (circuits[-1] if any(twists) else optimum).state
    assert state is not None
    amplitudes = [[each.real, each.imag] for each in state.astype(complex).tolist()]
    return [*map(asdict, [*rows, row(OPTIMUM, optimum)])], amplitudes
