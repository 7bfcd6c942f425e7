"""A user's own model beside the built-in one that it spells out, and the slowest kinds of round."""

import time
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from measure import median_ratio, problem, ratio, row

import metroloop as ml
from metroloop.compiler.problem import transfer
from metroloop.compiler.problem.channels import lindblad
from metroloop.compiler.testers.quick_general import quick_general
from metroloop.compiler.testers.search import Search
from metroloop.compiler.testers.solve import silent
from metroloop.controller.design.policies import anew

#: That of the `ramsey` starter.
_T2 = 200e-6
_RAMSEY_RUN = {"run.rounds": 30, "run.shots": 10, "device.kind": "ideal"}
_PAIRS = 5


def _on_arrays(theta: Any, wait: Any) -> Any:
    kept, turn = np.exp(-wait / _T2), np.exp(-1j * np.pi * theta[0] * wait)
    stay, flip = np.sqrt((1 + kept) / 2), np.sqrt((1 - kept) / 2)
    return [
        [[stay * turn, 0], [0, stay * turn.conjugate()]],
        [[flip * turn, 0], [0, -flip * turn.conjugate()]],
    ]


def _as_choi(theta: Any, wait: Any) -> Any:
    corner = np.exp(-wait / _T2 - 2j * np.pi * theta[0] * wait)
    return [[1, 0, 0, corner], [0, 0, 0, 0], [0, 0, 0, 0], [corner.conjugate(), 0, 0, 1]]


def _for_one_point(theta: Any, wait: Any) -> Any:
    kept = np.exp(-wait / _T2)
    turn = np.diag(np.exp(np.array([-1j, 1j]) * np.pi * theta[0] * wait))
    return [np.sqrt((1 + kept) / 2) * turn, np.sqrt((1 - kept) / 2) * turn * [1, -1]]


def _for_floats(theta: Any, wait: Any) -> Any:
    return _for_one_point([float(theta[0])], wait)


def _ramseys(times: Any) -> dict[str, Any]:
    def equation(jumps: dict[str, float], **terms: float) -> ml.Lindblad:
        hamiltonian = {"Z": "pi * f", **terms}
        return ml.Lindblad(parameters="f", hamiltonian=hamiltonian, jumps=jumps, time=times)

    return {
        "python on arrays": ml.PythonChannel(model=_on_arrays, time=times),
        "python, Choi matrix": ml.PythonChannel(model=_as_choi, time=times, returns="choi"),
        "python for one point": ml.PythonChannel(model=_for_one_point, time=times),
        "lindblad": equation({"Z": 0.5 / _T2}),
        "lindblad, driven and decaying": equation({"Z": 0.25 / _T2, "-": 0.5 / _T2}, X=100),
    }


def _zz(jumps: dict[str, float]) -> ml.Problem:
    channel = ml.Lindblad(
        parameters=["a", "b", "j"],
        hamiltonian={"IZ": "0.5 * a", "ZI": "0.5 * b", "ZZ": "0.5 * j"},
        jumps=jumps,
        time=np.geomspace(0.1, 100, 16),
    )
    prior = ml.Uniform(low=[-1, -1, -0.2], high=[1, 1, 0.2])
    keys = {"run.rounds": 6, "run.shots": 20, "run.particles": 2000, "strategy.ancillas": 0}
    return ml.Problem(channel, prior, ml.MSE()).changed(keys | {"device.kind": "ideal"})


def decisions_ms(case: ml.Problem) -> list[float]:
    """The CPU time of each of a run's decisions, without the device's."""
    controller, device, started = ml.Controller(case), ml.open_device(case), time.process_time()
    job = controller.suggest()
    spent = [time.process_time() - started]
    for _ in range(case.run.rounds - 1):
        outcomes, started = device.run(job), time.process_time()
        controller.ingest(job, outcomes)
        job = controller.suggest()
        spent.append(time.process_time() - started)
    return [1000 * seconds for seconds in spent]


def _run_ms(case: ml.Problem) -> float:
    return sum(decisions_ms(case))


def _one_qubit() -> None:
    for particles in (2000, 20_000):
        case = problem("ramsey", _RAMSEY_RUN | {"run.particles": particles})
        for name, channel in _ramseys(case.channel.time).items():
            own = case.changed({"channel": channel})
            pairs = [(_run_ms(own), _run_ms(case)) for _ in range(_PAIRS)]
            median_ratio(f"{name} / ramsey, {particles}", pairs, most=4)
    case = problem("ramsey", _RAMSEY_RUN | {"run.particles": 2000})
    own = case.changed({"channel": ml.PythonChannel(model=_for_floats, time=case.channel.time)})
    ratio("python for floats only / ramsey, 2000", _run_ms(own), _run_ms(case))


def _in_full(hamiltonian: tuple[str, ...], jumps: tuple[str, ...]) -> Any:
    return partial(transfer.exponential, generators=lindblad.generators(hamiltonian, jumps))


def _two_qubits() -> None:
    noise = {"IZ": 0.002, "ZI": 0.003, "I-": 0.004, "-I": 0.005}
    for name, jumps in ("ZZ", {}), ("ZZ with dephasing and decay", noise):
        _run_ms(_zz(jumps))  # Loads the kernels.
        fast = _run_ms(_zz(jumps))
        with mock.patch.object(lindblad, "_exponential", _in_full):
            ratio(f"{name}: in full / by structure", _run_ms(_zz(jumps)), fast, least=25)


def _general() -> None:
    """A decision with two copies, and its gain beside that of the search which `solve` makes."""
    keys = {"strategy.kind": "general", "strategy.copies": 2, "device.kind": "ideal"}
    for name in ("phase", "thermometry", "noisy-su2", "lindblad"):
        case = problem(name, keys | {"run.rounds": 10, "run.shots": 20})
        decisions_ms(case.changed({"run.rounds": 2}))  # Loads the kernels.
        with mock.patch.object(anew, "quick_general", wraps=quick_general) as solver:
            slowest = max(decisions_ms(case))
        row(
            f"{name}: slowest of two general copies",
            f"{slowest:.0f} ms",
            "under 1 s",
            slowest < 1000,
        )
        objective, slots, rng = solver.call_args.args
        quick = objective.gain(quick_general(objective, slots, rng))
        started = time.process_time()
        thorough = objective.gain(Search(objective, slots, None, silent).run(prove=False))
        seconds = time.process_time() - started
        row(
            f"{name}: its gain / a thorough search's",
            f"{quick / thorough:.4f}, which takes {seconds:.1f} s",
        )


def own_models() -> None:
    _one_qubit()
    _two_qubits()
    _general()
