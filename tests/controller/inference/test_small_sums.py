"""The compiled sums of the model check and of the grid, against plain NumPy and closed forms."""

import numpy as np
import pytest
from harness import starter

from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.check import kernels
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.inference.renewal.grid import regrid


@pytest.mark.parametrize("size", [1, 3])
def test_slopes_are_those_of_weighted_least_squares(size):
    rng = np.random.default_rng(size)
    offsets = rng.normal(size=(30, size)) @ rng.normal(size=(size, size)) + 5
    shares, table, picks = rng.dirichlet(np.ones(30)), rng.random((4, 50)), rng.permutation(50)[:30]
    design, root = np.column_stack([np.ones(30), offsets]), np.sqrt(shares)[:, None]
    expected = np.linalg.lstsq(root * design, root * table[:, picks].T)[0][1:].T
    covariance = np.cov(offsets.T, aweights=shares, bias=True)
    slopes, spreads = np.empty((4, size)), np.empty((2, size, size))
    kernels.regress(slopes, spreads, offsets, shares, table, picks)
    assert slopes == pytest.approx(expected, rel=1e-5)
    assert np.allclose(spreads[0], covariance)


@pytest.mark.parametrize("most", [0.1, 100.0])
def test_a_residual_is_weighed_by_its_precision_and_capped(most):
    rng = np.random.default_rng(0)
    rows, root = rng.normal(size=(1 + 5 + 2, 4)), rng.normal(size=(4, 6))
    noise, choi, shift = root @ root.T, np.ones((6, 5)), np.zeros((3, 2))
    products = rows @ np.linalg.solve(noise, rows.T)
    products[0] *= min(1, most / products[0, 0] ** 0.5)
    kernels.add_scores(choi, shift, noise, rows, most)
    assert choi == pytest.approx(1 + products[:6, 1:6])
    assert shift == pytest.approx(products[[0, 6, 7], 6:])


@pytest.mark.parametrize("fringes", [False, True])
def test_a_new_grid_keeps_the_mean_the_width_and_a_faint_fringe(fringes):
    model = starter("ramsey").model
    prior = Belief(model, *model.prior.grid(4000))
    x = prior.points[:, 0]
    weights = np.exp(-(((x - 7e4) / 3e3) ** 2) / 2) + 1e-7 * np.exp(-(((x + 1e5) / 3e3) ** 2) / 2)
    before = prior.reweighted(weights / weights.sum())
    after = regrid(before, 4000, follows_cost=fringes)
    assert after.estimate == pytest.approx(before.estimate, rel=1e-9)
    assert after.score == pytest.approx(before.score, rel=1e-3)
    assert after.weights @ (after.points[:, 0] < 0) == pytest.approx(1e-7, rel=1e-3)
    assert after.effective_size > 10 * before.effective_size


@pytest.mark.parametrize("spread", [0.02, 0.5])
@pytest.mark.parametrize("angle", [0.0, 0.9, np.pi / 2])
def test_a_gates_error_bar_is_that_of_the_nearest_coordinates(angle, spread):
    """At π/2 the particles lie on both sides of the seam."""
    model, rng = starter("su2").model, np.random.default_rng(0)
    points = model.space.displaced(angle * np.array([0.6, 0, 0.8]), rng.normal(0, spread, (99, 3)))
    belief = Belief(model, points, rng.dirichlet(np.ones(99)))
    axes = points / np.linalg.norm(points, axis=1, keepdims=True)
    offsets = np.array([points + np.pi * turns * axes - belief.estimate for turns in range(-2, 3)])
    nearest = offsets[np.linalg.norm(offsets, axis=2).argmin(axis=0), np.arange(99)]
    assert uncertainty(belief) == pytest.approx(np.sqrt(belief.weights @ nearest**2))
