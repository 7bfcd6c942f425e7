"""One use of a probe with many levels and no ancilla, such as a mode of light.

Its Choi matrix may have 128⁴ entries, so only Kraus operators are held, and only their nonzero
entries.
"""

import time as clock
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.encoders import Encoder, Entrywise, EntrywiseBlock
from metroloop.compiler.ensembles.optimum import (
    LOCAL,
    Optimum,
    best_measurement,
    best_state,
    gain_of,
)
from metroloop.compiler.ensembles.stakes import Stakes, has_two_moments
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.quadrature import Quadrature, first_orders, product_rule, refined
from metroloop.compiler.testers.search import LARGE_DIM
from metroloop.compiler.testers.solve import Report, Solution, silent
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.compiler.testers.tester import Tester

#: The nonzero entries of all nodes' Kraus operators that may be held, in about 1 GB.
_MOST_ENTRIES = 50_000_000
#: The most entries of a mean superoperator. A channel with more is applied node by node.
_MOST_PRODUCTS = 10_000_000
#: A rule is fine enough if the next changes a trial state's gain by less than this share.
_SETTLED = 1e-7
#: No rule is refined beyond this many nodes.
_MOST_NODES = 30_000
#: The values of θ at which a channel is tried for having diagonal Kraus operators.
_TRIAL_POINTS = 8


class _Operators(NamedTuple):
    """Row r of `rows` is Kraus operator `ranks[r]` of node `nodes[r]`, flat."""

    rows: scipy.sparse.csr_array
    nodes: Array
    ranks: Array


def _operators(belief: Belief, time: float | None) -> _Operators:
    parts = []
    entries = 0
    parameters = belief.model.parameters
    for point in belief.points:
        keys = {key: point[column] for key, column in parameters.keys.items()}
        kraus = belief.model.channel.kraus(point[parameters.encoded], time, keys)
        parts.append(scipy.sparse.csr_array(kraus.reshape(len(kraus), -1)))
        entries += parts[-1].nnz
        if entries / len(parts) * len(belief.points) > _MOST_ENTRIES:
            raise InputError(
                f"channel.model: its Kraus operators have {parts[-1].nnz:,} nonzero entries, too "
                f"many to hold at {len(belief.points)} values of θ; write them in a basis in "
                "which they are sparse, or narrow the prior"
            )
    counts = [part.shape[0] for part in parts]
    nodes = np.repeat(np.arange(len(parts)), counts)
    ranks = np.concatenate([np.arange(count) for count in counts])
    return _Operators(scipy.sparse.vstack(parts, format="csr"), nodes, ranks)


class _Averaged(Encoder):
    """Holds the two mean superoperators, one above the other, as a sparse matrix."""

    def __init__(self, maps: scipy.sparse.csr_array, slots: Slots) -> None:
        self.size = slots.input_dim
        self._maps = maps
        self._shape = 2, slots.output_dim, slots.output_dim

    def moments(self, state: Array) -> list[Array]:
        return [(self._maps @ np.outer(state, state.conj()).ravel()).reshape(self._shape)]

    def pulled(self, duals: list[Array]) -> Array:
        form: Array = (self._maps.T @ duals[0].ravel().conj()).conj().reshape(self.size, -1)
        return form


class _NodeByNode(Encoder):
    """Holds all the Kraus operators, one above the other."""

    def __init__(self, operators: _Operators, features: Array, slots: Slots) -> None:
        self.size = slots.input_dim
        self._features = features[:, operators.nodes]
        self._stack = operators.rows.reshape(-1, self.size).tocsr()

    def _images(self, state: Array) -> Array:
        images: Array = (self._stack @ state).reshape(self._features.shape[1], -1)
        return images

    def moments(self, state: Array) -> list[Array]:
        images = self._images(state)
        return [(images.T * self._features[:, None]) @ images.conj()]

    def slope(self, duals: list[Array], state: Array) -> Array:
        pulls = (self._features[:, :, None] * (self._images(state) @ duals[0].conj())).sum(axis=0)
        slope: Array = (self._stack.T @ pulls.ravel().conj()).conj()
        return slope

    def pulled(self, duals: list[Array]) -> Array:
        return np.column_stack([self.slope(duals, unit) for unit in np.eye(self.size)])


def _is_diagonal(operators: _Operators, slots: Slots) -> bool:
    is_square = slots.input_dim == slots.output_dim
    return is_square and not np.any(operators.rows.indices % (slots.input_dim + 1))


