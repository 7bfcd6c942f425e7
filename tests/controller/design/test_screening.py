"""The screening's estimate of a setting's worth, against Lyapunov's equation as SciPy solves it."""

import numpy as np
import pytest
from harness import ROOT, starter
from scipy.linalg import solve_continuous_lyapunov

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.menu import Offer
from metroloop.controller.design.screening import Question, screened


@pytest.mark.parametrize("name", ["ramsey", "rabi", "noisy-su2", "lindblad", "qutrit"])
def test_the_share_removed_is_personicks(name):
    example = ROOT / f"examples/{name}.toml"
    problem = ml.load_problem(example) if example.exists() else starter(name)
    rng, apparatus = np.random.default_rng(0), Apparatus(problem, ml.Capabilities())
    belief = Belief(problem.model, problem.prior.draw(90, rng), np.full(90, 1 / 90))
    picks, weights = rng.permutation(90)[:40], rng.dirichlet(np.ones(40))
    features = belief.points[picks].T.copy()
    question = Question(belief, picks, weights, features)
    (found,), _ = screened(question, [Offer(0, (1,), ())], apparatus, 1)
    states = belief.expansion(apparatus.times[0]).chois()[picks] / problem.slots.input_dim
    mean = np.tensordot(weights, states, 1) + 5e-8 * np.eye(states.shape[1])
    features = features - (features @ weights)[:, None]
    slopes = np.tensordot(features * weights, states, 1)
    gain = sum(np.trace(b @ solve_continuous_lyapunov(mean, 2 * b)).real for b in slopes)
    assert found == pytest.approx(gain / np.sum(features**2 @ weights), rel=1e-6)
