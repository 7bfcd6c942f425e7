"""The `decoupling` channel against an integration in time, and runs on an independent spin."""

import numpy as np
import pytest
from chips import played
from harness import generator, starter
from pooling import assert_near
from scipy.linalg import expm
from spins import Spin, phase_after

import metroloop as ml

X = np.array([[0, 1], [1, 0]])
Z = np.diag([1, -1])


def test_the_closed_form_is_the_integral_on_and_off_every_resonance():
    rng = generator(0)
    for _ in range(150):
        pulses = int(rng.choice([0, 1, 2, 3, 8, 33, 256]))
        frequency = 10 ** rng.uniform(4, 7)
        half_periods = rng.choice([1, 2, 3, 1 + 1e-9, rng.uniform(0.01, 6)])
        time = max(pulses, 1) * half_periods / (2 * frequency)
        phase, stretch, scaling = rng.uniform(-3, 3), rng.uniform(0.5, 3), rng.uniform(0, 1)
        amplitude, t2 = rng.uniform(-3, 3) / time, time * rng.uniform(0.5, 2)
        keys = {"frequency": frequency, "phase": phase, "stretch": stretch, "scaling": scaling}
        choi = ml.Decoupling(time=time, pulses=pulses, t2=t2, **keys).choi(amplitude)
        kept = np.exp(-((time / (t2 * max(pulses, 1) ** scaling)) ** stretch))
        turned = np.exp(-1j * phase_after(amplitude, time, pulses, frequency, phase))
        assert choi[0, 3] == pytest.approx(kept * turned, abs=1e-8)


def test_it_is_schroedingers_equation_with_the_pulses_played():
    time, pulses, amplitude, frequency, phase = 3.7e-6, 4, 2e5, 4.4e5, 0.6
    steps = 800
    gate = np.eye(2)
    for step in range(steps):
        if step % (steps // pulses) == steps // pulses // 2:
            gate = X @ gate
        detuning = amplitude * np.cos(2 * np.pi * frequency * time * (step + 0.5) / steps + phase)
        gate = expm(-1j * np.pi * detuning * Z * time / steps) @ gate
    channel = ml.Decoupling(time=time, pulses=pulses, frequency=frequency, phase=phase)
    assert channel.choi(amplitude)[0, 3] == pytest.approx(gate[0, 0] * gate[1, 1].conj(), abs=1e-4)


def test_a_steady_detuning_is_refocused():
    assert ml.Decoupling(time=1e-5, pulses=3, frequency=0).choi(1e5)[0, 3] == pytest.approx(1)


def test_pulses_are_whole_numbers():
    problem = starter("ac", knobs__pulses={"low": 1, "high": 512})
    assert problem.knobs.keyed()["pulses"].count == 512
    for pulses in ([1, 2.5, 4], {"low": 1, "high": 4, "step": 0.5}):
        with pytest.raises(ml.InputError, match=r"knobs\.pulses: expected whole numbers"):
            starter("ac", knobs__pulses=pulses)
    with pytest.raises(ml.InputError, match="expected a whole number"):
        ml.Decoupling(time=1e-6, pulses=1.5, frequency=1e6)


SHORT = {"run__duration": 20, "run__shots": 10_000, "run__particles": 1500}


def test_the_starter_finds_an_amplitude_in_its_duration():
    spin = Spin(61.3e3, generator(1))
    result, _ = played(starter("ac", run__imperfections="none", **SHORT), spin)
    assert_near(result, 61.3e3, max_error=500)
    assert spin.seconds == pytest.approx(result.duration)
    assert 19.5 < spin.seconds <= 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "low", "high", "truth", "max_error"),
    [("frequency", 0.95e6, 1.05e6, 1.013e6, 300), ("phase", -1.5, 1.5, 0.4, 0.02)],
)
def test_the_fields_frequency_or_phase_can_be_the_unknown(key, low, high, truth, max_error):
    changes = {f"nuisance__{key}": {"kind": "uniform", "low": low, "high": high}, "cost__of": key}
    problem = starter("ac", prior__low=30e3, prior__high=40e3, **changes)
    result, _ = played(problem, Spin(37e3, generator(2), **{key: truth}))
    assert result.parameters == [key]
    assert_near(result, truth, max_error=max_error)
