"""Reference values are closed forms, or single SDPs that were solved apart from this project."""

import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from harness import cli, generator, starter
from qiskit import qasm3
from scipy.linalg import expm
from systems import born, choi_by_definition, defect, qiskit_probabilities, random_kraus

import metroloop as ml

CLASSES = ("parallel", "sequential", "general")
HEAT = ml.Thermometry(time=0.1), ml.Uniform(low=1, high=20)
PHYSICS = {
    "su2": (ml.SU2(), ml.Haar(), ml.Fidelity()),
    "dead su2": (ml.SU2(damping=1), ml.Haar(), ml.Fidelity()),
    "noisy su2": (ml.SU2(damping=0.5), ml.Haar(), ml.Fidelity()),
    "phase": (ml.Phase(), ml.Uniform(low=0, high="2*pi"), ml.Cosine()),
    "flat": (ml.Phase(), ml.Sin2(alpha=-100), ml.Cosine()),
    "noisy flat": (ml.Phase(damping=0.7), ml.Sin2(alpha=-100), ml.Cosine()),
    "sharp": (ml.Phase(damping=0.5), ml.Sin2(alpha=100), ml.Cosine()),
    "relative": (*HEAT, ml.RelativeMSE()),
    "log": (*HEAT, ml.LogMSE()),
}
VALUES = [
    *[("su2", k, [np.cos(np.pi / (k + 3)) ** 2] * 3) for k in (1, 2, 3, 4)],
    *[("phase", k, [np.cos(np.pi / (2 * k + 4)) ** 2] * 3) for k in (1, 2, 3, 4)],
    ("dead su2", 2, [0.25] * 3),
    ("noisy su2", 1, [0.4095178]),
    ("noisy su2", 2, [0.5157028, 0.5166062, 0.5168794]),
    ("noisy su2", 3, [0.599666, 0.600227, 0.601811]),
    ("flat", 1, [0.7660548]),
    ("flat", 2, [0.8623403] * 3),
    ("noisy flat", 1, [0.6567642]),
    ("noisy flat", 2, [0.7382012, 0.7410109, 0.7412131]),
    ("noisy flat", 3, [0.794695, 0.798741, 0.799272]),
    ("sharp", 2, [0.99514397, 0.99517904, 0.99519081]),
    ("relative", 1, [0.4398429]),
    ("relative", 2, [0.3886173, 0.3885992, 0.3885807]),
    ("log", 1, [0.4487748]),
]


def problem_of(name, **strategy):
    return ml.Problem(*PHYSICS[name], strategy=ml.Strategy(**strategy))


@pytest.mark.parametrize(
    ("name", "copies", "kind", "value"),
    [
        pytest.param(name, copies, kind, value, marks=[pytest.mark.slow] * (copies > 2))
        for name, copies, values in VALUES
        for kind, value in zip(CLASSES, values[: {1: 1, 4: 2}.get(copies, 3)], strict=False)
    ],
)
def test_reference_values(name, copies, kind, value):
    problem = problem_of(name, kind=kind, copies=copies)
    solution = ml.solve(problem, bound=copies < 4)
    assert solution.score == pytest.approx(value, abs=1e-7 if name == "sharp" else 1e-6)
    assert defect(solution.tester) < 1e-9
    if copies < 4:
        beyond = (solution.bound - solution.score) * (1 if problem.cost.maximize else -1)
        assert 0 <= beyond < (1e-6 if copies < 3 else 2e-5)


@pytest.mark.slow
def test_four_noisy_copies():
    solution = ml.solve(problem_of("noisy su2", copies=4))
    assert solution.score >= 0.66314
    assert solution.bound is None
    assert "above the limit" in solution.warnings[0]


