"""A round with a `python` cost, beside the built-in cost that it spells out."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from measure import median_ratio, problem

import metroloop as ml

_ROUNDS = 40
#: One run is so short that a single pause can multiply its time, so the median of several is taken.
_PAIRS = 7


def _cosine(theta: Any, guess: Any, cos: Callable[[Any], Any] = np.cos) -> Any:
    return cos((theta[0] - guess[0]) / 2) ** 2


def _fidelity(theta: Any, guess: Any, lib: Any = np) -> Any:
    a, b = (lib.sqrt(v[0] ** 2 + v[1] ** 2 + v[2] ** 2) + 1e-300 for v in (theta, guess))
    along = (theta[0] * guess[0] + theta[1] * guess[1] + theta[2] * guess[2]) / a / b
    return (lib.cos(a) * lib.cos(b) + lib.sin(a) * lib.sin(b) * along) ** 2


#: For each starter: its cost with NumPy, the same for numbers only, and the cost's other keys.
COSTS: dict[str, tuple[Any, Any, dict[str, str]]] = {
    "phase": (
        _cosine,
        lambda t, e: _cosine(t, e, math.cos),
        {"sense": "maximize", "space": "circle"},
    ),
    "ramsey": (
        lambda t, e: (t[0] - e[0]) ** 2,
        lambda t, e: float(t[0] - e[0]) ** 2,
        {"sense": "minimize"},
    ),
    "su2": (_fidelity, lambda t, e: _fidelity(t, e, math), {"sense": "maximize", "space": "su2"}),
}


def round_ms(case: ml.Problem, rounds: int = _ROUNDS) -> float:
    """The mean CPU time of a round after the first, less the device's."""
    controller, device, spent = ml.Controller(case), ml.open_device(case), 0.0
    job = controller.suggest()
    for _ in range(rounds):
        outcomes, started = device.run(job), time.process_time()
        controller.ingest(job, outcomes)
        job = controller.suggest()
        spent += time.process_time() - started
    return 1000 * spent / rounds


def python_cost() -> None:
    for name, (vectorised, scalar, keys) in COSTS.items():
        case = problem(name, {"run.rounds": 2 * _ROUNDS})
        round_ms(case)  # Loads the kernels.
        for style, function in ("NumPy", vectorised), ("scalar", scalar):
            own = case.changed({"cost": ml.PythonCost(function=function, **keys)})
            pairs = [(round_ms(own), round_ms(case)) for _ in range(_PAIRS)]
            median_ratio(f"{name}: {style} python cost / built-in", pairs)
