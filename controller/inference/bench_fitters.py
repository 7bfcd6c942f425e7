"""When the bench is fitted, and how the posterior follows it.

The particles are always the posterior given the bench of their model, which is the last one that
was fitted. Batches are fitted before Bayes' rule sees them, so that it meets no contradiction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.bench.errors import BenchErrors
from metroloop.controller.inference.bench.bench import Bench, bench_of
from metroloop.controller.inference.bench.fit import Anchor, Fitted, JointFit
from metroloop.controller.inference.bench.knowledge import BenchKnowledge
from metroloop.controller.inference.bench.state import BenchState, shots_of
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.problem import Problem

Rows = Sequence[Observation]
#: The bench is fitted again once the shots have grown by this share, so the fits take a bounded
#: share of the time however long the run is.
_GROWTH = 0.4
#: Fewer shots than this tell less of any imperfection than its prior does.
_FIRST_SHOTS = 30
#: What the usual imperfections change a chance by.
_USUAL_CHANGE = 0.04
#: A reading that would keep more of its weight than this keeps all, as single shots must.
_NEARLY_WHOLE = 0.9
#: Beyond this many different experiments, a Gaussian stands for them, so that time and memory stay
#: flat.
_MOST_ROWS = 256
#: Particles are moved only if that is by more than this share of their spread. A smaller change is
#: taken up by their weights.
_WORTH_MOVING = 0.3
#: So is that of an unknown which is within this many widths of an end of its prior.
_CLEAR_OF_EDGE = 3.0
#: If the new weights leave less than this share of the effective particles, all the readings are
#: learned again from the prior.
_LEAST_KEPT = 0.3
#: A θ that drifts teaches nothing of the bench while it is so unsure that a chance varies by this.
_MOST_SPREAD = 0.25
#: Nor does a round whose χ² for each job is above this, which may be the first sign of a jump.
_MOST_CHI_SQUARED = 9.0
#: Points enough for that spread.
_FEW = 32
#: These are appended to a seed, to set the random numbers of the two uses apart.
_UPDATE_STREAM, _RENEWAL_STREAM = range(2)


class BenchFitter:
    """For a bench that is exact. A method takes a posterior, and returns the one to go on with."""

    def started(self, prior: Posterior) -> Posterior:
        return prior

    def before(
        self, known: Posterior, rows: Rows, seed: list[int], *, is_designed: bool
    ) -> tuple[Posterior, Rows]:
        """Just before Bayes' rule is applied for these rows, which it returns as they are to count.

        Unless the lesson `is_designed`, its rows may have any fringes and come in any order.
        """
        return known, rows

    def after(self, before: Posterior, known: Posterior, rows: Rows, seed: list[int]) -> Posterior:
        """Just after that has taken the posterior `before` to the one that is now `known`."""
        return known

    def is_concluded(self, known: Posterior) -> bool:
        return True

    def concluded(self, known: Posterior, seed: list[int]) -> Posterior:
        """With the bench fitted to every reading."""
        return known


class SteadyFitter(BenchFitter):
    """For a θ that stays where it is, so that old readings can be fitted again."""

    def __init__(self, problem: Problem, bench: Bench) -> None:
        self._problem = problem
        self._bench = bench

    def started(self, prior: Posterior) -> Posterior:
        if prior.bench is not None:
            return prior
        knowledge = BenchKnowledge.before(self._bench.size, prior.belief.points.shape[1])
        (belief,) = prior.belief.on_benches([self._bench.errors(knowledge.scores)])
        state = BenchState(knowledge, Anchor.of(belief, knowledge))
        return replace(prior, belief=belief, bench=state)

    def before(
        self, known: Posterior, rows: Rows, seed: list[int], *, is_designed: bool
    ) -> tuple[Posterior, Rows]:
        state = _state(known)
        if not (is_designed or state.fitted_shots):
            # A few such rows could fit a wrong fringe on a wrong bench. So the first fit waits for
            # many, and until then they count only as far as no usual imperfection would show.
            shares = [*map(_share_hiding_imperfections, rows)]
            rest = [row.weighted(1 - x) for row, x in zip(rows, shares, strict=True) if x < 1]
            state = replace(state, withheld=(*state.withheld, *rest), is_waiting=True)
            return replace(known, bench=state), [*map(Observation.weighted, rows, shares)]
        if shots_of(rows) < max(_FIRST_SHOTS, _GROWTH * state.shots):
            return known, rows
        fitted = self._fitted(_scouted(known, rows, seed), state, rows)
        return self._following(known, fitted, shots_of(rows), seed), rows

    def after(self, before: Posterior, known: Posterior, rows: Rows, seed: list[int]) -> Posterior:
        state = _state(known).with_rows(rows)
        known = replace(known, bench=state)
        if len(state.rows) > _MOST_ROWS or len(state.withheld) > _MOST_ROWS:
            return _anchored(self.concluded(known, seed))
        has_grown = state.shots >= max(_FIRST_SHOTS, (1 + _GROWTH) * state.fitted_shots)
        return self.concluded(known, seed) if has_grown and not state.is_waiting else known

    def is_concluded(self, known: Posterior) -> bool:
        state = _state(known)
        return state.shots <= state.fitted_shots or not state.rows

    def concluded(self, known: Posterior, seed: list[int]) -> Posterior:
        if self.is_concluded(known):
            return known
        return self._following(known, self._fitted(known, _state(known), ()), 0.0, seed)

    def _fitted(self, near: Posterior, state: BenchState, later: Rows) -> Fitted:
        """The fit to the state's rows and the `later` ones, which `near` has seen too."""
        belief = near.oriented.belief
        few = replace(near, belief=belief.sampled(_FEW * _FEW))
        earlier, later = (
            [plain for row in rows if (plain := few.calibrated(row)).weight]
            for rows in (state.rows.values(), (*state.withheld, *later))
        )
        if not (earlier or later):
            return Fitted(state.knowledge, state.knowledge.sensitivities, 0.0)
        shots = state.shots + shots_of(later)
        fit = JointFit(self._bench, belief.model, state.anchor, earlier, later, shots)
        return fit.best_near(belief, state.knowledge.scores)

    def _following(
        self, known: Posterior, fitted: Fitted, coming: float, seed: list[int]
    ) -> Posterior:
        """The posterior of the same readings at their full weight, given the `fitted` bench. That
        has also seen so many shots that are still `coming`."""
        state = _state(known)
        old, new = state.knowledge.scores, fitted.knowledge.scores
        shift = fitted.earlier_sensitivities @ (new - old)
        errors = self._bench.errors(new)
        (belief,) = known.belief.on_benches([errors])
        log_ratios = np.zeros(len(belief.weights))
        if not state.has_all_rows:
            belief = belief.moved(shift[None])
        elif state.rows:
            belief, log_ratios = _reweighted(known, belief, shift)
        moved = known.transported(belief, log_ratios)
        if moved.belief.effective_size < _LEAST_KEPT * known.belief.effective_size:
            moved = _updated(self._prior_on(errors, seed), [*state.rows.values()], seed)
            old = np.zeros(len(new))
        elif moved.is_worn:
            moved = moved.renewed([*seed, _RENEWAL_STREAM])
        # Models are compared by their marginal likelihoods, in which each pays for its bench.
        log_marginal = moved.log_marginal - (new @ new - old @ old) / 2
        moved = _updated(replace(moved, log_marginal=log_marginal), state.withheld, seed)
        state = replace(state.with_rows(state.withheld), withheld=(), is_waiting=False)
        state = replace(state, knowledge=fitted.knowledge, fitted_shots=state.shots + coming)
        return replace(moved, bench=state)

    def _prior_on(self, errors: BenchErrors, seed: list[int]) -> Posterior:
        prior = Posterior(*first_particles(self._problem, np.random.default_rng(seed)))
        (belief,) = prior.belief.on_benches([errors])
        return replace(prior, belief=belief).keeping_fringes(is_prior=True)


