import numpy as np
import pytest
import qutip
from harness import generator
from qutip.core.superop_reps import to_superpauli

import metroloop as ml


def choi_of(kraus):
    """Σ |i><j| ⊗ Λ(|i><j|), entry by entry."""
    units = np.eye(kraus[0].shape[1] ** 2).reshape(-1, *[kraus[0].shape[1]] * 2)
    return sum(np.kron(unit, k @ unit @ k.conj().T) for unit in units for k in kraus)


def random_kraus(outputs, inputs, rank):
    draws = generator(3).normal(size=(rank * np.prod(outputs), np.prod(inputs), 2))
    blocks = np.split(np.linalg.qr(draws @ [1, 1j])[0], rank)
    return blocks, [qutip.Qobj(block, dims=[outputs, inputs]) for block in blocks]


def as_super(operators):
    return sum(qutip.sprepost(k, k.dag()) for k in operators)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("dims", [([2], [2]), ([2, 2], [2, 2]), ([3], [2]), ([2, 3], [2, 3])])
def test_qutip_objects_in_every_representation(dims, rank, caplog):
    blocks, operators = random_kraus(*dims, rank)
    forms = [operators, as_super(operators), qutip.to_choi(as_super(operators))]
    forms += [qutip.to_chi(forms[1]), to_superpauli(forms[1])] if {*dims[0]} == {2} else []
    forms += operators if rank == 1 else [[operators[0], *blocks[1:]]]
    for form in forms:
        channel = ml.PythonChannel(model=lambda _, form=form: form)
        assert np.allclose(channel.choi([0.0]), choi_of(blocks), rtol=0, atol=1e-12)
        assert channel.dimensions(np.zeros(1)) == blocks[0].shape[::-1]
    assert not caplog.records


def test_a_propagator_agrees_with_the_master_equation():
    def propagator(theta):
        return qutip.propagator(theta[0] * qutip.sigmax(), 1.0, [0.2**0.5 * qutip.destroy(2)])

    exact = ml.Lindblad(parameters="w", hamiltonian={"X": "w"}, jumps={"-": 0.2}, time=1.0)
    assert np.allclose(ml.PythonChannel(model=propagator).choi([7.0]), exact.choi([7.0]), atol=1e-4)


def test_a_solvers_error_is_projected_away_with_one_warning(caplog):
    exact = choi_of(random_kraus([3], [2], 2)[0])

    def model(theta):
        return exact + theta[0] * generator(0).normal(size=(6, 6, 2)) @ [1, 1j]

    for error in (1e-5, 2e-5):
        choi = ml.PythonChannel(model=model, returns="choi", input_dim=2).choi([error])
        assert np.allclose(np.einsum("iojo->ij", choi.reshape(2, 3, 2, 3)), np.eye(2), 0, 1e-13)
        assert np.linalg.eigvalsh(choi)[0] > -1e-13
        assert np.abs(choi - exact).max() < 10 * error
    assert len(caplog.records) == 1
    assert "projected" in caplog.text


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (0.999**0.5 * qutip.qeye(2), "not trace preserving"),
        (
            1.001 * qutip.to_super(qutip.qeye(2)) - 0.001 * qutip.to_super(qutip.sigmax()),
            "positive",
        ),
        ([qutip.to_super(qutip.qeye(2))] * 2, "one superoperator"),
    ],
)
def test_what_is_no_channel_is_refused(value, words):
    with pytest.raises(ml.InputError, match=words):
        ml.PythonChannel(model=lambda _: value).choi([0.0])


def turned(theta):
    return np.diag(np.exp([-0.5j * theta[0], 0.5j * theta[0]]))


def with_parameters(names):
    channel = ml.PythonChannel(model=turned, parameters=names)
    return ml.Problem(channel=channel, prior=ml.Uniform(low=0, high=1), cost=ml.MSE())


def test_its_parameters_may_have_names():
    assert ml.Controller(with_parameters(["Δ"])).report().parameters == ["Δ"]
    assert ml.Controller(with_parameters(None)).report().parameters == ["theta_0"]
    with pytest.raises(ml.InputError, match=r"1 parameter.*has 2 \(a, b\)"):
        with_parameters(["a", "b"])
    with pytest.raises(ml.InputError, match="distinct names"):
        with_parameters(["a", "A"])
