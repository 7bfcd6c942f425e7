"""Trial fits to recorded data, which find the faulty rows and the scatter of the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.problem import Problem

#: This many rows from all over a long scan come first, and settle the fringe for the rest.
FIRST_ROWS = 256
#: Trial fits need no more particles than this for each unknown, and no fewer than the second value.
_PARTICLES_EACH, _PARTICLES = 300, 1500
#: A row first counts as this many shots, and each further pass multiplies that by up to this much.
_FIRST_SHOTS, _GROWTH = 10, 5
#: A pass that would add less than this factor is not worth making.
_WORTHWHILE = 1.5
#: Beyond this many searches, or this share of the rows left out, it is the model that is wrong.
_SEARCHES, _MOST_LEFT_OUT = 4, 0.1


class _Fit:
    """A posterior by itself, with no design, budget or model check."""

    def __init__(self, problem: Problem) -> None:
        self._seed, self._rows = problem.run.seed, 0
        prior = Posterior(*first_particles(problem, np.random.default_rng(self._seed)))
        self.posterior = prior.keeping_fringes(is_prior=True)

    def add(self, row: Observation) -> None:
        self._rows += 1
        seed = [self._seed, self._rows]
        posterior = self.posterior.renewed(seed) if self.posterior.is_worn else self.posterior
        self.posterior = posterior.updated(row, seed)


def _trial(
    problem: Problem, rows: Sequence[Observation], used: Array, progress: Callable[[str], None]
) -> Residuals:
    """Every row's residual from a fit to those `used`.

    Rows that contradict each other at full weight would drive the particles into a corner. So the
    weight grows pass by pass, and only as far as the scatter allows.
    """
    particles = max(_PARTICLES, _PARTICLES_EACH * problem.model.joint.size)
    problem = problem.changed({"run.particles": min(problem.run.particles, particles)})
    fit = _Fit(problem)
    kept = [*compress(rows, used)]
    first, rest = kept[:FIRST_ROWS], kept[FIRST_ROWS:]

    def residuals(of: Sequence[Observation]) -> Residuals:
        found = Residuals.of(fit.posterior.belief, of)
        return replace(found, leverages=weight * found.leverages)

    weight = 0.0
    wanted = min(1.0, _FIRST_SHOTS / float(np.median([row.shots for row in first])))
    while wanted > _WORTHWHILE * weight:
        for row in first:
            fit.add(row.weighted(wanted - weight))
        weight = wanted
        wanted = min(_GROWTH * weight, 1 / residuals(first).excess(np.ones(len(first), dtype=bool)))
    for number, row in enumerate(rest, FIRST_ROWS + 1):
        progress(f"looking for faulty rows: {number}/{len(kept)}")
        fit.add(row.weighted(weight))
    return residuals(rows)


def sifted(
    problem: Problem, rows: Sequence[Observation], progress: Callable[[str], None]
) -> tuple[Array, Residuals]:
    """Which rows to use, and every row's residual from the fit to those."""
    used = np.ones(len(rows), dtype=bool)
    residuals = _trial(problem, rows, used, progress)
    for _ in range(_SEARCHES):
        if (tried := used & ~residuals.suspects(used)).sum() in (0, used.sum()):
            break
        without = _trial(problem, rows, tried, progress)
        kept = tried | ~without.outliers(tried)
        if kept.sum() >= used.sum() or (~kept).sum() > max(1, _MOST_LEFT_OUT * len(kept)):
            break
        is_known = np.array_equal(kept, tried)
        used, residuals = kept, without if is_known else _trial(problem, rows, kept, progress)
    return used, residuals
