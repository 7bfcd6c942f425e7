"""Strategies side by side for one budget of channel uses: ideal, compiled, and under noise."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from metroloop.compiler.circuits.export import Compiled
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.display import Shown
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.fisher import fisher_of, has_van_trees
from metroloop.compiler.testers.scoring import earned, loss_of, scorer_of
from metroloop.compiler.testers.solve import objective_of
from metroloop.compiler.tuning.shallow.wiring import NoisyDevice
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.problem import Problem
from metroloop.controller.studies.one_round import (
    bench_of,
    compile_round,
    score_on,
    solve_round,
    tune_round,
)
from metroloop.controller.studies.pieces import PieceRunner, piece_key
from metroloop.controller.studies.tree import device_capabilities, run_study
from metroloop.controller.studies.walk import NotEnumerable

STRATEGIES = ("fixed", "greedy", "parallel", "sequential", "general")
#: Each policy is a special case of a class, whose bound therefore holds for it.
_POLICY_CLASS = {"fixed": "parallel", "greedy": "sequential"}
#: At each value of a sweep, tuning gets this share of the work of `compile --tune`.
_SWEEP_EFFORT = 0.2
#: Without noise it gets this share, since it could then only save gates and not add score.
_QUIET_EFFORT = 0.01

_Front = list[tuple[int, float]]


@dataclass(frozen=True)
class Row:
    """One strategy at one `value` of the swept key. What does not apply is None, with a `note`.

    `score` is ideal, `compiled_score` that of the noiseless circuit, and `noisy_score` that on the
    device with estimates that know its noise. `best` marks the best of those on this device.
    `tuned_score` is that of a circuit optimised for the device, as by `compile --tune`.
    """

    strategy: str
    uses: int
    value: float | None = None
    score: float | None = None
    bound: float | None = None
    compiled_score: float | None = None
    noisy_score: float | None = None
    qubits: int | None = None
    two_qubit_gates: int | None = None
    qfi: float | None = None
    van_trees: float | None = None
    best: bool = False
    note: str = ""
    tuned_score: float | None = None
    tuned_two_qubit_gates: int | None = None


@dataclass(frozen=True)
class Comparison(Shown):
    """`key` is the swept key, if any, and `problem` the tables of the problem that was compared.

    `fronts` holds, for each row, the [two-qubit gates, score] of ever better tuned circuits.
    `warnings` name the problem's keys that have no part in the comparison. That of an ensemble has
    the `state` of its last circuit: [real, imaginary] amplitudes by the number of ones.
    """

    rows: list[Row]
    key: str | None
    maximize: bool
    device: str
    problem: dict[str, dict[str, Any]]
    fronts: list[list[list[float]]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    state: list[list[float]] = field(default_factory=list, repr=False)


def check_sweep(key: str, values: Sequence[float]) -> None:
    if key == "strategy.copies" and not all(value >= 1 and value % 1 == 0 for value in values):
        raise InputError(f"--sweep: {key} must be whole numbers from 1 on, got {list(values)}")
    if key == "strategy.repeats" or (key.startswith("run.") and key != "run.seed"):
        raise InputError(f"--sweep: {key} has no part in a comparison; try strategy.copies")


def compare_strategies(
    problem: Problem,
    uses: int | None,
    sweep: tuple[str, Sequence[float]] | None,
    strategies: Sequence[str],
    runner: PieceRunner,
) -> Comparison:
    key = sweep[0] if sweep else None
    values: Sequence[float | None] = sweep[1] if sweep else [None]
    # With a single use, all the strategies would be the same.
    budget = uses if uses is not None else max(problem.strategy.copies, 2)
    if budget < 1:
        raise InputError(f"--uses: expected 1 or more, got {budget}")
    if sweep:
        check_sweep(*sweep)
    if problem.slots.is_large:
        problem.slots.require_tester("`compare`")
    tables = problem.to_tables()
    problem, warnings = _single_uses(problem)
    tasks = []
    for value in values:
        # Each class is checked against its own size limit later, in its row.
        copies = round(value) if key == "strategy.copies" and value else budget
        changes = {key: value} if key and key != "strategy.copies" else {}
        point = problem.changed({"strategy.kind": "parallel", "strategy.copies": 1} | changes)
        device = device_capabilities(point).changed(accepts="circuits")
        for strategy in strategies:
            name = piece_key(
                point,
                "tuned",
                point.fingerprint("nuisance"),
                strategy,
                copies,
                value,
                device.model_dump_json(),
            )
            tasks.append((name, partial(_row, point, device, Row(strategy, copies, value))))
    pieces = runner.map(tasks)
    found = [Row(**row) for row, _ in pieces]
    fronts = [[*map(list, front)] for _, front in pieces]
    groups = [found[n : n + len(strategies)] for n in range(0, len(found), len(strategies))]
    rows = [row for group in groups for row in _judged(group, problem.cost.maximize)]
    return Comparison(rows, key, problem.cost.maximize, device.name, tables, fronts, warnings)


def _single_uses(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem without repeats and budgets, which would give the strategies different numbers of
    uses, and a warning if it had any."""
    run = problem.run
    # For each key: whether the problem uses it, and the value that turns it off.
    keys = {
        "strategy.repeats": (problem.strategy.may_repeat, 1),
        "run.uses": (run.uses, None),
        "run.duration": (run.duration, None),
        "run.total_shots": (run.total_shots, None),
        "run.circuits": (run.circuits > 1, 1),
        "run.shots": (run.shots == "auto", 1),
    }
    changes = {key: neutral for key, (is_used, neutral) in keys.items() if is_used}
    warning = (
        f"compared with one use for each copy and no budget, so without {' and '.join(changes)}; "
        "`run` and `study` take those into account"
    )
    return problem.changed(changes), [warning] if changes else []


