"""One round under the prior, of any length: solved, compiled exactly, or tuned to a device."""

from collections.abc import Callable

import numpy as np

from metroloop.compiler.circuits.export import Compiled, compile_solution
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.scoring import earned
from metroloop.compiler.testers.solve import Report, Solution, silent, solve_model
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.engine import Engine
from metroloop.compiler.tuning.long.solve import compile_long, solve_long
from metroloop.compiler.tuning.shallow.tune import SMALL_GATE_ERROR, Tuning, tune
from metroloop.compiler.tuning.shallow.wiring import Bench, Wiring
from metroloop.controller.design.known_noise import guessed_readout, modelled_device
from metroloop.controller.inference.predictors.base import misread
from metroloop.controller.problem import Problem

#: The side of a bound's semidefinite block up to which proving it is quick.
_QUICK_BOUND = 128


def _at_allowed_times(problem: Problem) -> Problem:
    """With only the times that `strategy.require` leaves, since the solvers try them all."""
    rules = problem.strategy.rules
    times = problem.channel.times
    allowed = [time for time in times if rules.repeats_for(Knobs(time))]
    if len(allowed) == len(times) or problem.knobs.keyed():
        return problem
    return problem.changed({"channel.time": allowed or [problem.quickest_knobs.time]})


def solve_round(problem: Problem, *, bound: bool = True, report: Report = silent) -> Solution:
    solve: Callable[..., Solution] = solve_long if problem.slots.is_long else solve_model
    return solve(_at_allowed_times(problem).model, problem.strategy, bound=bound, report=report)


def solve_to_compile(problem: Problem, report: Report) -> Solution:
    """The bound's programme also guides the search, so it is left out only where it is slow."""
    small = problem.slots.dim * (problem.prior.size + 1) <= _QUICK_BOUND
    return solve_round(problem, bound=small and isinstance(problem.cost, FormCost), report=report)


def compile_round(problem: Problem, solution: Solution, report: Report = silent) -> Compiled:
    report("compiling and checking the circuit")
    long = problem.slots.is_long
    return compile_long(solution, problem.slots) if long else compile_solution(solution)


def bench_of(problem: Problem, device: Capabilities) -> Bench:
    """The device with the noise that a run would reckon with."""
    target = Target(device.changed(accepts="circuits"), problem.slots.probe_qubits)
    modelled = modelled_device(problem.changed({"run.likelihood": "calibrated"}), target)
    errors = guessed_readout(problem, target)
    noise = None if modelled is None else Noise(modelled)
    return Bench(target, noise, lambda n: misread(np.eye(n), *errors))


def score_on(bench: Bench, problem: Problem, compiled: Compiled) -> tuple[float, int]:
    """An exact circuit's score with estimates that know the noise, and its two-qubit gates."""
    time = bench.target.realised(compiled.time)
    placed = bench.target.place(compiled.circuit, time)
    engine = Engine(compiled.solution._nodes, problem.slots, time)
    simulation = simulation_of(placed, bench.noise, time, bench.blur)
    gain, estimates = engine.answer(simulation)
    scorer = engine.scorer(simulation, estimates)
    score = earned(compiled.solution._quadrature, engine.score(gain), scorer).score
    return score, placed.two_qubit_gates


def tune_round(
    problem: Problem,
    bench: Bench,
    report: Report = silent,
    exact: Compiled | None = None,
    effort: float = 1.0,
) -> Tuning:
    """`exact` is the ideal optimum's circuit, which is otherwise made here if it could matter."""
    model = _at_allowed_times(problem).model
    strategy = problem.strategy
    target = bench.target
    if target.noise.of_qubit(target.layout[0]).photons:
        strategy = strategy.replace(ancillas=0)  # Summed light cannot show a correlation.
    with one_thread():
        pair = Wiring(bench, min(2, len(target.layout)), None)
        if exact is None and problem.slots.is_long:
            resets = target.capabilities.reset
            if (
                pair.link_error < SMALL_GATE_ERROR or strategy.ancillas == 1
            ):  # Such teeth are short already.
                solution = solve_long(model, strategy, bound=False, report=report, resets=resets)
                exact = compile_round(problem, solution, report)
        elif exact is None and pair.link_error < SMALL_GATE_ERROR:
            exact = compile_round(problem, solve_to_compile(problem, report), report)
        return tune(model, strategy, bench, exact, report, effort)
