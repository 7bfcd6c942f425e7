"""The channels of daily calibrations, and many uses in a row, against plain matrix algebra."""

import numpy as np
import pytest
from harness import generator
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from systems import choi_by_definition, random_kraus

import metroloop as ml
from metroloop.compiler.problem.channels.pairs import CPhase
from metroloop.compiler.problem.channels.relaxation import Echo
from metroloop.compiler.problem.channels.resonances import Line, Spectroscopy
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


def dephased(choi, kept):
    return choi * np.kron(np.ones((2, 2)), [[1, kept], [kept, 1]])


@pytest.mark.parametrize("seed", range(2))
def test_the_channels_of_sweeps_are_their_formulas(seed):
    a, b, c, theta, time = generator(seed).uniform(0.1, 1, 5)
    kept, mixed = np.exp(-time / 3), np.eye(4) / 2
    driven = of_unitary(np.pi * time * (b * X + (a - theta) * Z))
    spectroscopy = Spectroscopy(frequency=a, rabi=b, time=time, t2=3)
    assert spectroscopy.choi(theta) == pytest.approx(kept * driven + (1 - kept) * mixed)
    chance = c / (1 + (2 * (a - theta) / b) ** 2)
    flipped = choi_by_definition(np.array([(1 - chance) ** 0.5 * np.eye(2), chance**0.5 * X]))
    assert Line(frequency=a, width=b, depth=c).choi(theta) == pytest.approx(flipped)
    echoed = dephased(of_unitary(0 * Z), np.exp(-((time / theta) ** a)))
    assert Echo(time=time, stretch=a).choi(theta) == pytest.approx(echoed)
    gate = of_unitary(-np.diag([0, b, c, a + theta + b + c]))
    assert CPhase(angle=a, phase_0=b, phase_1=c).choi(theta) == pytest.approx(gate)
    pulse = expm(-0.5j * c * X) @ expm(-1j * np.pi * time * (a * theta * X + b * Z))
    rabi = ml.Rabi(time=time, amplitude=a, detuning=b, phase=c)
    assert rabi.choi(theta) == pytest.approx(choi_by_definition(pulse[None]))
    for offsets in ([-0.5, 0.5], [-1, 0, 1]):
        lines = [of_unitary(np.pi * time * (theta + c + k * b) * Z) for k in offsets]
        ramsey = ml.Ramsey(time=time, t2=3, stretch=a, lines=len(lines), splitting=b, shift=c)
        faded = dephased(np.mean(lines, axis=0), np.exp(-((time / 3) ** a)))
        assert ramsey.choi(theta) == pytest.approx(faded)


@pytest.mark.parametrize(
    "channel",
    [
        *(kind(time=1) for kind in (Spectroscopy, Echo, ml.Rabi, ml.T1, ml.Thermometry)),
        *(kind() for kind in (Line, CPhase, ml.Rotation, ml.Phase)),
        ml.Ramsey(time=1, lines=3),
    ],
    ids=lambda channel: channel.kind,
)
def test_any_key_may_have_a_value_for_each_point(channel):
    rng, noise = generator(0), {"damping", "dephasing", "depolarizing"}
    names = [name for name in channel.settable() if channel.kind != "cphase" or name not in noise]
    channel = channel.with_values(dict.fromkeys(names, 0.3))
    points, values = rng.uniform(0.1, 1, (2, 3))
    for name in names:
        expected = [channel.choi(p, 0.5, {name: v}) for p, v in zip(points, values, strict=True)]
        assert np.allclose(channel.expand(points[:, None], 0.5, **{name: values}).chois(), expected)
    expected = [channel.choi(point, time) for point, time in zip(points, values, strict=True)]
    assert np.allclose(channel.expand(points[:, None], values).chois(), expected)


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