class DriftingFitter(SteadyFitter):
    """For a θ that drifts. Each round is fitted once, with the belief from before it as its prior,
    as in an extended Kalman filter."""

    def before(
        self, known: Posterior, rows: Rows, seed: list[int], *, is_designed: bool
    ) -> tuple[Posterior, Rows]:
        known = _anchored(known)
        if len(rows) == 1:
            return known, rows
        return super().before(known, rows, seed, is_designed=True)

    def after(self, before: Posterior, known: Posterior, rows: Rows, seed: list[int]) -> Posterior:
        state = _state(known).with_rows(rows)
        known = replace(known, bench=state)
        if state.shots > state.fitted_shots and _is_predictable(before.belief, rows):
            fitted = self._fitted(known, state, ())
            if fitted.chi_squared < _MOST_CHI_SQUARED * len(rows):
                known = self._following(known, fitted, 0.0, seed)
        return replace(known, bench=replace(_state(known), rows={}))


def fitter_for(problem: Problem) -> BenchFitter:
    if (bench := bench_of(problem)) is None:
        return BenchFitter()
    return DriftingFitter(problem, bench) if problem.drifts else SteadyFitter(problem, bench)


def _state(posterior: Posterior) -> BenchState:
    assert posterior.bench is not None
    return posterior.bench


