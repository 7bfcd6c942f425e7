"""Circuits of global rotations and twists: their scores, their export and their comparison."""

from pathlib import Path

import numpy as np
import pytest
from atoms import ensemble, squared_error_in_aer
from scipy.stats import binom

import metroloop as ml
from metroloop.compiler.ensembles import twist_search

#: The best of many random starts of a separate program, for twists [0, 0], [1, 0], [1, 1], [2, 2]
#: and [2, 4].
KNOWN = {
    12: (0.085902, 0.056959, 0.042335, 0.038626, 0.037940),
    16: (0.069067, 0.044114, 0.029705, 0.025511, 0.024583),
    32: (0.041279, 0.025383, 0.013373, 0.009286, 0.008006),
}
TWISTS = [0, 0], [1, 0], [1, 1], [2, 2], [2, 4]


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(twist_search, "_RACE", ((4, 20), (1, 20), (1, 20)))


@pytest.mark.parametrize("atoms", KNOWN)
def test_no_twists_is_the_coherent_baseline(atoms):
    solution = ml.solve(ensemble(atoms, twists=[0, 0]))
    assert solution.score == solution.baselines["coherent"]
    assert solution.score == pytest.approx(KNOWN[atoms][0], rel=2e-5)
    assert solution.bound == ml.solve(ensemble(atoms)).bound


@pytest.mark.slow
def test_twelve_atoms_with_a_twist_on_each_side_earn_the_known_score_in_aer():
    compiled = ml.compile(ensemble(12, twists=[1, 1]), out="c")
    assert compiled.score < 1.01 * KNOWN[12][2]
    assert (compiled.qubits, compiled.two_qubit_gates) == (12, 2 * 66)
    earned = squared_error_in_aer("c", 0.7, lambda angle: [np.diag([1, np.exp(1j * angle)])])
    assert earned == pytest.approx(compiled.score, rel=1e-8)


@pytest.mark.parametrize("twists", [[0, 0], [1, 1]])
@pytest.mark.parametrize(
    "channel",
    [
        ml.Phase(damping=0.1, dephasing=0.03, depolarizing=0.02, jitter=0.2),
        ml.Rotation(angle=0.8, azimuth=2, tilt=-0.5, damping=0.15),
        ml.Rotation(angle=0.3, azimuth=1),
    ],
    ids=["axial noise", "tilted noise", "another axis"],
)
def test_a_circuit_earns_its_score_in_aer_under_noise_and_readout_errors(channel, twists, brief):
    up, down = 0.02, 0.07
    problem = ensemble(4, twists=twists, channel=channel)
    compiled = ml.compile(problem.changed({"device.readout_error": [up, down]}), out="c")
    confusion = np.transpose(
        [
            np.convolve(binom.pmf(range(k + 1), k, 1 - down), binom.pmf(range(5 - k), 4 - k, up))
            for k in range(5)
        ]
    )
    jitter = getattr(channel, "jitter", 0)
    steady = channel.replace(jitter=0) if jitter else channel
    earned = squared_error_in_aer("c", 0.7, steady.kraus, jitter=jitter, confusion=confusion)
    assert earned == pytest.approx(compiled.score, rel=1e-8)


@pytest.mark.parametrize("atoms", [8, 9])
def test_one_twist_reaches_ghz_for_a_sharp_prior(atoms, brief):
    solution = ml.solve(ensemble(atoms, 1e-3, [1, 0]))
    assert 1 / solution.score - 1e6 == pytest.approx(atoms**2, rel=1e-3)


def test_a_comparison_shows_atoms_twists_and_the_sphere(brief):
    comparison = ml.compare(ensemble(6, twists=[1, 1]), out="c", workers=1)
    scores = {(row.uses, row.strategy): row.score for row in comparison.rows}
    assert {atoms for atoms, _ in scores} == {1, 2, 4, 6}
    order = [scores[6, name] for name in ("coherent", "twists [1, 0]", "twists [1, 1]", "optimum")]
    assert order == sorted(order, reverse=True)
    assert scores[4, "optimum"] == pytest.approx(0.1447104, rel=1e-5)
    ml.export(comparison, out="c")
    assert Path("c/sphere.png").exists()
    assert "The state on the sphere" in ml.report("c").read_text()


def test_the_sphere_shows_a_coherent_state_where_it_is():
    from metroloop.reporting.comparison.ensemble import sphere_figure

    state = np.sqrt(binom.pmf(range(21), 20, 0.25))  # 60° from the pole of |0>.
    shades = sphere_figure(state).axes[0].collections[0].get_array()
    row, column = np.unravel_index(shades.argmax(), shades.shape)
    assert (row / shades.shape[0], column / shades.shape[1]) == pytest.approx(
        (1 / 3, 1 / 2), abs=0.01
    )
    assert shades.max() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("atoms", KNOWN)
def test_the_known_scores_with_twists(atoms):
    rows = ml.compare(ensemble(atoms, twists=[2, 4]), sweep=("strategy.copies", [atoms])).rows
    scores = {row.strategy: row.score for row in rows}
    for twists, known in zip(TWISTS[1:], KNOWN[atoms][1:], strict=True):
        assert scores["optimum"] < scores[f"twists {twists}"] < 1.01 * known
