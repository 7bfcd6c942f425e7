from pathlib import Path

import numpy as np
import pytest
from harness import ROOT, cli, drive, generator, seeded
from pooling import assert_fits, assert_near
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import PTM, Choi, Kraus, Operator
from scipy.integrate import quad
from scipy.linalg import expm
from systems import choi_by_definition, random_kraus

import metroloop as ml

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
CIRCLE = ml.Uniform(low=0, high="2*pi")


def rz(theta):
    return expm(-0.5j * theta[0] * Z)


def test_su2_with_all_its_noise_in_order():
    theta = np.array([0.3, -1.5, 2.0])
    unitary = expm(-1j * (theta[0] * X + theta[1] * Y + theta[2] * Z))
    damp = [np.diag([1, np.sqrt(0.7)]), np.sqrt(0.3) * np.array([[0, 1], [0, 0]])]
    flips = [np.sqrt(0.8) * np.eye(2), np.sqrt(0.2) * Z]
    before = choi_by_definition(np.array([f @ d @ unitary for f in flips for d in damp]))
    channel = ml.SU2(damping=0.3, dephasing=0.2, depolarizing=0.1)
    assert np.allclose(channel.choi(theta), 0.9 * before + 0.1 * np.eye(4) / 2)
    assert np.allclose(choi_by_definition(channel.kraus(theta)), channel.choi(theta))


@pytest.mark.parametrize(("bath", "sign"), [("bosonic", 1), ("fermionic", -1)])
def test_thermometry_solves_its_master_equation(bath, sign):
    occupation = 1 / (np.exp(1.5 / 2.5) - sign)
    equation = ml.Lindblad(parameters=["up", "down"], jumps={"+": "up", "-": "down"}, time=0.4)
    rates = 0.7 * np.array([occupation, 1 + sign * occupation])
    channel = ml.Thermometry(time=0.4, gap=1.5, coupling=0.7, bath=bath)
    assert np.allclose(channel.choi([2.5]), equation.choi(rates))


def test_lindblad_hamiltonians_and_dephasing():
    pair = ml.Lindblad(parameters="g", hamiltonian={"XY": "-2 * g", "IZ": 0.3}, time=0.7)
    unitary = expm(-0.7j * (-0.8 * np.kron(X, Y) + 0.3 * np.kron(np.eye(2), Z)))
    assert np.allclose(pair.choi([0.4]), choi_by_definition(unitary[None]))
    spin = ml.Lindblad(parameters="f", hamiltonian={"Z": "pi*f"}, jumps={"Z": 0.25}, time=0.6)
    assert np.allclose(spin.choi([1.3]), ml.Ramsey(time=0.6, t2=2).choi([1.3]))
    summed = ml.Lindblad(parameters="lambda", hamiltonian={"Z": "(1 - 2*lambda) / 2"})
    assert np.allclose(summed.choi([0.2]), ml.Phase().choi([0.6]))
    for terms in ({"Z": "w * w"}, {"Z": "1 / w"}, {"Z": "w", "z": "w"}):
        with pytest.raises(ml.InputError, match=r"not linear|twice"):
            ml.Lindblad(parameters="w", hamiltonian=terms)
    with pytest.raises(ml.InputError, match="did you mean 'omega'"):
        ml.Lindblad(parameters="omega", hamiltonian={"Z": "omga"})
    with pytest.raises(ml.InputError, match="not completely positive"):
        ml.Lindblad(parameters="g", jumps={"Z": "g"}).choi([-1])


def circuit_of(theta):
    circuit = QuantumCircuit(1)
    circuit.rz(theta[0], 0)
    return circuit


@pytest.mark.parametrize(
    "model",
    [
        rz,
        lambda t: [rz(t)],
        lambda t: Kraus([rz(t)]),
        lambda t: Choi(Operator(rz(t))),
        lambda t: PTM(Operator(rz(t))),
        lambda t: Operator(rz(t)),
        lambda t: RZGate(t[0]),
        circuit_of,
    ],
    ids=range(8),
)
def test_every_form_of_a_channel_is_the_same(model):
    assert np.allclose(ml.PythonChannel(model=model).choi([0.7]), ml.Phase().choi([0.7]))


