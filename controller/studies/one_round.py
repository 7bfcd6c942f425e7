"""One round under the prior, of any length: solved, compiled exactly, or tuned to a device."""

from collections.abc import Callable
from functools import partial

import numpy as np

from metroloop.compiler.circuits.export import Compiled, compile_solution
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.ensembles.fringes import AtomReadout
from metroloop.compiler.ensembles.probe import solve_probe, suits_probe
from metroloop.compiler.ensembles.solve import compile_ensemble, solve_ensemble
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.scoring import earned
from metroloop.compiler.testers.solve import Report, Solution, silent, solve_model
from metroloop.compiler.testers.strategy import Strategy
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.engine import Engine
from metroloop.compiler.tuning.long.solve import compile_long, solve_long
from metroloop.compiler.tuning.shallow.tune import SMALL_GATE_ERROR, Tuning, tune
from metroloop.compiler.tuning.shallow.wiring import NoisyDevice, Wiring
from metroloop.controller.design.known_noise import guessed_readout, modelled_device
from metroloop.controller.inference.predictors.base import misread
from metroloop.controller.problem import Problem

#: The side of a bound's semidefinite block up to which proving it is quick.
_QUICK_BOUND = 128
#: The order of the rule that gives the mean of unknown readout errors.
_READOUT_NODES = 48


def at_allowed_times(problem: Problem) -> Problem:
    """With only the times that `strategy.require` leaves, since the solvers try them all."""
    rules = problem.strategy.rules
    times = problem.channel.times
    allowed = [time for time in times if rules.repeats_for(Knobs(time))]
    if len(allowed) == len(times) or problem.knobs.keyed():
        return problem
    return problem.changed({"channel.time": allowed or [problem.quickest_knobs.time]})


def solve_round(problem: Problem, *, bound: bool = True, report: Report = silent) -> Solution:
    solve: Callable[..., Solution] = solve_model
    if problem.slots.kind == "ensemble":
        solve = partial(solve_ensemble, misreading=misreading_of(problem))
    elif problem.slots.is_long:
        solve = solve_long
    elif suits_probe(problem.model, problem.strategy):
        solve = solve_probe
    return solve(at_allowed_times(problem).model, problem.strategy, bound=bound, report=report)


def misreading_of(problem: Problem) -> AtomReadout:
    """Each atom's readout errors: the mean of unknown ones, or else those stated for the device."""
    if prior := problem.model.nuisance.keyed().get(READOUT):
        points, weights = prior.quadrature(_READOUT_NODES)
        return AtomReadout(*(weights @ points)[[0, -1]].tolist())
    return AtomReadout(*getattr(problem.device, "readout_error", ()))


def has_unmodelled_noise(problem: Problem) -> bool:
    """Whether the device may have errors beyond `misreading_of`, which an ensemble leaves out."""
    device = problem.device
    if not hasattr(device, "readout_error"):
        return True
    calibration = problem.alone.changed({"strategy": Strategy()}).capabilities().calibration
    decays = any(qubit.t1 or qubit.t2 or qubit.photons for qubit in calibration.qubits)
    return decays or any(gate.error for gate in calibration.gates)


def solve_to_compile(problem: Problem, report: Report) -> Solution:
    """The bound's programme also guides the search, so it is left out only where it is slow."""
    small = problem.slots.dim * (problem.prior.size + 1) <= _QUICK_BOUND
    return solve_round(problem, bound=small and isinstance(problem.cost, FormCost), report=report)


def compile_round(problem: Problem, solution: Solution, report: Report = silent) -> Compiled:
    report("compiling and checking the circuit")
    if problem.slots.kind == "ensemble":
        return compile_ensemble(solution)
    long = problem.slots.is_long
    return compile_long(solution, problem.slots) if long else compile_solution(solution)


def bench_of(problem: Problem, device: Capabilities) -> NoisyDevice:
    """The device with the noise that a run would reckon with."""
    target = Target(device.changed(accepts="circuits"), problem.slots.probe_qubits)
    modelled = modelled_device(problem.changed({"run.likelihood": "calibrated"}), target)
    errors = guessed_readout(problem, target)
    noise = None if modelled is None else Noise(modelled)
    return NoisyDevice(target, noise, lambda n: misread(np.eye(n), *errors))


def score_on(bench: NoisyDevice, problem: Problem, compiled: Compiled) -> tuple[float, int]:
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
    bench: NoisyDevice,
    report: Report = silent,
    exact: Compiled | None = None,
    effort: float = 1.0,
) -> Tuning:
    """`exact` is the ideal optimum's circuit, which is otherwise made here if it could matter."""
    model = at_allowed_times(problem).model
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
