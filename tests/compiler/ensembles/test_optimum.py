"""The best protocol of an ensemble, and of one large probe, with any measurement."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from atoms import ensemble
from harness import generator, starter
from scipy.special import comb

import metroloop as ml
from metroloop.compiler import limits
from metroloop.compiler.ensembles import probe


def close(value):
    return pytest.approx(value, rel=1e-5)


def personick(rho, moment, variance):
    """The least squared error for a mean state and its first moment in θ."""
    estimator = scipy.linalg.solve_sylvester(rho + 1e-14 * np.eye(len(rho)), rho, 2 * moment)
    return variance - np.trace(moment @ estimator).real


def on_all_qubits(state, std, noise=None):
    """The least squared error of a symmetric state, in the full space of all its qubits."""
    atoms = len(state) - 1
    ones = np.array([number.bit_count() for number in range(2**atoms)])
    vector = state[ones] / np.sqrt(comb(atoms, ones))
    steps = ones[:, None] - ones
    rho = np.outer(vector, vector.conj()) * np.exp(-((steps * std) ** 2) / 2)
    pair = [rho, 1j * steps * std**2 * rho]
    for qubit in range(atoms if noise is not None else 0):
        kraus = [
            reduce(np.kron, [np.eye(2**qubit), k, np.eye(2 ** (atoms - qubit - 1))]) for k in noise
        ]
        pair = [sum(k @ each @ k.conj().T for k in kraus) for each in pair]
    return personick(*pair, std**2)


@pytest.mark.parametrize(
    ("atoms", "plain", "jittery"),
    [
        (4, 0.1447104, 0.1502584),
        (8, 0.0661567, 0.0738286),
        (12, 0.0377014, 0.0462495),
        (16, 0.0243533, 0.0333390),
        (32, 0.00775164, 0.0173136),
        (64, 0.00234597, 0.0121062),
    ],
)
def test_the_optimum_of_a_wide_prior_is_found_and_proven(atoms, plain, jittery):
    for jitter, best in (0, plain), (0.1, jittery):
        solution = ml.solve(ensemble(atoms, jitter=jitter))
        assert solution.score == close(best)
        assert 0.999 * best < solution.bound <= solution.score
        assert solution.is_optimal
        assert not solution.warnings


@pytest.mark.parametrize(("atoms", "seesaw"), [(16, 0.0103534), (64, 0.00158935)])
def test_a_narrow_prior_passes_where_the_plain_seesaw_stalls(atoms, seesaw):
    solution = ml.solve(ensemble(atoms, 0.2))
    steps = np.subtract.outer(np.arange(atoms + 1), np.arange(atoms + 1))
    rho = np.outer(solution.state, solution.state.conj()) * np.exp(-((steps * 0.2) ** 2) / 2)
    assert solution.score == close(personick(rho, 0.04j * steps * rho, 0.04))
    assert 0.999 * seesaw < solution.bound <= solution.score <= seesaw


@pytest.mark.parametrize(("atoms", "best"), [(4, 0.186593), (8, 0.0971200)])
def test_dephasing(atoms, best):
    solution = ml.solve(ensemble(atoms, dephasing=0.05))
    assert solution.score == close(best)
    assert solution.is_optimal


@pytest.mark.parametrize("atoms", [1, 5, 40])
def test_closed_forms(atoms):
    std = 0.05
    solution = ml.solve(ensemble(atoms, std))
    spread = (atoms * std) ** 2
    assert solution.baselines["ghz"] == close(std**2 * (1 - spread * np.exp(-spread)))
    assert solution.score <= min(solution.baselines.values()) * (1 + 1e-9)
    ratio = solution.baselines["coherent"] / solution.score
    assert solution.gain_db == pytest.approx(10 * np.log10(ratio))
    flat = ml.solve(starter("phase", strategy=ml.Strategy(kind="ensemble", copies=atoms)))
    assert 1 - flat.score == close(np.sin(np.pi / (2 * (atoms + 2))) ** 2)
    assert 0 <= flat.gap < 1e-6


def test_a_sharp_prior_gives_the_standard_and_the_heisenberg_limit():
    solution = ml.solve(ensemble(50, 1e-5))
    assert 1 / solution.score - 1e10 == pytest.approx(50**2, rel=1e-3)
    assert 1 / solution.baselines["coherent"] - 1e10 == pytest.approx(50, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_blocks_is_noise_on_each_qubit(seed):
    noise = dict(
        zip(("damping", "dephasing", "depolarizing"), generator(seed).random(3) / 5, strict=True)
    )
    problem = ensemble(4 + seed, **noise)
    solution = ml.solve(problem)
    kraus = problem.channel.kraus(0)
    assert solution.score == pytest.approx(on_all_qubits(solution.state, 0.7, kraus), rel=1e-8)
    assert solution.bound is None
    assert "local" in solution.warnings[0]


@pytest.mark.parametrize(
    ("copies", "channel", "prior", "cost"),
    [
        (2, ml.Phase(damping=0.3), ml.Sin2(alpha=-100), ml.Cosine()),
        (3, ml.Phase(dephasing=0.1), ml.LogUniform(low=0.2, high=2), ml.RelativeMSE()),
        (
            2,
            ml.Ramsey(time=[2e-6, 5e-6, 9e-6], t2=2e-5),
            ml.Uniform(low=1e3, high=8e4),
            ml.LogMSE(),
        ),
        (2, ml.Rotation(angle=1, tilt=0.4, dephasing=0.1), ml.Gaussian(mean=0, std=0.4), ml.MSE()),
        (2, ml.Rabi(time=1e-6, t2=8e-6), ml.Gaussian(mean=1e6, std=1e5), ml.MSE()),
        pytest.param(
            4, ml.Phase(damping=0.1), ml.Gaussian(mean=0, std=0.7), ml.MSE(), marks=pytest.mark.slow
        ),
    ],
)
def test_it_agrees_with_parallel_copies_and_no_ancilla(copies, channel, prior, cost):
    strategies = ml.Strategy(kind="ensemble", copies=copies), ml.Strategy(copies=copies, ancillas=0)
    ours, theirs = (
        ml.solve(ml.Problem(channel, prior, cost, strategy=each), bound=False)
        for each in strategies
    )
    assert ours.gain == close(theirs.gain)
    assert ours.time == theirs.time


def test_what_is_no_ensemble_is_refused():
    for words, make in [
        ("at most 2000 copies", lambda: ensemble(limits.ATOMS + 1)),
        ("at most 256 copies .* with twists", lambda: ensemble(257, twists=[1, 0])),
        ("at most 128 copies", lambda: ml.solve(ensemble(129, dephasing=0.01))),
        ("at most 64 copies", lambda: ml.solve(ensemble(65, damping=0.01))),
        (r"expected \[before, after\]", lambda: ensemble(4, twists=2)),
        ('twists need kind = "ensemble"', lambda: ml.Strategy(twists=[1, 1])),
        ("takes no ancillas", lambda: ml.Strategy(kind="ensemble", ancillas=1)),
        ("fixed axis", lambda: ml.solve(ensemble(4, channel=ml.Rabi(time=1, detuning=1)))),
        ("one parameter", lambda: ml.solve(starter("su2", strategy__kind="ensemble"))),
        ("strategy.twists", lambda: ml.compile(ensemble(4))),
        ("cannot use an ensemble", lambda: ml.fisher(ensemble(4))),
    ]:
        with pytest.raises(ml.InputError, match=words):
            make()


def lossy_mode(photons, basis=None):
    """Of which 80% arrive. A `basis` makes its Kraus operators dense."""
    numbers = np.arange(photons + 1)
    losses = np.array(
        [
            np.diag(
                np.sqrt(comb(numbers[lost:], lost) * 0.8 ** (numbers[lost:] - lost) * 0.2**lost),
                lost,
            )
            for lost in numbers
        ]
    )

    def model(theta):
        kraus = losses * np.exp(-1j * theta[0] * numbers)
        return kraus if basis is None else basis @ kraus @ basis.T

    channel, prior = ml.PythonChannel(model=model), ml.Gaussian(mean=0, std=0.7)
    return ml.Problem(channel, prior, ml.MSE(), strategy=ml.Strategy(ancillas=0))


@pytest.mark.parametrize(("photons", "best"), [(8, 0.0897684), (16, 0.0358099), (32, 0.0128863)])
def test_a_lossy_mode(photons, best):
    assert ml.solve(lossy_mode(photons), bound=False).score == close(best)


def test_a_probe_scores_the_same_in_any_basis_and_its_tester_earns_it(monkeypatch):
    sparse = ml.solve(lossy_mode(9))
    monkeypatch.setattr(probe, "_MOST_PRODUCTS", 0)
    problem = lossy_mode(9, np.linalg.qr(generator(0).normal(size=(10, 10)))[0])
    dense = ml.solve(problem)
    assert dense.score == close(sparse.score)
    assert "local" in dense.warnings[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    chances = [dense.tester.probabilities(problem.channel.choi(0.7 * node)) for node in nodes]
    errors = np.sum(chances * (0.7 * nodes[:, None] - dense.estimates.T) ** 2, axis=1)
    assert np.average(errors, weights=weights) == close(dense.score)


@pytest.mark.parametrize(
    ("levels", "ancillas"), [(13, None), (24, 0), pytest.param(128, 0, marks=pytest.mark.slow)]
)
def test_a_large_spin_is_an_ensemble(levels, ancillas):
    channel = ml.PythonChannel(model=lambda t: np.diag(np.exp(-1j * t[0] * np.arange(levels))))
    atoms = ensemble(levels - 1)
    solution = ml.solve(
        atoms.changed({"channel": channel, "strategy": ml.Strategy(ancillas=ancillas)})
    )
    assert solution.score == close(ml.solve(atoms).score)
    assert solution.is_optimal


def test_a_large_probe_is_only_solved_and_must_be_a_channel():
    for call in ml.compile, ml.compare, ml.Controller:
        with pytest.raises(ml.InputError, match="at most 16 levels; only `solve`"):
            call(lossy_mode(16))
    with pytest.raises(ml.InputError, match="not trace preserving"):
        ml.solve(lossy_mode(16, 0.99 * np.eye(17)))


@pytest.mark.slow
def test_a_thousand_atoms():
    solution = ml.solve(ensemble(1000))
    assert 0.95 * solution.score < solution.bound <= solution.score < ml.solve(ensemble(256)).bound
