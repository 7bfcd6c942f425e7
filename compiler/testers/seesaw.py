"""The paper's seesaw (its Box 1) on CVXPY and SCS: the reference solver."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metroloop.compiler.errors import InputError
from metroloop.compiler.testers import classes
from metroloop.compiler.testers.ansatz import FixedTotal
from metroloop.compiler.testers.bound import solve_with_scs
from metroloop.compiler.testers.kernels import best_response
from metroloop.compiler.testers.objective import FormObjective, Objective
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: The most matrix entries, over all outcomes, that a programme may have as its variables.
_MOST_ENTRIES = 5_000_000
#: Above this size, CVXPY's parameter tensor takes more memory than it saves time.
_MOST_PARAMETERS = 100_000
#: Testers up to this dimension, one use of a qutrit, are cheap enough to be solved in full.
_ONE_COPY_DIM = 9


class Seesaw:
    """Alternates the best tester for fixed estimates with the best estimates for that tester.

    The CVXPY problem is built once, and SCS starts each step from the last. A search's first step
    starts cold, so that its result does not depend on earlier searches.
    """

    def __init__(self, slots: Slots, outcomes: int | None = None) -> None:
        import cvxpy

        self.slots = slots
        self.outcomes = outcomes or max(27, min(2 * slots.dim, 64))
        rows, values = classes.constraints(slots)
        if self.outcomes * slots.dim**2 > _MOST_ENTRIES:
            raise InputError(
                f'the seesaw cannot hold {self.outcomes} outcomes of this size; use method = "auto"'
            )
        shape = (slots.dim, slots.dim)
        self._elements = [cvxpy.Variable(shape, hermitian=True) for _ in range(self.outcomes)]
        flat = [cvxpy.vec(element, order="C") for element in self._elements]
        entries = cvxpy.hstack([part(v) for v in flat for part in (cvxpy.real, cvxpy.imag)])
        total = cvxpy.vec(sum(self._elements), order="C")
        self._payoff = cvxpy.Parameter(entries.size)
        constraints = [element >> 0 for element in self._elements] + [
            rows.real @ cvxpy.real(total) + rows.imag @ cvxpy.imag(total) == values
        ]
        self._programme = cvxpy.Problem(cvxpy.Maximize(self._payoff @ entries), constraints)

    def search(
        self,
        objective: Objective,
        rng: np.random.Generator,
        *,
        start: Tester | None = None,
        steps: int | None = None,
        tolerance: float = 1e-6,
        report: Callable[[float], None] = lambda gain: None,
    ) -> Tester:
        """A local optimum, from the estimates of `start` or of a random tester.

        It stops when a step improves the gain by less than the share `tolerance`, or after
        `steps`: by default 500, or 30 for several copies.
        """
        tester = start or self._random(rng)
        response = objective.respond(tester)
        if start is None and isinstance(objective, FormObjective):
            # A random tester's estimates huddle together, and from there only the outermost two
            # are ever used. So they are spread out, as on the paper's grid.
            moments = tester.traces(objective.operators)
            moments[:, : len(objective.index) - 1] *= np.geomspace(0.5, 20, len(moments))[:, None]
            spread = best_response(moments, objective.index, objective.curved)[1]
            response = replace(response, payoffs=spread)
        # With several copies an iteration is costly, and the next step carries on from this one.
        iterations = 2500 if self.slots.dim <= _ONE_COPY_DIM else 200
        for step in range(steps or (500 if self.slots.dim <= _ONE_COPY_DIM else 30)):
            payoffs = np.tensordot(response.payoffs, response.operators, 1)
            payoffs = payoffs.reshape(self.outcomes, -1) / max(np.abs(payoffs).max(), 1e-300)
            self._payoff.value = np.hstack([payoffs.real, payoffs.imag]).ravel()
            large = self._payoff.size > _MOST_PARAMETERS
            solve_with_scs(
                self._programme,
                warm_start=step > 0,
                eps=tolerance / 10,
                max_iters=iterations,
                ignore_dpp=large,
            )
            elements = np.array([element.value for element in self._elements])
            tester = Tester.of_elements(self.slots, elements, cutoff=1e-7)
            before = response.gain
            response = objective.respond(tester)
            report(response.gain)
            if abs(response.gain - before) <= tolerance * response.gain + objective.floor:
                break
        return classes.repaired(tester)

    def _random(self, rng: np.random.Generator) -> Tester:
        ansatz = FixedTotal.of(self.slots, classes.centre(self.slots), self.outcomes)
        amplitudes = ansatz.tester(ansatz.random(rng)).amplitudes
        return Tester(self.slots, amplitudes, np.arange(ansatz.outcomes) % self.outcomes)