def _row(problem: Problem, device: Capabilities, row: Row) -> tuple[dict[str, Any], _Front]:
    problem = problem.changed({"run.likelihood": "calibrated", "run.shots": 1})
    if row.strategy in _POLICY_CLASS:
        return asdict(_policy_row(problem, device, row)), []
    row, front = _class_row(problem, device, row)
    return asdict(row), front


def _policy_row(problem: Problem, device: Capabilities, row: Row) -> Row:
    """One use a round, by exact enumeration."""
    problem = problem.changed({"run.policy": row.strategy, "run.rounds": row.uses})
    problem = problem.changed({"strategy.gates": None, "run.precision": None})
    study = partial(run_study, trajectories=None, runner=PieceRunner(workers=1))
    # An unknown readout error is the device's fault like a known one.
    clear = problem.changed({f"nuisance.{READOUT}": None})
    try:
        ideal = study(clear, capabilities=Capabilities(accepts="testers"))
        compiled = study(clear, capabilities=Capabilities())
        noisy = study(problem, capabilities=device)
    except NotEnumerable:
        return replace(row, note="its outcome tree cannot be enumerated; use `study`")
    return replace(
        row,
        score=ideal.scores[-1],
        compiled_score=compiled.scores[-1],
        noisy_score=noisy.scores[-1],
        qubits=noisy.qubits,
        two_qubit_gates=noisy.two_qubit_gates,
    )


def _class_row(problem: Problem, device: Capabilities, row: Row) -> tuple[Row, _Front]:
    """All uses in one round."""
    changes: dict[str, Any] = {"strategy.kind": row.strategy, "strategy.copies": row.uses}
    if row.strategy == "general":
        changes["strategy.ancillas"] = None
    try:
        problem = problem.changed(changes)
    except InputError as error:
        return replace(row, note=str(error)), []
    solution = solve_round(problem)
    long = problem.slots.is_long
    row = replace(
        row, score=solution.score, bound=solution.bound, note="; ".join(solution.warnings)
    )
    if has_van_trees(problem.model) and not long:
        fisher = fisher_of(problem.model, problem.slots)
        row = replace(row, qfi=fisher.qfi, van_trees=fisher.van_trees)
    if problem.slots.kind == "general":
        return replace(row, note="no known circuit"), []
    compiled = compile_round(problem, solution)
    row = replace(
        row,
        compiled_score=compiled.score,
        qubits=compiled.qubits,
        two_qubit_gates=compiled.two_qubit_gates,
    )
    try:
        bench = bench_of(problem, device)
    except InputError as error:
        return replace(row, note=str(error)), []
    try:
        noisy_score, gates = _on_device(problem, device, bench, compiled)
        row = replace(row, noisy_score=noisy_score, two_qubit_gates=gates)
    except InputError as error:
        row = replace(row, note=str(error))
    effort = 1.0 if row.value is None else _SWEEP_EFFORT
    if bench.is_ideal:
        effort = _QUIET_EFFORT
    tuning = tune_round(problem, bench, exact=compiled, effort=effort)
    score = tuning.compiled.noisy_score
    gates = tuning.compiled.two_qubit_gates
    return replace(row, tuned_score=score, tuned_two_qubit_gates=gates), tuning.front


def _on_device(
    problem: Problem, device: Capabilities, bench: NoisyDevice, compiled: Compiled
) -> tuple[float, int]:
    """The exact circuit's score and two-qubit gates."""
    if problem.slots.is_long:
        return score_on(bench, problem, compiled)
    experiment = Apparatus(problem, device).of_circuit(compiled.circuit, Knobs(compiled.time))
    objective = objective_of(compiled.solution, experiment.time)
    assert experiment.circuit is not None
    response = objective.respond(experiment.expected)
    scorer = scorer_of(experiment.expected, response.estimates, experiment.time)
    score = earned(compiled.solution._quadrature, objective.score(response.gain), scorer).score
    return score, experiment.circuit.two_qubit_gates


def _judged(rows: list[Row], maximize: bool) -> list[Row]:
    """The rows with the policies' bounds filled in, and the best one marked. Of rows that tie, that
    is the one with the smallest circuit."""
    bounds = {row.strategy: row.bound for row in rows}
    merits = {
        row: row.noisy_score * (1 if maximize else -1)
        for row in rows
        if row.noisy_score is not None
    }
    top = max(merits.values(), default=0.0)
    # Scores tie within a millionth of the loss.
    margin = 1e-6 * loss_of(top, maximize) + 1e-15 * abs(top)
    equals = [row for row, merit in merits.items() if merit >= top - margin]
    best = min(equals, key=lambda row: (row.two_qubit_gates, row.qubits), default=None)
    return [
        replace(
            row, best=row is best, bound=bounds.get(_POLICY_CLASS.get(row.strategy, row.strategy))
        )
        for row in rows
    ]