@pytest.mark.parametrize(
    ("name", "strategy", "value"),
    [
        ("noisy su2", {}, 0.4095178),
        ("noisy flat", {}, 0.6567642),
        ("relative", {}, 0.4398429),
        pytest.param(
            "noisy flat", {"kind": "sequential", "copies": 2}, 0.7410109, marks=pytest.mark.slow
        ),
        pytest.param(
            "noisy flat", {"kind": "general", "copies": 2}, 0.7412131, marks=pytest.mark.slow
        ),
    ],
)
def test_the_seesaw_agrees(name, strategy, value):
    """It stops when a step gains 1e-6 of the gain, which leaves it up to 1e-4 short."""
    solution = ml.solve(problem_of(name, method="seesaw", **strategy))
    assert solution.score == pytest.approx(value, abs=1e-4)
    assert solution.bound == pytest.approx(value, abs=1e-6)
    assert defect(solution.tester) < 1e-9


def random_problem(seed):
    rng = generator(seed)
    size = 1 + seed % 2
    noise = random_kraus(rng, rank=2)
    generators = rng.normal(size=(size, 2, 2, 2)) @ [1, 1j]
    generators = generators + generators.conj().swapaxes(1, 2)
    channel = ml.PythonChannel(model=lambda t: noise @ expm(-1j * np.tensordot(t, generators, 1)))
    prior = ml.Samples.of(rng.normal(0, 0.4, (12, size)), rng.random(12))
    return ml.Problem(channel, prior, ml.Cosine() if seed % 4 == 0 else ml.MSE())


@pytest.mark.parametrize(
    "seed", [0, 2, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, *range(3, 8)))]
)
def test_random_problems_obey_the_hierarchy_and_their_own_definition(seed):
    problem, gains = random_problem(seed), []
    rng, (points, weights) = generator(seed), problem.prior.quadrature(0)
    for kind in CLASSES:
        solution = ml.solve(problem.changed({"strategy.kind": kind, "strategy.copies": 2}))
        elements = solution.tester.elements
        # The paper's score, summed directly.
        chances = np.array([born(elements, problem.channel.kraus(p), 2) for p in points])
        costs = np.array([problem.cost.value(points, e) for e in solution.estimates]).T
        assert weights @ (chances * costs).sum(axis=1) == pytest.approx(solution.score, abs=1e-10)
        # Any two different channels are given probabilities that sum to one.
        pair = reduce(np.kron, [choi_by_definition(random_kraus(rng)) for _ in "ab"])
        assert np.einsum("iab,ba->", elements, pair).real == pytest.approx(1, abs=1e-9)
        assert solution.gap >= 0
        gains.append(solution.gain)
    assert gains[0] <= gains[1] * (1 + 1e-6)
    assert gains[1] <= gains[2] * (1 + 1e-6)


@pytest.mark.parametrize(
    ("kind", "qfi"), list(zip(CLASSES, [1.794571, 2.179267, 2.299450], strict=True))
)
def test_a_sharp_prior_reaches_the_quantum_fisher_information(kind, qfi):
    """The values are from Liu, Hu, Yuan and Yang, Phys. Rev. Lett. 130, 070803."""
    strategy = ml.Strategy(kind=kind, copies=2)
    problem = ml.Problem(
        ml.Phase(damping=0.5), ml.Gaussian(mean=1, std=1e-4), ml.MSE(), strategy=strategy
    )
    solution, fisher = ml.solve(problem), ml.fisher(problem.changed({"prior.std": 0.02}))
    assert 1 / solution.score - 1 / solution.prior_score == pytest.approx(qfi, rel=1e-5)
    assert 0 <= solution.gap < 1e-3 * solution.gain
    assert fisher.qfi == pytest.approx(qfi, rel=1e-4)
    assert fisher.van_trees == pytest.approx(1 / (2500 + qfi), rel=1e-6)


def test_van_trees_needs_a_prior_that_vanishes_at_its_ends():
    assert ml.fisher(problem_of("relative")).van_trees is None
    problem = ml.Problem(HEAT[0], ml.Sin2(alpha=5, low=1, high=20), ml.MSE())
    assert 0.7 < ml.fisher(problem).van_trees / ml.solve(problem).score < 1


