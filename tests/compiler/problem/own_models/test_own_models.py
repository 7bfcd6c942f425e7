"""The fast ways to evaluate a user's own model give what the plain ways give."""

import math
from functools import reduce

import numpy as np
import pytest
from harness import ROOT, generator
from scipy.linalg import expm
from systems import choi_by_definition

import metroloop as ml

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LETTERS = {"I": np.eye(2), "X": X, "Y": Y, "Z": Z, "-": (X + 1j * Y) / 2, "+": (X - 1j * Y) / 2}


def evolved(hamiltonian, jumps, time):
    """The Choi matrix, from SciPy's exponential of the whole superoperator."""
    operators = {s: reduce(np.kron, [LETTERS[c] for c in s]) for s in [*hamiltonian, *jumps]}
    dim = len(next(iter(operators.values())))
    drift = sum(-1j * h * operators[s] for s, h in hamiltonian.items())
    drift = drift - sum(g / 2 * operators[s].conj().T @ operators[s] for s, g in jumps.items())
    total = np.kron(drift, np.eye(dim)) + np.kron(np.eye(dim), drift.conj())
    total = total + sum(g * np.kron(operators[s], operators[s].conj()) for s, g in jumps.items())
    return expm(time * total).reshape([dim] * 4).transpose(2, 0, 3, 1).reshape(dim**2, -1)


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "most_terms"),
    [
        ("Z", "Z", 3),
        ("Z", "Z -", 4),
        ("", "+ -", 4),
        ("X", "Z", 6),
        ("X Z", "-", 13),
        ("IZ ZI ZZ", "", 13),
        ("XX YY", "", 13),
        ("IZ ZI ZZ", "IZ ZI I- -I", 20),
        ("IZ ZI ZZ", "I- -I I+ +I", 30),
        ("ZX IX ZI", "ZI", 13),
        ("XX YY ZI", "I- -I", 120),
        ("XI IY ZZ IZ", "-I I-", 241),
        ("II", "", 1),
    ],
)
def test_a_master_equation_is_its_exponential_in_few_terms(hamiltonian, jumps, most_terms):
    hamiltonian, jumps, rng = hamiltonian.split(), jumps.split(), generator(0)
    names, cut = [f"s{n}" for n in range(len(hamiltonian + jumps))], len(hamiltonian)

    def tables(values):
        return dict(zip(hamiltonian, values, strict=False)), dict(
            zip(jumps, values[cut:], strict=True)
        )

    terms, rates = tables(names)
    channel = ml.Lindblad(parameters=names, hamiltonian=terms, jumps=rates)
    points, times = rng.uniform(0, 1, (131, len(names))), np.geomspace(1e-3, 300, 131)
    points[:, :cut] -= 0.5
    points[:, cut:] *= 0.02
    points[0] = 0
    expansion = channel.expand(points, times)
    assert len(expansion.basis) <= most_terms
    for point, time, choi in [*zip(points, times, expansion.chois(), strict=True)][::26]:
        assert np.abs(choi - evolved(*tables(point), time)).max() < 1e-10


def damped(angle, chance):
    turn = np.exp(-0.5j * angle)
    return [[[turn, 0], [0, (1 - chance) ** 0.5 / turn]], [[0, chance**0.5], [0, 0]]]


def nested(theta, time):
    return damped(theta[0] * time, theta[1])


def as_array(theta, time):
    zero = 0 * theta[0]
    return np.array([[[zero + entry for entry in row] for row in k] for k in nested(theta, time)])


def for_one_point(theta, time):
    turn = np.diag(np.exp(np.array([-0.5j, 0.5j]) * theta[0] * time))
    return [turn @ np.diag([1, np.sqrt(1 - theta[1])]), np.sqrt(theta[1]) * LETTERS["-"]]


def with_one_time(theta, time):
    return nested(theta, math.exp(math.log(time)))


def with_floats(theta, time):
    return nested([float(value) for value in theta], time)


def mixing_the_points(theta, time):
    return damped(float(np.mean(theta[0])) * time, theta[1])


