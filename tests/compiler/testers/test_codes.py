"""The condition for 1 / N² and the codes that meet it, against closed forms."""

import numpy as np
import pytest
from click.testing import CliRunner
from flips import X, Z, flipped_cz, flipped_phase, flipped_qutrit
from harness import generator, starter
from systems import random_kraus

import metroloop as ml
from metroloop.cli.main import app
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.codes.code import exact_code, useful_codes
from metroloop.compiler.testers.codes.scaling import scaling_of, tangents_at
from metroloop.compiler.testers.codes.tangent import prior_widths

THETA = 0.7


def model_of(channel, std=0.1):
    return Model(channel, ml.Gaussian(mean=THETA, std=std), ml.MSE())


def scaling(channel, **prior):
    return scaling_of(model_of(channel, **prior), Knobs(channel.times[0]))


def tangent_of(channel):
    return tangents_at(model_of(channel), Knobs(channel.times[0]), np.array([THETA]))[0]


@pytest.mark.parametrize(
    ("channel", "ancillas", "coefficient"),
    [
        (ml.Phase(), 0, 1),
        (flipped_phase(0.1), 1, 1),
        (flipped_phase(1e-6), 1, 1),
        (flipped_phase(0.5), 1, 1),
        (flipped_phase(0.1, tilt=1.2), 1, np.cos(1.2) ** 2),
        # A flip that comes first has reversed that use's signal before anything can mend it.
        (flipped_phase(0.1, before=True), 1, 0.8**2),
        (flipped_qutrit(0.2), 1, 4),
        (flipped_cz(0.1), 1, 1),
    ],
)
def test_where_a_code_exists(channel, ancillas, coefficient):
    found = scaling(channel)
    assert (found.heisenberg, found.throughout, found.ancillas) == (True, True, ancillas)
    assert found.coefficient == pytest.approx(coefficient, rel=1e-4)


@pytest.mark.parametrize("std", [1e-7, 3])
def test_where_none_does(std):
    noisy = [ml.Phase(**{key: 1e-4}) for key in ("damping", "dephasing", "depolarizing")]
    for channel in (*noisy, flipped_phase(0.1, tilt=np.pi / 2)):
        found = scaling(channel, std=std)
        assert (found.heisenberg, found.throughout, found.ancillas) == (False, True, None)
        assert "out of reach" in str(found)


def test_every_parameter_must_have_a_signal_of_its_own():
    def twice(theta):
        return flipped_phase(0.1).model([theta.sum()])

    prior = ml.Uniform(low=[0, 0], high=[1, 1])
    assert not scaling_of(
        Model(ml.PythonChannel(model=twice), prior, ml.MSE()), Knobs(None)
    ).heisenberg
    for damping in 0, 0.1:
        found = scaling_of(Model(ml.SU2(damping=damping), ml.Haar(), ml.Fidelity()), Knobs(None))
        assert found.heisenberg == (not damping)


def test_a_code_at_one_value_only_is_said_to_be_that():
    def leaning(theta):
        """The flips lie along the signal at one value only."""
        lean = (theta[0] - THETA) ** 2
        error = np.sin(lean) * X + np.cos(lean) * Z
        turn = np.diag(np.exp([-0.5j * theta[0], 0.5j * theta[0]]))
        return [0.9**0.5 * turn, 0.1**0.5 * error @ turn]

    found = scaling(ml.PythonChannel(model=leaning))
    assert not found.heisenberg
    assert "not at every θ" in str(found)


def test_a_code_for_a_random_channel_meets_knill_and_laflammes_condition():
    kraus = random_kraus(generator(1), 4, 4, rank=3)
    channel = ml.PythonChannel(model=lambda theta: kraus * np.exp(1j * theta[0] * np.arange(4)))
    code = exact_code(tangent_of(channel))
    at_theta = kraus * np.exp(1j * THETA * np.arange(4))
    images = np.einsum("kij,ahj->akhi", at_theta, code.words).reshape(2, 3, -1)
    first, second = images.conj() @ images.swapaxes(1, 2)
    assert first == pytest.approx(second, abs=1e-7)
    assert code.signal(tangent_of(channel)) > 0


def test_a_weakened_code_beats_repeats_under_damping_but_not_under_dephasing():
    """With the populations 1 and q of |1>, the merit is 2 (1 + √q)² / γ for weak damping γ."""
    tangent, width = tangent_of(ml.Phase(damping=1e-3)), prior_widths(model_of(ml.Phase()))[0]
    merits = [code.merit(tangent) / width**2 for code in useful_codes(tangent, 2)]
    assert merits == pytest.approx([2e3 * (1 + q**0.5) ** 2 for q in (0.7, 0.5, 0.25)], rel=1e-2)
    assert useful_codes(tangent, 1) == []
    for channel in ml.Phase(), ml.Phase(dephasing=0.01), ml.Phase(depolarizing=0.01):
        assert useful_codes(tangent_of(channel), 1) == []
    assert useful_codes(tangent_of(ml.Phase(dephasing=0.01)), 2) == []


def test_solve_says_what_is_shown_and_what_can_be_reached():
    starter("phase")
    said = CliRunner().invoke(app, ["solve", "phase.toml", "--set", "channel.damping=0.1"]).stdout
    assert "of the gain at the bound" in said
    assert "yes, to within 0.1% of the gain" in said
    assert "out of reach" in said
    said = CliRunner().invoke(app, ["solve", "phase.toml", "--no-bound"]).stdout
    assert "not shown" in said
    assert "within reach, with no ancilla" in said
