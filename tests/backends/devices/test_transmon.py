"""The bundled chip, against QuTiP's solver, closed forms, and the channels that it is to test."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from harness import as_printed, generator, starter

import metroloop as ml
from metroloop.backends.devices.pulsed.instructions import (
    ControlledZ,
    FrameTurn,
    GatePulse,
    Idle,
    Passage,
    Programme,
    Tone,
)
from metroloop.backends.devices.pulsed.transmon.chip import Patch
from metroloop.backends.devices.pulsed.transmon.playback import level_chances

LAB_STARTERS = ["ramsey", "t1", "echo", "amplitude", "rabi", "spectroscopy", "gate", "zz", "cz"]
HALF = GatePulse(0, "sx")


def played(patch, *instructions, times=1):
    qubits = tuple(range(len(patch.transmons)))
    return level_chances(patch, qubits, Programme(qubits, (Passage(instructions, times),), (), 0.0))


def patch_of(name, **changes):
    """The chip's first qubits, as it has set them for this starter."""
    device = ml.open_device(starter(name, device__kind="transmon", **changes))
    return device.patch(ml.Job("", 1, 1, 1, None, None))


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_and_a_wait_agree_with_qutip(seed):
    rng = generator(seed)
    detuning, drag, amplitude = rng.uniform([-2e6, 0, 0.1], [2e6, 1, 0.6])
    patch = Patch.fabricated(int(rng.integers(1000)), (0,))
    patch = patch.with_transmons(frequency_noise=0.0, t1=5e-6)
    patch = patch.with_tuneups(detuning=detuning, drag=drag)
    (qubit,) = patch.transmons
    length, wait = 30, 700  # ns
    peak = 2e-9 * np.pi * qubit.rabi(amplitude)
    alpha = 2e-9 * np.pi * qubit.anharmonicity
    a = qutip.destroy(3)
    n = a.dag() * a
    still = -2e-9 * np.pi * detuning * n + alpha * n * (n - 1) / 2
    quadrature = -drag * peak * np.pi / length / alpha

    def phase(t):
        """The envelope is held for each of 32 samples."""
        return np.pi * (min(int(32 * t / length), 31) + 0.5) / 32

    driven = [
        still,
        [(a + a.dag()) / 2, lambda t: peak * np.sin(phase(t)) ** 2],
        [1j * (a.dag() - a) / 2, lambda t: quadrature * np.sin(2 * phase(t))],
    ]
    rates = np.array([1 - qubit.warm, qubit.warm, 2 * qubit.t1 / qubit.t_phi]) * 1e-9 / qubit.t1
    jumps = [np.sqrt(rate) * jump for rate, jump in zip(rates, (a, a.dag(), n), strict=True)]
    state = qutip.steadystate(still, jumps)
    for hamiltonian, time in ((driven, length), (still, wait), (driven, length)):
        options = {"nsteps": 10**6, "rtol": 1e-8}
        state = qutip.mesolve(hamiltonian, state, [0, time], jumps, options=options).final_state
    pulse = GatePulse(0, "x", amplitude, length * 1e-9)
    found = played(patch, pulse, Idle((0,), wait * 1e-9), pulse)
    assert found == pytest.approx(state.diag().real, abs=2e-4)


def test_a_pair_without_zz_is_two_qubits():
    pair = Patch.fabricated(3, (0, 1)).with_transmons(frequency_noise=0.0)
    pair = replace(pair, coupler=replace(pair.coupler, zz=0.0))
    both = played(pair, HALF, GatePulse(1, "sx"), Idle((0, 1), 9e-6), HALF, GatePulse(1, "sx"))
    first, second = (
        played(Patch((qubit,), (tuneup,), pair.coupler), HALF, Idle((0,), 9e-6), HALF)
        for qubit, tuneup in zip(pair.transmons, pair.tuneups, strict=True)
    )
    assert both == pytest.approx(np.outer(first, second), abs=1e-9)


@pytest.mark.parametrize("qubits", [(0,), (0, 1)])
def test_a_long_repeat_is_the_same_as_its_steps(qubits):
    patch = Patch.fabricated(1, qubits)
    block = (HALF, FrameTurn(0, 0.3), ControlledZ(qubits) if qubits[1:] else Idle(qubits, 1e-7))
    assert played(patch, *block, times=90) == pytest.approx(played(patch, *90 * block), abs=1e-9)


def test_an_echo_undoes_most_of_the_frequency_noise():
    patch = Patch.fabricated(0, (0,)).with_tuneups(detuning=0.0, x_error=0, sx_error=0, drag=0.5)
    patch = patch.with_transmons(t1=1.0, t_phi=1.0, warm=0.0, frequency_noise=2e3)
    exponent = (2 * np.pi * 2e3 * 100e-6) ** 2 / 2
    ramsey = 2 * played(patch, HALF, Idle((0,), 100e-6), HALF)[1] - 1
    echo = 2 * played(patch, HALF, *2 * (Idle((0,), 50e-6), GatePulse(0, "x")), HALF)[1] - 1
    assert ramsey == pytest.approx(np.exp(-exponent), abs=1e-3)
    assert echo == pytest.approx(np.exp(-exponent / 20), abs=1e-3)


