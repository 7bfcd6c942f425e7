"""Telling channels apart: in one round, as a circuit, and in a live run."""

import numpy as np
import pytest
from harness import drive, seeded
from pooling import assert_rate_at_least

import metroloop as ml
from metroloop.compiler.conventions import PAULI


def damping_or_flip(theta):
    """The pair of Bavaresco, Murao and Quintino, Phys. Rev. Lett. 127, 200504."""
    if round(theta[0]) == 0:
        return [np.diag([1, np.sqrt(0.33)]), np.sqrt(0.67) * np.eye(2, k=1)]
    return [np.sqrt(0.87) * PAULI["I"], np.sqrt(0.13) * PAULI["X"]]


def among(channel, weights, **strategy):
    """`weights` are by hypothesis."""

    channel = ml.PythonChannel(model=channel) if callable(channel) else channel
    prior = ml.Samples.of([*weights], [*weights.values()], discrete=True)
    return ml.Problem(channel, prior, ml.Discrimination(), strategy=ml.Strategy(**strategy))


@pytest.mark.parametrize(
    ("kind", "best"), [("parallel", 0.8346286), ("sequential", 0.8446977), ("general", 0.8514032)]
)
def test_each_class_reaches_its_proven_optimum(kind, best):
    solution = ml.solve(among(damping_or_flip, {0: 1, 1: 1}, kind=kind, copies=2))
    assert solution.score == pytest.approx(best, rel=1e-6)
    assert solution.score <= solution.bound == pytest.approx(best, rel=1e-5)
    assert sorted(solution.estimates.ravel()) == [0, 1]


@pytest.mark.parametrize(("kind", "copies"), [("parallel", 1), ("sequential", 2), ("ensemble", 7)])
@pytest.mark.parametrize("first", [0.5, 0.97])
def test_two_phases_meet_helstroms_bound(kind, copies, first):
    solution = ml.solve(among(ml.Phase(), {0.1: first, 0.4: 1 - first}, kind=kind, copies=copies))
    best = (1 + np.sqrt(1 - 4 * first * (1 - first) * np.cos(copies * 0.15) ** 2)) / 2
    assert solution.score == pytest.approx(best, abs=1e-7)
    assert solution.bound == pytest.approx(best, abs=1e-5)


def test_many_hypotheses():
    """An ancilla tells the four Paulis apart, and n even phases are guessed with 2 / n."""
    paulis = among(lambda t: PAULI["IXYZ"[round(t[0])]], {0: 0.6, 1: 0.3, 2: 0.08, 3: 0.02})
    compiled = ml.compile(paulis)
    assert compiled.score == pytest.approx(1, abs=1e-6)
    assert {value for (value,) in compiled.estimates.values()} == {0, 1, 2, 3}
    for count in 3, 7:
        solution = ml.solve(among(ml.Phase(), {2 * np.pi * n / count: 1 for n in range(count)}))
        assert (solution.score, solution.bound) == pytest.approx((2 / count,) * 2, abs=1e-5)


def test_a_run_states_the_odds_and_stops_at_the_certainty():
    problem = among(damping_or_flip, {0: 1, 1: 1}).changed(
        {"run.precision": 1e-3, "run.rounds": 200, "device.kind": "ideal"}
    )
    right = []
    for seed in range(12):
        result = drive(seeded(problem, seed).changed({"device.truth": seed % 2}))
        first, second = result.solutions
        assert first["estimate"] == result.estimate == [1 - second["estimate"][0]]
        assert first["weight"] == pytest.approx(result.expected_score)
        assert second["weight"] <= 1e-3
        assert result.rounds < 100
        assert not any("collapsed" in warning for warning in result.warnings)
        right.append(result.estimate == [seed % 2])
    assert_rate_at_least(right, 0.999)


def test_it_needs_a_few_hypotheses():
    with pytest.raises(ml.InputError, match="needs a discrete prior"):
        ml.Problem(ml.Phase(), ml.Uniform(low=0, high=1), ml.Discrimination())
    with pytest.raises(ml.InputError, match="at most 32 hypotheses"):
        among(ml.Phase(), dict.fromkeys(range(33), 1))