def branching(theta, time):
    return nested(theta, time) if theta[1] >= 0 else None


BUFFER = np.zeros((2, 2, 2), dtype=complex)


def into_one_array(theta, time):
    BUFFER[:] = with_floats(theta, time)
    return BUFFER


@pytest.mark.parametrize(
    ("model", "at_one_time", "at_many"),
    [
        (nested, True, True),
        (as_array, True, True),
        (for_one_point, True, True),
        (with_one_time, True, False),
        (with_floats, False, False),
        (mixing_the_points, False, False),
        (branching, False, False),
        (into_one_array, False, False),
    ],
)
def test_a_model_is_called_once_if_that_gives_the_same(model, at_one_time, at_many):
    calls, rng = [], generator(1)

    def counted(theta, time):
        calls.append(theta)
        return model(theta, time)

    channel, points = ml.PythonChannel(model=counted, time=1), rng.random((12, 2))
    assert channel.dimensions(points[0]) == (2, 2)
    for time, is_fast in ((0.7, at_one_time), (0.1 + rng.random(12), at_many)):
        assert channel.broadcasts(points, time) == is_fast
        calls.clear()
        found = channel.expand(points, time).chois()
        assert len(calls) == (2 if is_fast else 12)
        for point, own, choi in zip(points, np.broadcast_to(time, 12), found, strict=True):
            assert np.allclose(choi, choi_by_definition(np.array(nested(point, own))), 0, 1e-12)


def test_mixing_is_noticed_after_a_trial_on_points_that_were_alike():
    channel = ml.PythonChannel(model=mixing_the_points, time=1)
    points = np.column_stack([np.arange(12.0), np.full(12, 0.3)])
    assert channel.broadcasts(np.full((12, 2), 0.3), 1.0)
    assert np.allclose(channel.expand(points, 1.0).chois(), [channel.choi(p) for p in points])


@pytest.mark.parametrize("rank", [7, 8])
def test_as_many_points_as_the_value_has_operators(rank):
    def model(theta):
        return np.multiply.outer(np.full(rank, rank**-0.5), as_array([theta[0], 0], 1)[0])

    channel, points = ml.PythonChannel(model=model), generator(0).random((8, 1))
    assert channel.broadcasts(points, None)
    assert np.allclose(channel.expand(points, None).chois(), ml.Phase().expand(points, 1.0).chois())


def faded(theta, skew=1.0, trace=1.0):
    corner = theta[0] * np.exp(0.3j)
    return [[1, 0, 0, corner], [0] * 4, [0] * 4, [skew * np.conj(corner), 0, 0, trace]]


@pytest.mark.parametrize(
    ("last", "keys", "words"),
    [
        (1.01, {}, r"\[1.01\] is not completely positive"),
        (1, {"skew": 0.9}, "not Hermitian"),
        (0.9, {"trace": 0.9}, "not trace preserving"),
        (math.nan, {}, "not finite"),
    ],
)
def test_every_value_of_one_call_is_checked(last, keys, words):
    channel, points = ml.PythonChannel(model=faded, returns="choi"), np.linspace(0, 1, 140)[:, None]
    assert np.allclose(channel.expand(points, None).chois(), [faded(point) for point in points])
    points = np.append(0.9 * points, [[last]], axis=0)
    with pytest.raises(ml.InputError, match=words):
        channel.expand(points, None, **keys)


def test_a_leak_in_one_call_is_refused():
    channel = ml.PythonChannel(model=lambda theta: [[1, 0], [0, theta[0]]])
    with pytest.raises(ml.InputError, match=r"\[0.5\] is not trace preserving"):
        channel.expand(np.append(np.ones(20), 0.5)[:, None], None)


def test_the_drag_example_turns_by_the_error_of_its_knob():
    channel = ml.load_problem(ROOT / "examples/drag.toml").model.channel
    choi = channel.choi([0.37], 0.8e-6, {"beta": 0.5, "slope": 3e6})
    assert choi[1, 1].real == pytest.approx((1 - np.exp(-0.02) * np.cos(0.13 * 2.4)) / 2)