def test_units_do_not_matter():
    """A Gaussian of width s and a phase θt gain s⁴ t² exp(-s² t²)."""
    for mean, std, time in [(5e9, 1e3, 1e-3), (0, 1e-9, 1e9), (3, 1e-4, 1)]:
        solution = ml.solve(
            ml.Problem(ml.Phase(time=time), ml.Gaussian(mean=mean, std=std), ml.MSE())
        )
        exact = std**4 * time**2 * np.exp(-((std * time) ** 2))
        assert solution.gain == pytest.approx(exact, rel=1e-6)
        assert 0 <= solution.gap < 1e-3 * exact


def test_the_best_time_per_shot_and_per_second():
    problem = ml.Problem(ml.Phase(time=[0.25, 0.7, 1, 2]), ml.Gaussian(mean=0, std=1), ml.MSE())
    assert ml.solve(problem).time == 1
    assert ml.solve(problem.changed({"strategy.per": "time"})).time == 0.7
    assert ml.solve(problem.changed({"strategy.per": "time", "strategy.overhead": 50})).time == 1


def test_an_ancilla_budget_is_kept_and_the_bound_shows_its_cost():
    bare = ml.compile(problem_of("su2", ancillas=0))
    assert (bare.qubits, bare.two_qubit_gates) == (1, 0)
    assert bare.score == pytest.approx(1 / 3, abs=1e-6)
    scores = []
    for ancillas in (0, 1, 2):
        problem = problem_of("noisy su2", kind="sequential", copies=2, ancillas=ancillas)
        compiled = ml.compile(problem)
        assert compiled.qubits <= 1 + ancillas
        scores.append(compiled.score)
    assert scores == sorted(scores)
    assert ml.solve(problem).bound == pytest.approx(0.5166062, abs=1e-6)


def test_circuits_are_small():
    sizes = {n: ml.compile(problem_of(n)) for n in ("phase", "dead su2", "noisy su2", "relative")}
    assert sizes["phase"].qubits == sizes["dead su2"].qubits == 1
    assert sizes["dead su2"].solution.outcomes == 1
    assert all(c.qubits <= 2 and c.two_qubit_gates <= 3 for c in sizes.values())


@pytest.mark.parametrize(
    "settings", [[], ["--set", "strategy.kind=sequential", "--set", "strategy.copies=2"]]
)
def test_the_exported_files_earn_the_printed_score_with_qiskit_alone(settings):
    problem = starter("phase", channel__damping=0.4)
    settings = ["phase.toml", "--set", "channel.damping=0.4", *settings, "--json"]
    solved, compiled = cli("solve", *settings), cli("compile", "--out", "c", *settings)
    circuit = qasm3.loads(Path("c/circuit.qasm").read_text())
    estimates = json.loads(Path("c/protocol.json").read_text())["estimates"]
    assert len(circuit.cregs) == 1
    assert len(estimates) == 2**circuit.num_clbits
    guesses = np.array(
        [estimates[format(n, f"0{circuit.num_clbits}b")][0] for n in range(len(estimates))]
    )
    angles = np.linspace(0, 2 * np.pi, 7)[1:]
    scores = [
        qiskit_probabilities(circuit, problem.channel.kraus([angle]))
        @ np.cos((angle - guesses) / 2) ** 2
        for angle in angles
    ]
    assert np.mean(scores) == pytest.approx(solved["score"], abs=1e-7)
    assert compiled["score"] == pytest.approx(solved["score"], abs=1e-7)
    assert compiled["two_qubit_gates"] == circuit.count_ops().get("cx", 0)


def test_a_general_tester_has_no_circuit():
    problem = problem_of("phase", kind="general", copies=2)
    for attempt in (ml.compile, ml.run, ml.Controller):
        with pytest.raises(ml.InputError, match="no known circuit"):
            attempt(problem)


@pytest.mark.parametrize("kind", CLASSES)
def test_the_gap_closes_when_some_outcomes_are_very_rare(kind):
    problem = problem_of("relative", kind=kind, copies=2).changed({"channel.time": 0.02})
    assert 0 <= ml.solve(problem).gap < 1e-6
