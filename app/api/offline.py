"""The offline stage: one round solved, and compiled."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from metroloop.api.first_batch import write_first_batch
from metroloop.api.first_shot import at_first_knobs, with_own_pulses
from metroloop.compiler.circuits.export import Compiled, write_protocol
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.testers.comb import NO_CIRCUIT
from metroloop.compiler.testers.fisher import Fisher, fisher_of
from metroloop.compiler.testers.solve import Solution, silent
from metroloop.controller.design.plan import check_plannable
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike, make_folder
from metroloop.controller.record.journal import JOURNAL_FILE
from metroloop.controller.record.plan_file import save_plan
from metroloop.controller.studies.one_round import (
    bench_of,
    compile_round,
    has_unmodelled_noise,
    solve_round,
    solve_to_compile,
    tune_round,
)
from metroloop.controller.studies.plan_growth import check_least_size, make_plan
from metroloop.files.blank_scan import refuse_filled_table

_NO_READOUT = (
    "this is for an ideal readout: nuisance.readout counts in `run`, `study`, `compare` and "
    "`compile --tune`"
)
_ANY_PULSES = (
    "this is for any gates: strategy.prepare and strategy.measure count in `run`, `study` and "
    "`compile`"
)


def solve(
    problem: Problem, *, bound: bool = True, progress: Callable[[str], None] | None = None
) -> Solution:
    """The optimal protocol for one round, with a proven `bound` on its class where one is known.

    >>> import metroloop as ml
    >>> solution = ml.solve(ml.Problem(ml.SU2(), ml.Haar(), ml.Fidelity()))
    >>> round(solution.score, 6), round(solution.bound, 6), solution.outcomes
    (0.5, 0.5, 4)
    """
    require_problem(problem)
    fixed, knobs = at_first_knobs(problem)
    solution = solve_round(fixed, bound=bound, report=progress or silent)
    solution = _noting_knobs(solution, knobs)
    if problem.strategy.limits_pulses:
        solution = _warned(solution, _ANY_PULSES)
    solution = _of_single_uses(solution, problem)
    if problem.strategy.gates is not None:
        solution = _warned(solution, _only_tuned(problem))
    if READOUT in problem.model.columns and problem.slots.kind != "ensemble":
        solution = _warned(solution, _NO_READOUT)
    return solution


def _warned(solution: Solution, *warnings: str) -> Solution:
    return replace(solution, warnings=(*solution.warnings, *warnings))


def _noting_knobs(solution: Solution, knobs: dict[str, float]) -> Solution:
    if not knobs:
        return solution
    values = ", ".join(f"{name} = {value:.10g}" for name, value in knobs.items())
    return _warned(solution, f"this holds at {values}, which a run would start with")


def _only_tuned(problem: Problem) -> str:
    most = problem.strategy.gates
    return f"strategy.gates = {most} limits only a tuned circuit; use `compile --tune`"


def _of_single_uses(solution: Solution, problem: Problem) -> Solution:
    if not problem.strategy.may_repeat:
        return solution
    warning = (
        "this describes one use for each copy: strategy.repeats are chosen by `run`, and in a plan "
        "from `compile --rounds`"
    )
    return _warned(solution, warning)


def compile(
    problem: Problem,
    *,
    out: PathLike | None = None,
    rounds: int | None = None,
    progress: Callable[[str], None] | None = None,
    tune: bool = False,
) -> Compiled:
    """The first round's circuit. With `out`, it is written to `circuit.qasm` and `protocol.json`.

    `rounds` adds the greedy decision tree to that depth, for `run(plan=out)`. With `tune`, the
    circuit itself is optimised for the problem's device, and has a `noisy_score` there.

    With `run.circuits` above 1, `out` also gets the first round of that run: an OpenQASM file for
    each job, and the `table` of them all, which `analyse` reads once its last column is filled in.

    >>> import metroloop as ml
    >>> compiled = ml.compile(ml.Problem(ml.Phase(), ml.Uniform(low=0, high="2*pi"), ml.Cosine()))
    >>> round(compiled.score, 6), compiled.qubits, compiled.two_qubit_gates
    (0.75, 1, 0)
    """
    require_problem(problem)
    if problem.slots.kind == "general":
        raise InputError(NO_CIRCUIT)
    if problem.slots.kind == "ensemble":
        _check_ensemble(problem, tune=tune)
    elif problem.slots.is_large:
        problem.slots.require_tester("`compile`")
    if problem.run.circuits > 1:
        problem.slots.require_tester("a round of many circuits")
    if rounds is not None:
        if rounds < 1 or out is None:
            raise InputError("a plan needs rounds of 1 or more, and a folder `out` to go in")
        problem.slots.require_tester("a plan")
        check_plannable(problem)
        if problem.slots.copies > 2:
            check_least_size(rounds)
    if tune and problem.strategy.limits_pulses:
        raise InputError("--tune would change the gates that strategy.prepare and measure list")
    bench = None
    if tune and problem.slots.kind != "ensemble":
        bench = bench_of(problem.alone, problem.alone.capabilities())
    folder = None if out is None else Path(out)
    if folder is not None:
        if (folder / JOURNAL_FILE).exists():
            raise InputError(f"{folder} holds a run; compile into another folder")
        if problem.run.circuits > 1:
            refuse_filled_table(folder)
        make_folder(folder)
    report = progress or silent
    fixed, knobs = at_first_knobs(problem)
    if bench:
        tuning = tune_round(fixed, bench, report)
        compiled = tuning.compiled
        first = replace(compiled, circuit=tuning.logical)
    else:
        compiled = first = compile_round(fixed, solve_to_compile(fixed, report), report)
        if problem.strategy.limits_pulses:
            compiled = first = with_own_pulses(compiled, fixed)
        compiled = _noting_gates(compiled, problem)
        if tune:  # An ensemble's circuit is already the best for all the noise that is modelled.
            compiled = replace(compiled, noisy_score=compiled.score)
    compiled = replace(compiled, knobs=knobs, solution=_noting_knobs(compiled.solution, knobs))
    with one_thread():
        tree = make_plan(problem, first, rounds, report) if rounds else None
    if not rounds and problem.run.circuits == 1:
        compiled = replace(compiled, solution=_of_single_uses(compiled.solution, problem))
    if folder is not None:
        try:
            write_protocol(compiled, folder, problem.to_tables())
            if problem.run.circuits > 1:
                compiled = _with_first_batch(compiled, problem, folder)
        except OSError as error:
            raise MetroloopError(f"cannot write to {folder}: {error.strerror}") from None
        if tree:
            save_plan(tree, folder)
    return compiled


def _check_ensemble(problem: Problem, *, tune: bool) -> None:
    if problem.strategy.twists is None:
        raise InputError(
            "strategy.twists: an ensemble's best measurement has no short circuit, so say how many "
            "twists to play before and after the slot, such as strategy.twists = [1, 2]"
        )
    if tune and has_unmodelled_noise(problem):
        raise InputError(
            "--tune: of a device's noise, an ensemble follows only device.readout_error; state the "
            "rest as the channel's dephasing, damping or jitter"
        )


def _with_first_batch(compiled: Compiled, problem: Problem, folder: Path) -> Compiled:
    table, warnings = write_first_batch(problem, folder)
    solution = _warned(compiled.solution, *warnings)
    return replace(compiled, solution=solution, table=table)


def _noting_gates(compiled: Compiled, problem: Problem) -> Compiled:
    most = problem.strategy.gates
    solution = compiled.solution
    if most is None or compiled.two_qubit_gates <= most:
        return compiled
    return replace(compiled, solution=_warned(solution, _only_tuned(problem)))


def fisher(problem: Problem) -> Fisher:
    """The quantum Fisher information of the problem's class and copies, for one parameter.

    >>> import metroloop as ml
    >>> prior, strategy = ml.Gaussian(mean=1, std=0.1), ml.Strategy(copies=2)
    >>> found = ml.fisher(ml.Problem(ml.Phase(), prior, ml.MSE(), strategy=strategy))
    >>> round(found.qfi, 3), round(1 / found.van_trees, 3)
    (4.0, 104.0)
    """
    require_problem(problem)
    return fisher_of(problem.model, problem.slots)
