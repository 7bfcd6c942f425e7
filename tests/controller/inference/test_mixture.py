"""A mixture's density and the cells that it draws, against SciPy's Gaussians."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from metroloop.controller.inference.renewal.mixture import Mixture


@pytest.mark.parametrize(("size", "count"), [(1, 700), (2, 129), (5, 1000)])
def test_the_density_and_the_drawn_cells(size, count):
    rng = np.random.default_rng(size)
    cloud = rng.random((3000, size)) ** 3 * 10.0 ** np.arange(size)
    mixture = Mixture.of(cloud, rng.integers(1, 4, 3000))
    points, uniforms = cloud[:count] * rng.uniform(0.5, 1.5, (count, size)), rng.random(count)
    cells = zip(mixture.weights, mixture.means, mixture.roots, strict=True)
    logs = np.array(
        [
            np.log(weight / abs(np.linalg.det(root)))
            + multivariate_normal(np.zeros(size)).logpdf(np.linalg.solve(root, (points - mean).T).T)
            for weight, mean, root in cells
        ]
    )
    density, drawn = mixture.weigh(points, uniforms)
    assert len(logs) > 3
    assert density - size / 2 * np.log(2 * np.pi) == pytest.approx(logsumexp(logs, 0), abs=1e-7)
    assert np.array_equal(drawn, np.sum(softmax(logs, 0).cumsum(0) <= uniforms, axis=0))