def test_a_choi_matrix_between_different_dimensions():
    kraus = random_kraus(generator(0), 2, 3)
    forms = [
        ml.PythonChannel(model=lambda t: choi_by_definition(kraus), returns="choi", input_dim=2),
        ml.PythonChannel(model=lambda t: Kraus(list(kraus))),
    ]
    for channel in forms:
        assert channel.dimensions(np.zeros(1)) == (2, 3)
        assert np.allclose(channel.choi([0]), choi_by_definition(kraus))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"model": lambda t: [np.eye(2) * (1.1 if t[0] > 5 else 1)]},
            r"θ = \[[56]\..*trace.* 0\.21",
        ),
        (
            {"model": lambda t: np.eye(4)[[0, 2, 1, 3]], "returns": "choi"},
            "positive.*eigenvalue -1",
        ),
        ({"model": lambda t: [np.eye(2) * np.nan]}, "not finite"),
        ({"model": lambda t: 1 / 0}, "ZeroDivisionError"),
        ({"model": lambda t: "text"}, "expected matrices"),
    ],
)
def test_a_map_that_is_no_channel_is_refused(options, words):
    with pytest.raises(ml.InputError, match=words):
        ml.solve(ml.Problem(ml.PythonChannel(**options), CIRCLE, ml.Cosine()))


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (ml.LogUniform(low=0.1, high=30), lambda x: 1 / x),
        (ml.Gaussian(mean=1, std=2, low=0, high=3), lambda x: np.exp(-((x - 1) ** 2) / 8)),
        (ml.Gaussian(mean=0, std=1, low=9), lambda x: np.exp((81 - x * x) / 2)),
        (ml.Sin2(alpha=-100), lambda x: np.expm1(-100 * np.sin(x / 2) ** 2)),
        (ml.Sin2(alpha=100), lambda x: np.expm1(100 * np.sin(x / 2) ** 2) * np.exp(-100)),
        (ml.Sin2(alpha=0, low=1, high=2), lambda x: np.sin(np.pi * (x - 1)) ** 2),
    ],
    ids=range(6),
)
def test_priors_integrate_and_draw_their_density(prior, density):
    (low,), (high,) = prior.bounds()
    mass, second = (quad(lambda x, n=n: x**n * density(x), low, high, limit=200)[0] for n in (0, 2))
    points, weights = prior.quadrature(200)
    assert weights @ points[:, 0] ** 2 == pytest.approx(second / mass, rel=1e-7)
    drawn, _ = prior.particles(4096, generator(0))
    assert np.mean(drawn**2) == pytest.approx(second / mass, rel=5e-3)


def test_a_qutrit_reaches_its_closed_form():
    """Three equally spaced levels are worth two qubit uses: cos²(π/8)."""
    channel = ml.PythonChannel(model=lambda t: [np.diag(np.exp(-1j * t[0] * np.arange(3)))])
    compiled = ml.compile(ml.Problem(channel, CIRCLE, ml.Cosine()))
    assert compiled.score == pytest.approx(np.cos(np.pi / 8) ** 2, abs=1e-6)
    assert compiled.qubits == 2


ENCODE = np.array([[1, 0], [0, 0.6], [0, 0.8]])


@pytest.mark.parametrize(
    ("model", "strategy"),
    [
        (lambda t: [expm(-0.5j * t[0] * np.kron(X, Z))], {}),
        (lambda t: [ENCODE @ rz(t)], {}),
        (lambda t: [ENCODE @ rz(t)], {"kind": "sequential", "copies": 2, "ancillas": 1}),
        (lambda t: [rz(t) @ ENCODE.T, np.outer([1, 0], [0, 0.8, -0.6])], {}),
    ],
    ids=["two qubits", "2 to 3", "2 to 3 twice", "3 to 2"],
)
def test_other_dimensions_run_on_aer(model, strategy):
    problem = ml.Problem(
        ml.PythonChannel(model=model),
        CIRCLE,
        ml.Cosine(),
        strategy=ml.Strategy(**strategy),
        run=ml.RunSettings(rounds=8, shots=100, particles=200),
        device=ml.AerDevice(truth=2.0, two_qubit_error=0.002),
    )
    result = drive(seeded(problem))
    assert_near(result, 2, max_error=0.25 / 4)
    assert_fits(result)


