"""The best state of a probe with no ancilla, when any measurement is allowed.

For a fixed measurement the gain is state† W state, so the seesaw of Macieszczak, Fraas and
Demkowicz-Dobrzański (New J. Phys. 16, 113002) takes W's top eigenvector. That is quick for a wide
prior, and slow for a narrow one. Here each such step is followed by L-BFGS, in coordinates in which
W is flat, which is quick for both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.encoders import Encoder, Entrywise
from metroloop.compiler.ensembles.stakes import Stakes
from metroloop.compiler.testers.solve import Report
from metroloop.compiler.tuning.payoff import Earnings

#: The multiplications that a search may spend, as the cubes of its blocks' sides in all steps.
_WORK = 6e10
#: The fewest steps of a search, and the most.
_STEPS = 12, 450
#: The steps of L-BFGS after the first step of the seesaw, and after each later one.
_FIRST_LEG = 10
_LEG = 150
#: The steps whose curvature L-BFGS remembers.
_MEMORY = 40
#: A leg ends if a step adds less than this share of the gain or the loss, whichever is smaller.
_STALLED = 1e-11
#: A search ends if a leg adds less than this share.
_SETTLED = 1e-8
#: It also ends if the bound is nearer than this share.
_PROVEN = 1e-6
#: The first step of a leg is sized to change the gain by about this share.
_FIRST_STEP = 1e-4
#: A proof divides by the populations, so it tries raising each of them by these amounts.
_LIFTS = (1e-9, 1e-6)

LOCAL = (
    "the optimum is local: no bound is known where noise moves a probe between its levels, so a "
    "better protocol may exist"
)


class Optimum(NamedTuple):
    """`ceiling` is a proven limit on the gain of every state, or None if the optimum is local."""

    state: Array
    gain: float
    ceiling: float | None


def gain_of(encoder: Encoder, stakes: Stakes, state: Array) -> float:
    return sum(stakes.measured(block).gain for block in encoder.moments(state))


def best_measurement(
    encoder: Encoder, stakes: Stakes, state: Array
) -> tuple[list[Array], Earnings]:
    """The states that it projects onto in each block, and the estimates for all of them."""
    blocks = encoder.moments(state)
    axes = [stakes.axes(block) for block in blocks]
    moments = [
        np.sum(own.conj() * (block @ own), axis=1).real.T
        for own, block in zip(axes, blocks, strict=True)
    ]
    return axes, stakes.answer(np.vstack(moments))


class _Ascent:
    """Holds the best state that it has seen. Its effort is counted in steps."""

    def __init__(self, encoder: Encoder, stakes: Stakes, state: Array) -> None:
        self._encoder = encoder
        self._stakes = stakes
        self.steps = 0
        self.gain = -np.inf
        self._visit(state)

    @property
    def scale(self) -> float:
        """The smaller of the gain and the loss that is left."""
        loss = self._stakes.loss
        return max(min(self.gain, loss - self.gain), 1e-14 * loss, 1e-300)

    @property
    def work_of_step(self) -> float:
        return sum(dual.shape[1] ** 3 * (4 if np.iscomplexobj(dual) else 1) for dual in self._duals)

    def _visit(self, vector: Array) -> tuple[float, Array]:
        """The gain of the state along `vector`, and its gradient."""
        self.steps += 1
        length = np.linalg.norm(vector)
        state = vector / length
        blocks = [self._stakes.measured(block) for block in self._encoder.moments(state)]
        gain = sum(block.gain for block in blocks)
        duals = [block.duals for block in blocks]
        if gain > self.gain:
            self.gain = gain
            self.state = state
            self._duals = duals
        return gain, 2 * (self._encoder.slope(duals, state) - gain * state) / length

    def leg(self, steps: int) -> None:
        values, axes = np.linalg.eigh(self._encoder.pulled(self._duals))
        if len(values) == 1:  # A single atom has no choice but the equator.
            return
        top = axes[:, -1]
        size = _FIRST_STEP * self.scale
        gaps = values[-1] - values[:-1]
        stretch = axes[:, :-1] * np.sqrt(size / (gaps + gaps[-1] + size))
        offset = self.gain

        def loss(x: Array) -> tuple[float, Array]:
            gain, slope = self._visit(top + stretch @ x.view(top.dtype))
            return (offset - gain) / size, -(stretch.conj().T @ slope).view(float) / size

        start = np.zeros(len(gaps), dtype=top.dtype).view(float)
        options = {"maxfun": steps, "maxcor": _MEMORY, "ftol": _STALLED / _FIRST_STEP, "gtol": 0}
        scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)


def sine_state(levels: int) -> Array:
    """The best state for a phase of which nothing is known."""
    sine: Array = np.sin(np.pi * np.arange(1, levels + 1) / (levels + 1))
    sine /= np.linalg.norm(sine)
    return sine


def _starts(encoder: Encoder, levels: int) -> Iterator[Array]:
    """The sine state and, unless every optimum is global, one near GHZ and a random one."""
    sine = sine_state(levels)
    yield encoder.packed(sine)
    if not isinstance(encoder, Entrywise):
        yield encoder.packed(1 / sine**2)
        yield encoder.packed(np.random.default_rng(0).normal(size=(levels, 2)) @ [1, 1j])


def _ceiling(encoder: Entrywise, stakes: Stakes, state: Array) -> float:
    return min(encoder.ceiling(stakes, np.sqrt(state**2 + lift / len(state))) for lift in _LIFTS)


def best_state(
    encoder: Encoder, stakes: Stakes, levels: int, report: Report, rival: float = -np.inf
) -> Optimum:
    """The search gives up once it has proven that no state gains as much as a `rival`."""
    found = []
    for start in _starts(encoder, levels):
        ascent = _Ascent(encoder, stakes, start)
        most = int(np.clip(_WORK / ascent.work_of_step, *_STEPS))
        ceiling = stakes.loss
        while ascent.steps < most:
            before = ascent.gain
            ascent.leg(min(_LEG if ascent.steps > 1 else _FIRST_LEG, most - ascent.steps))
            report(f"searching: score {stakes.belief.score_after(ascent.gain):.8g}")
            if isinstance(encoder, Entrywise):
                ceiling = min(ceiling, _ceiling(encoder, stakes, ascent.state))
            is_settled = ascent.gain - before <= _SETTLED * ascent.scale
            if is_settled or ceiling <= max(ascent.gain + _PROVEN * ascent.scale, rival):
                break
        proven = max(ceiling, ascent.gain) if isinstance(encoder, Entrywise) else None
        found.append(Optimum(ascent.state, ascent.gain, proven))
    return max(found, key=lambda optimum: optimum.gain)