def test_a_strong_tone_finds_the_two_photon_line():
    patch = Patch.fabricated(0, (0,))
    (qubit,) = patch.transmons
    two_photons = qubit.frequency + qubit.anharmonicity / 2
    rabi = 10e6
    swing = np.sqrt(2) * rabi**2 / abs(qubit.anharmonicity)
    assert played(patch, Tone(0, 0.5 / swing, rabi=rabi, frequency=two_photons))[2] > 0.75


def test_the_truth_is_what_the_qubit_does():
    flip = GatePulse(0, "x")
    patch = patch_of("t1", device__truth=61e-6)
    early, late, settled = (played(patch, flip, Idle((0,), t))[1] for t in (0, 61e-6, 1.0))
    assert (late - settled) / (early - settled) == pytest.approx(1 / np.e, rel=0.01)

    patch = patch_of("echo", device__truth=300e-6).with_tuneups(x_error=0, sx_error=0, drag=0.5)
    contrasts = []
    for time in (0, 300e-6):
        echo = (HALF, *2 * (Idle((0,), time / 2), flip))
        contrasts += [played(patch, *echo, HALF) - played(patch, *echo, FrameTurn(0, np.pi), HALF)]
    assert contrasts[1][0] / contrasts[0][0] == pytest.approx(1 / np.e, rel=0.01)

    patch = patch_of("amplitude", device__truth=50e6)
    returns = [
        played(patch, GatePulse(0, "x", amplitude, 40e-9), times=100)[0]
        for amplitude in 0.25 * np.array([0.999, 1, 1.001])
    ]
    assert returns[1] > max(returns[0], returns[2]) + 0.01

    patch = patch_of("rabi", device__truth=9e6)
    # Halfway up the hundredth swing, where an error of 1e-4 in θ would show as 0.03.
    assert played(patch, Tone(0, 100.25 / 9e6, 1.0))[1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("name", LAB_STARTERS)
def test_a_starters_slot_is_its_channel_sign_and_knobs_included(name):
    checks = ml.check_device(as_printed(name, device__kind="transmon"))
    assert {check.name: check.passed for check in checks}["slot"]
    assert [check for check in checks if check.passed is False] == []


def test_a_chip_has_its_own_values_unless_the_prior_rules_them_out():
    def truths(name, seed, **changes):
        device = ml.TransmonDevice(**changes)
        problem = starter(name, device=device, run__targets=[0, 3], run__seed=seed)
        return np.ravel([*ml.open_device(problem).truth.values()])

    own = truths("t1", 1, chip=7)
    assert np.all((own > 35e-6) & (own < 90e-6))
    assert own[0] != own[1]
    assert list(truths("t1", 2, chip=7)) == list(own) != list(truths("t1", 1, chip=8))
    assert np.all(np.abs(truths("spectroscopy", 1, chip=7) - 5e9) <= 50e6)


def test_the_resonator_tells_the_levels_apart_best_between_its_two_frequencies():
    (qubit,) = Patch.fabricated(2, (0,)).transmons
    resonator = qubit.resonator
    offsets = np.linspace(-10, 10, 201) * resonator.width
    tones = resonator.frequency + resonator.pull / 2 + offsets
    contrasts = [np.diff(resonator.read_as_one(tone, qubit.t1))[0] for tone in tones]
    assert abs(offsets[np.argmax(contrasts)]) < resonator.width
    assert max(contrasts) > 0.9 > 0.1 > contrasts[0]
    far = [resonator.transmission(resonator.frequency + 1e9 + step)[0] for step in (0, 1e6)]
    assert np.angle(far[0] / far[1]) == pytest.approx(2e6 * np.pi * resonator.delay, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("su2", {}, "cannot tell which this channel stands for"),
        ("gate", {"channel__angle": 1.0}, "cannot tell which this channel stands for"),
        ("t1", {"device__slot": "cz"}, "acts on 2 qubit"),
        ("amplitude", {"device__slot": "wait"}, "knobs.amplitude: the slot 'wait' cannot turn"),
        ("phase", {"device__slot": "wait", "device__truth": 1}, "device.truth: the transmon chip"),
        ("zz", {"device__reading": "signal"}, "a signal is of one qubit"),
        ("t1", {"strategy__copies": 3, "strategy__kind": "parallel"}, "at most 2 qubits"),
    ],
)
def test_what_the_chip_cannot_play_is_refused(name, changes, words):
    with pytest.raises(ml.InputError, match=words):
        ml.open_device(starter(name, device__kind="transmon", **changes))
