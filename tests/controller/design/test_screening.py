"""The screening's estimate of a setting's worth, against Lyapunov's equation as SciPy solves it."""

import numpy as np
import pytest
from harness import ROOT, starter
from scipy.linalg import solve_continuous_lyapunov

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.settings.menu import Offer
from metroloop.controller.design.settings.questions import Question
from metroloop.controller.design.settings.screening import screened


def personick(states, weights, features):
    mean = np.tensordot(weights, states, 1) + 5e-8 * np.eye(states.shape[1])
    features = features - (features @ weights)[:, None]
    slopes = np.tensordot(features * weights, states, 1)
    gain = sum(np.trace(b @ solve_continuous_lyapunov(mean, 2 * b)).real for b in slopes)
    return gain / np.sum(features**2 @ weights)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in ["ramsey", "rabi", "t1", "noisy-su2", "lindblad", "qutrit"]),
        ("phase", {"channel.time": [1, 2.5, 7], "channel.damping": 0.2}),
        ("thermometry", {"channel.time": [0.1, 3]}),
        ("ramsey", {"nuisance.t2": {"kind": "uniform", "low": 1e-5, "high": 1e-4}}),
        ("rabi", {"nuisance.depolarizing": {"kind": "uniform", "low": 0, "high": 0.3}}),
    ],
)
def test_the_share_removed_at_each_time_is_personicks(name, changes):
    example = ROOT / f"examples/{name}.toml"
    problem = (ml.load_problem(example) if example.exists() else starter(name)).changed(changes)
    rng, apparatus = np.random.default_rng(0), Apparatus(problem, ml.Capabilities())
    belief = Belief(problem.model, problem.model.joint.draw(90, rng), np.full(90, 1 / 90))
    picks, weights = rng.permutation(90)[:40], rng.dirichlet(np.ones(40))
    features = belief.theta[picks].T.copy()
    offers = [Offer(knobs, (1,)) for knobs in apparatus.knobs]
    found, _ = screened(Question(belief, picks, weights, features), offers, apparatus, 1)
    for share, knobs in zip(found, apparatus.knobs, strict=True):
        states = belief.expansion(knobs).chois()[picks] / problem.slots.input_dim
        assert share == pytest.approx(personick(states, weights, features), rel=1e-6)


def test_a_qubits_own_decay_makes_long_waits_worth_less():
    problem = starter("ramsey").changed({"channel.t2": None})
    decaying = ml.Calibration(qubits=(ml.QubitNoise(t1=1.0, t2=100e-6),))
    points, weights = np.linspace(-20, 20, 41)[:, None], np.full(41, 1 / 41)
    question = Question(Belief(problem.model, points, weights), np.arange(41), weights, points.T)
    offers = [Offer(Knobs(time), (1,)) for time in problem.channel.times]
    ideal, noisy = (
        screened(question, offers, Apparatus(problem, device), 1)[0]
        for device in (ml.Capabilities(), ml.Capabilities(calibration=decaying, slot_is_delay=True))
    )
    times = np.array(problem.channel.times)
    assert noisy / ideal == pytest.approx(np.exp(-2 * times / 100e-6), rel=0.01)
