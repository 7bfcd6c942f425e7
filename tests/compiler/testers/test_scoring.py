"""A reported score is what the protocol earns between the nodes of its search too."""

import numpy as np
import pytest
from qiskit.quantum_info import Operator
from scipy.stats import norm

import metroloop as ml
from metroloop.compiler.problem.quadrature import Quadrature, integrate_round, product_rule
from metroloop.compiler.testers import solve
from metroloop.compiler.tuning.long import solve as long
from metroloop.compiler.tuning.shallow import tune


def gaussian_phase(std=0.7, cost=None, **strategy):
    prior = ml.Gaussian(mean=0, std=std)
    return ml.Problem(ml.Phase(), prior, cost or ml.MSE(), strategy=ml.Strategy(**strategy))


def even_grid(std, count=4001):
    theta = np.linspace(-8 * std, 8 * std, count)
    return theta, norm.pdf(theta, scale=std) * (theta[1] - theta[0])


def squared_error_of(compiled, std):
    """By Qiskit's matrices, on a grid far finer than any fringe. A reset splits each state."""
    circuit = compiled.circuit.to_qiskit()
    theta, weights = even_grid(std, 601)
    levels = np.arange(2**circuit.num_qubits)
    states = np.tile(1.0 * (levels == 0), (len(theta), 1, 1)).astype(complex)
    pending = circuit.copy_empty_like()
    outcomes = np.zeros_like(levels)
    for item in [*circuit.data]:
        if item.name not in ("sense", "reset", "measure"):
            pending.append(item.operation, item.qubits)
            continue
        if pending.data:
            states = states @ Operator(pending).data.T
            pending = circuit.copy_empty_like()
        place = circuit.find_bit(item.qubits[0]).index
        is_one = levels >> place & 1
        if item.name == "sense":
            states = states * np.exp(1j * theta[:, None, None] * is_one)
        elif item.name == "reset":
            lowered = (states * is_one)[..., levels ^ 1 << place]
            states = np.concatenate([states * (1 - is_one), lowered], axis=1)
        else:
            outcomes += is_one << circuit.find_bit(item.clbits[0]).index
    guesses = {int(bits, 2): value[0] for bits, value in compiled.estimates.items()}
    errors = (theta[:, None] - [guesses[outcome] for outcome in outcomes]) ** 2
    return weights @ np.sum(np.sum(abs(states) ** 2, axis=1) * errors, axis=1)


@pytest.mark.parametrize(
    ("copies", "std"), [(32, 0.7), (30, 0.8), (4, 5.0), (1000, 0.7), (32, 0.05)]
)
def test_the_nodes_resolve_every_harmonic_of_a_round(copies, std):
    nodes = integrate_round(gaussian_phase(std).model, copies).belief
    harmonics = np.arange(copies + 1)
    means = np.cos(np.outer(harmonics, nodes.theta[:, 0])) @ nodes.weights
    assert means == pytest.approx(np.exp(-((harmonics * std) ** 2) / 2), abs=1e-8)


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ({"copies": 2}, {}),
        ({"copies": 2}, {"tune": True}),
        ({"kind": "sequential", "copies": 5, "ancillas": 1}, {}),
    ],
    ids=["a tester", "a tuned circuit", "a long comb"],
)
def test_a_search_that_learns_its_nodes_is_found_out(strategy, options, monkeypatch, brief_tuning):
    def three_nodes(model, _):
        return Quadrature(product_rule(model, (3,)), 0.0, (3,))

    for module in solve, long, tune:
        monkeypatch.setattr(module, "integrate_round", three_nodes)
    monkeypatch.setattr(long, "_STEPS", 100)
    compiled = ml.compile(gaussian_phase(**strategy), **options)
    truth = squared_error_of(compiled, 0.7)
    assert truth > 0.247  # No two copies do better, and these have learned three points.
    assert compiled.score == pytest.approx(truth, rel=1e-4)
    assert compiled.solution.score == pytest.approx(truth, rel=1e-4)
    assert compiled.noisy_score in (None, pytest.approx(truth, rel=1e-4))


def test_a_nuisance_is_integrated_as_well_as_theta():
    problem = gaussian_phase().changed({"nuisance.dephasing": ml.Uniform(low=0, high=0.2)})
    contrast, variance = 0.8, 0.7**2
    best = variance * (1 - variance * contrast**2 * np.exp(-variance))
    assert ml.solve(problem).score == pytest.approx(best, rel=1e-6)


def test_a_cost_with_a_kink_is_scored_between_the_nodes():
    cost = ml.PythonCost(function=lambda theta, guess: abs(theta[0] - guess[0]), sense="minimize")
    solution = ml.solve(gaussian_phase(cost=cost))
    theta, weights = even_grid(0.7)
    chances = np.array([solution.tester.probabilities(ml.Phase().choi(each)) for each in theta])
    truth = weights @ np.sum(chances * abs(theta[:, None] - solution.estimates.T), axis=1)
    assert solution.score == pytest.approx(truth, rel=3e-5)
    assert solution.prior_score == pytest.approx(0.7 * np.sqrt(2 / np.pi), rel=1e-4)


def test_more_copies_do_not_score_worse_however_brief_the_search(monkeypatch):
    monkeypatch.setattr(long, "_STEPS", 30)
    problems = [gaussian_phase(kind="sequential", copies=n, ancillas=1) for n in (6, 8, 12, 31)]
    scores = [ml.solve(problem, bound=False).score for problem in problems]
    assert scores == sorted(scores, reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize(("copies", "std"), [(32, 0.7), (30, 0.8)])
def test_the_longest_combs_earn_their_scores(copies, std):
    compiled = ml.compile(gaussian_phase(std, kind="sequential", copies=copies, ancillas=3))
    assert compiled.score == pytest.approx(squared_error_of(compiled, std), rel=1e-4)
    assert compiled.score < 0.0244  # What 16 copies reach from the narrower prior.