def test_a_python_cost_matches_the_built_in_one():
    channel, prior = ml.Thermometry(time=0.1), ml.Uniform(low=1, high=20)
    cost = ml.PythonCost(function=lambda t, e: float(((t - e) / t)[0] ** 2), sense="minimize")
    solution = ml.solve(ml.Problem(channel, prior, cost))
    assert solution.score == pytest.approx(0.4398429, abs=1e-6)
    assert solution.prior_score == pytest.approx(0.5028027, abs=1e-6)
    assert solution.bound is None


def test_a_python_cost_with_a_kink_is_solved_and_run():
    """Two equally likely states are told apart with Helstrom's probability."""
    right = ml.PythonCost(function=lambda t, e: 1.0 * (abs(t[0] - e[0]) < 0.1), sense="maximize")
    problem = ml.Problem(ml.Phase(), ml.Samples.of([0, 1]), right, device=ml.IdealDevice(truth=1))
    assert ml.solve(problem).score == pytest.approx((1 + np.sin(0.5)) / 2, abs=1e-6)
    absolute = ml.PythonCost(function=lambda t, e: np.abs(t[0] - e[0]), sense="minimize")
    run = ml.RunSettings(rounds=15, shots=20, particles=500)
    prior = ml.Uniform(low=0, high=3)
    result = drive(seeded(ml.Problem(ml.Phase(), prior, absolute, run=run, device=problem.device)))
    assert_near(result, 1, max_error=0.12)
    assert result.expected_score == pytest.approx(np.sqrt(2 / np.pi / 300), rel=0.2)


def test_files_are_found_beside_the_problem_and_may_print():
    Path("deep").mkdir()
    Path("deep/levels.py").write_text((ROOT / "examples/qutrit.py").read_text())
    Path("deep/model.py").write_text(
        "print('loaded')\ndef rotation(t):\n    import levels\n    return levels.rotation(t)\n"
    )
    text = (ROOT / "examples/qutrit.toml").read_text().replace("qutrit.py", "model.py")
    Path("deep/p.toml").write_text(text)
    first = cli("run", "deep/p.toml", "--set", "run.rounds=3", "--out", "r", "--json")
    Path("deep").rename("gone")
    assert cli("resume", "r", "--rounds", 5, "--json")["rounds"] == first["rounds"] + 2


def test_a_model_finds_its_own_data_when_a_run_is_opened():
    Path("k.txt").write_text("2")
    Path("model.py").write_text(
        "import pathlib, numpy\nK = float((pathlib.Path(__file__).parent / 'k.txt').read_text())\n"
        "def gate(t): return numpy.diag([1, numpy.exp(1j * K * t[0])])"
    )
    channel, run = ml.PythonChannel(model="model.py:gate"), ml.RunSettings(rounds=2, particles=50)
    result = drive(ml.Problem(channel, CIRCLE, ml.Cosine(), run=run), out="run")
    assert ml.load_run("run").result == result


def test_a_periodic_python_cost_has_its_error_bar_on_the_circle():
    cost = ml.PythonCost(
        function=lambda t, e: np.cos(t[0] - e[0]), sense="maximize", space="circle"
    )
    run, device = ml.RunSettings(rounds=6, shots=100, particles=400), ml.IdealDevice(truth=0.005)
    result = drive(seeded(ml.Problem(ml.Phase(), CIRCLE, cost, run=run, device=device)))
    assert result.uncertainty[0] == pytest.approx(600**-0.5, rel=0.25)


def test_one_term_of_a_master_equation_can_be_changed():
    path, change = ROOT / "app/files/templates/lindblad.toml", {"channel.hamiltonian.z": 0.7}
    for problem in (ml.load_problem(path, change), ml.load_problem(path).changed(change)):
        assert list(problem.channel.hamiltonian.values()) == ["0.5 * rabi", 0.7]