def _encoder(stakes: Stakes, slots: Slots, time: float | None) -> Encoder:
    """The quickest form of the channel that its zeros allow."""
    operators = _operators(stakes.belief, time)
    features = stakes.features[:, operators.nodes]
    levels = slots.input_dim
    if _is_diagonal(operators, slots):
        diagonals = operators.rows[:, :: levels + 1].toarray()
        means = np.array([(diagonals.T * feature) @ diagonals.conj() for feature in features])
        return Entrywise(levels, [EntrywiseBlock(np.arange(levels), means)])
    groups = [np.flatnonzero(operators.ranks == rank) for rank in range(operators.ranks.max() + 1)]
    supports = [np.unique(operators.rows[group].indices) for group in groups]
    if sum(len(support) ** 2 for support in supports) > _MOST_PRODUCTS:
        return _NodeByNode(operators, stakes.features, slots)
    rows, columns, entries = [], [], []
    for group, support in zip(groups, supports, strict=True):
        values = operators.rows[group][:, support].toarray()
        outputs, inputs = np.divmod(support, levels)
        for moment, feature in enumerate(features[:, group]):
            places = np.add.outer(outputs * slots.output_dim, outputs)
            rows.append(places.ravel() + moment * slots.output_dim**2)
            columns.append(np.add.outer(inputs * levels, inputs).ravel())
            entries.append(((values.T * feature) @ values.conj()).ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    shape = 2 * slots.output_dim**2, levels**2
    return _Averaged(scipy.sparse.csr_array((np.concatenate(entries), places), shape=shape), slots)


def suits_probe(model: Model, strategy: Strategy) -> bool:
    """Whether `solve_probe` is the solver for this problem: a large probe that may have no
    ancilla, or whose Kraus operators are diagonal, so that an ancilla would be of no use."""
    slots = strategy.slots(model.dimensions)
    if slots.copies > 1 or slots.dim <= LARGE_DIM:
        return False
    if slots.is_large:
        return True
    belief = Belief(model, *model.joint.particles(_TRIAL_POINTS, np.random.default_rng(0)))
    if strategy.method != "auto" or not has_two_moments(belief):
        return False
    few = belief.thinned(_TRIAL_POINTS)
    operators = (_operators(few, time) for time in model.channel.times)
    return strategy.ancillas == 0 or all(_is_diagonal(each, slots) for each in operators)


class _ProbeSearch:
    """The search at one interrogation time, on a rule that is refined for it."""

    def __init__(self, model: Model, slots: Slots, time: float | None, report: Report) -> None:
        self.time = time
        self._slots = slots
        self._encoded = lru_cache(2)(self._encode)
        # Its amplitudes have no pattern, so that it shows every fringe that a state can.
        trial = np.random.default_rng(0).normal(size=(slots.input_dim, 2)) @ [1, 1j]
        trial /= np.linalg.norm(trial)
        orders = first_orders(model)
        belief = product_rule(model, orders)
        while True:
            report(f"integrating the prior on {len(belief.points)} nodes")
            self.quadrature = Quadrature(belief, 0.0, orders)
            finer = next(self.quadrature.unseen(), None)
            if finer is None or len(finer.points) > _MOST_NODES:
                break
            coarse, fine = (self.score(trial, rule) for rule in (belief, finer))
            if abs(coarse - fine) <= _SETTLED * self._encoded(finer)[1].loss:
                break
            belief = finer
            orders = refined(model, orders, range(len(orders)))
        self.encoder, self.stakes = self._encoded(belief)
        self.optimum: Optimum = best_state(self.encoder, self.stakes, slots.input_dim, report)

    def _encode(self, belief: Belief) -> tuple[Encoder, Stakes]:
        stakes = Stakes(belief)
        return _encoder(stakes, self._slots, self.time), stakes

    def score(self, amplitudes: Array, belief: Belief) -> float:
        encoder, stakes = self._encoded(belief)
        return belief.score_after(gain_of(encoder, stakes, encoder.packed(amplitudes)))


def solve_probe(
    model: Model, strategy: Strategy, *, bound: bool = True, report: Report = silent
) -> Solution:
    slots = strategy.slots(model.dimensions)
    started = clock.perf_counter()
    ceilings = []
    best = None
    with one_thread():
        for time in model.channel.times:
            probing = _ProbeSearch(model, slots, time, report)
            ceilings.append(probing.optimum.ceiling)
            worth = probing.optimum.gain / strategy.price(time)
            if best is None or worth > best.optimum.gain / strategy.price(best.time):
                best = probing
        assert best is not None
        # Per shot the bound covers every time; per unit of time, the chosen one.
        ceilings = ceilings if strategy.per == "shot" else [best.optimum.ceiling]
        proven = [each for each in ceilings if each is not None]
        ceiling = max(proven) if bound and proven == ceilings else None
        state = best.encoder.packed(best.optimum.state)
        (axes,), answer = best_measurement(best.encoder, best.stakes, state)
        solution = replace(
            Solution._of(best.quadrature, best.time, *answer, ceiling, started),
            tester=Tester.of_rows(slots, np.kron(state, axes.conj().T)),
            state=state,
            warnings=() if proven == ceilings else (LOCAL,),
        )
        return solution._confirmed(partial(best.score, state))