def _anchored(known: Posterior) -> Posterior:
    """With the present belief in the place of all the rows so far."""
    state = _state(known)
    anchor = Anchor.of(known.belief, state.knowledge)
    return replace(known, bench=replace(state, anchor=anchor, rows={}, has_all_rows=False))


def _share_hiding_imperfections(row: Observation) -> float:
    """The share of a reading's weight at which its noise would hide the usual imperfections."""
    outcomes = row.predictor.outcomes
    _, noise = row.readout.residual(np.full(outcomes, 1 / outcomes))
    share = float(noise[0, 0] / (noise[0, 0] + row.weight * _USUAL_CHANGE**2))
    return share if share < _NEARLY_WHOLE else 1.0


def _scouted(known: Posterior, rows: Rows, seed: list[int]) -> Posterior:
    """A first look at the rows, to find their fringe on a bench that is not yet known."""
    return _updated(known, [row.weighted(_share_hiding_imperfections(row)) for row in rows], seed)


def _updated(known: Posterior, rows: Rows, seed: list[int]) -> Posterior:
    for place, row in enumerate(rows):
        own_seed = [*seed, _UPDATE_STREAM, place]
        known = known.renewed(own_seed) if known.is_worn else known
        known = known.updated(row, own_seed)
    return known


def _reweighted(known: Posterior, on_new_bench: Belief, shift: Array) -> tuple[Belief, Array]:
    """The points for the new bench, and the logarithm of each one's likelihood there over that of
    its old self on the old bench."""
    old = known.belief
    new = on_new_bench
    extent = Anchor.of(old, _state(known).knowledge)
    low, high = old.model.joint.bounds()
    room = np.minimum(extent.centre - low, high - extent.centre)
    shift = shift * (room > np.abs(shift) + _CLEAR_OF_EDGE * extent.widths)
    if np.any(np.abs(shift) > _WORTH_MOVING * extent.widths):
        new = new.moved(shift[None])
    return new, _log_likelihood(known, new) - _log_likelihood(known, old)


def _log_likelihood(known: Posterior, belief: Belief) -> Array:
    total = np.zeros(len(belief.points))
    for row in _state(known).rows.values():
        if not isinstance(row.readout, Uncalibrated):
            total += row.log_likelihood(belief)
    for series in known.signals:
        total += series.log_likelihood(series.sums(belief))
    return total


def _is_predictable(belief: Belief, rows: Rows) -> bool:
    few = belief.sampled(_FEW)
    return all(row.predictor.chances(few).std(axis=1).max() < _MOST_SPREAD for row in rows)
