"""A general tester in a fraction of a second, for a round that cannot wait for a programme."""

from dataclasses import replace

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.testers import classes
from metroloop.compiler.testers.ansatz import FixedTotal, ancilla_range, with_ancillas
from metroloop.compiler.testers.kernels import best_response
from metroloop.compiler.testers.objective import Climb, Effort, FormObjective
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: The augmented Lagrangian's first penalty, in units of the start's gain. With 16 or less, W can
#: lose a direction early, and 1% of the gain with it.
_PENALTY = 64.0
#: The factor by which the penalty grows from one leg to the next.
_PENALTY_GROWTH = 1.2
#: Its legs, the steps in each, and those that L-BFGS remembers: enough for 99.9% of the gain.
_LEGS = 10
_LEG_STEPS = 60
_MEMORY = 6
#: The effort of the climb that gives it a random start.
_ROUGH = Effort(30, 1e-9)
#: That of its other climbs: to the sequential start, and to the measurement for a W.
_FINE = Effort(300, 1e-9)


def quick_general(objective: FormObjective, slots: Slots, rng: np.random.Generator) -> Tester:
    """A good general tester with no semidefinite programme, and so with no proof.

    It is the best of a sequential tester, and of what `_freed` makes of it and of a random one.
    """
    is_projective = len(objective.index) == 2  # One number is estimated.
    outcomes = slots.dim if is_projective else 2 * slots.dim

    def measured(amplitudes: Array) -> Climb:
        total = classes.repair(slots, dagger(amplitudes) @ amplitudes)
        fixed = FixedTotal.of(slots, total, max(outcomes, len(amplitudes)))
        start = objective.best_measurement(fixed.root) if is_projective else amplitudes
        return objective.climb(fixed, fixed.near(start), _FINE)

    sequential = replace(slots, kind="sequential")
    comb = with_ancillas(sequential, ancilla_range(sequential)[1] + (0 if is_projective else 1))
    in_order = measured(objective.climb(comb, comb.random(rng), _FINE).tester.amplitudes)
    even = FixedTotal.of(slots, classes.centre(slots), outcomes)
    starts = [in_order, objective.climb(even, even.random(rng), _ROUGH)]
    freed = [measured(_freed(objective, each)) for each in starts if each.gain > objective.floor]
    return max([in_order, *freed], key=lambda climb: climb.gain).tester


def _freed(objective: FormObjective, start: Climb) -> Array:
    """Climb on from `start` over all amplitudes L, with W = L†L held near its class by a penalty.

    The amplitudes minimise the augmented Lagrangian -gain + Tr(Λ E) + ρ |E|² / 2, where E is the
    part of W that the class does not allow. After each leg, the multipliers Λ grow by the penalty ρ
    times E (Burer and Monteiro's method).
    """
    from scipy.optimize import minimize

    slots = start.ansatz.slots
    count = len(objective.operators)
    side_by_side = np.concatenate(objective.operators / start.gain, axis=1)

    def lagrangian(x: Array, multipliers: Array, penalty: float) -> tuple[float, Array]:
        amplitudes = x.view(complex).reshape(-1, slots.dim)
        images = (amplitudes @ side_by_side).view(float).reshape(len(amplitudes), count, -1)
        moments = (images @ x.reshape(len(amplitudes), -1, 1))[..., 0]
        payoffs = best_response(moments, objective.index, objective.curved)[1]
        excess = classes.excess(slots, dagger(amplitudes) @ amplitudes)
        value = np.vdot(multipliers + penalty / 2 * excess, excess).real - np.vdot(payoffs, moments)
        pull = (amplitudes @ (multipliers + penalty * excess)).view(float)
        return value, 2 * (pull - (payoffs[:, None] @ images)[:, 0]).ravel()

    amplitudes = start.tester.amplitudes
    multipliers = np.zeros((slots.dim, slots.dim), complex)
    options = {"maxiter": _LEG_STEPS, "maxcor": _MEMORY, "ftol": 1e-12, "gtol": 1e-9}
    for penalty in _PENALTY * _PENALTY_GROWTH ** np.arange(_LEGS):
        x = amplitudes.ravel().view(float)
        x = minimize(lagrangian, x, (multipliers, penalty), "L-BFGS-B", jac=True, options=options).x
        amplitudes = x.view(complex).reshape(-1, slots.dim)
        multipliers += penalty * classes.excess(slots, dagger(amplitudes) @ amplitudes)
    return amplitudes
