"""The channels of daily calibrations, and many uses in a row, against plain matrix algebra."""

import numpy as np
import pytest
from harness import generator
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from systems import choi_by_definition, random_kraus

import metroloop as ml
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.setting import Link, Setting
from metroloop.compiler.problem.transfer import of_superoperator, repeated

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def of_unitary(generator):
    return choi_by_definition(expm(-1j * generator)[None])


@pytest.mark.parametrize("seed", range(4))
def test_each_channel_is_its_formula(seed):
    angle, azimuth, tilt, theta, time = generator(seed).uniform(0.1, 2, 5)
    axis = np.cos(tilt) * (np.cos(azimuth) * X + np.sin(azimuth) * Y) + np.sin(tilt) * Z
    rotation = ml.Rotation(angle=angle, azimuth=azimuth, tilt=tilt)
    assert rotation.choi(theta) == pytest.approx(of_unitary((angle + theta) * axis / 2))
    kept, driven = np.exp(-time / 3), of_unitary(np.pi * time * (theta * X + tilt * Z))
    rabi = ml.Rabi(time=time, detuning=tilt, t2=3)
    assert rabi.choi(theta) == pytest.approx(kept * driven + (1 - kept) * np.eye(4) / 2)
    left = np.exp(-time / theta)
    damping = np.array([[[1, 0], [0, left**0.5]], [[0, (1 - left) ** 0.5], [0, 0]]])
    assert ml.T1(time=time).choi(theta) == pytest.approx(choi_by_definition(damping))
    ramsey = ml.Ramsey(time=time, phase=angle)
    assert ramsey.choi(theta) == pytest.approx(of_unitary((np.pi * theta * time + angle / 2) * Z))


def test_the_detuning_is_the_drives_frequency_minus_the_qubits():
    """Two pulses in the lab's frame, with no rotating-wave approximation; |1> has more energy."""
    qubit, drive, pulse, wait = 200.0, 200.02, 0.25, 5.0

    def hamiltonian(t, phase):
        field = 0 if phase is None else np.pi / 2 / pulse * np.cos(2 * np.pi * drive * t - phase)
        return np.diag([0, 2 * np.pi * qubit]) + field * X

    def evolved(state, start, phase):
        def slope(t, psi):
            return -1j * hamiltonian(t, phase) @ psi

        return solve_ivp(slope, (start, start + pulse), state, rtol=1e-7, atol=1e-9).y[:, -1]

    state = expm(-1j * wait * hamiltonian(0, None)) @ evolved(np.array([1 + 0j, 0]), 0, 0)
    # In the drive's frame a pulse of phase φ turns about cos φ X + sin φ Y.
    seen = abs(evolved(state, pulse + wait, np.pi / 2)[1]) ** 2

    def predicted(detuning):
        (free,) = ml.Ramsey(time=wait + 4 * pulse / np.pi).kraus(detuning)
        return abs((expm(-1j * np.pi / 4 * Y) @ free @ expm(-1j * np.pi / 4 * X))[1, 0]) ** 2

    assert seen == pytest.approx(predicted(drive - qubit), abs=0.005)
    assert abs(seen - predicted(qubit - drive)) > 0.5


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("counts", [(1,), (6,), (77,), (2, 1, 4)])
def test_uses_in_a_row_are_the_composed_channel(dim, counts):
    rng = np.random.default_rng([dim, *counts])

    def superoperator(kraus):
        return sum(np.kron(k, k.conj()) for k in kraus)

    def nearly_unitary():
        unitary, noise = random_kraus(rng, dim, dim, 1), random_kraus(rng, dim, dim)
        return np.concatenate([0.995**0.5 * unitary, 0.005**0.5 * noise])

    uses = [nearly_unitary() for _ in range(35)]
    controls = [superoperator(nearly_unitary()) for _ in counts]
    links = [Link(of_superoperator(c).tobytes(), n) for c, n in zip(controls, counts, strict=True)]
    once = Expansion.of(np.array([choi_by_definition(kraus) for kraus in uses]))
    for kraus, found in zip(uses, repeated(once, Setting(None, tuple(links))).chois(), strict=True):
        total = use = superoperator(kraus)
        for control, count in zip(controls, counts, strict=True):
            total = np.linalg.matrix_power(use @ control, count) @ total
        choi = total.reshape([dim] * 4).transpose(2, 0, 3, 1).reshape(dim**2, -1)
        assert found == pytest.approx(choi, abs=1e-10)
