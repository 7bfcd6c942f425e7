"""Outcomes as Qiskit and NumPy hand them over, and readings that are not bits."""

import json
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from harness import generator
from qiskit.primitives import BitArray, StatevectorSampler

import metroloop as ml
from metroloop.backends import readings
from metroloop.backends.adapter import Job
from metroloop.backends.readings import Photons, Soft, from_data
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.errors import InputError


def job_of(bits, shots=10):
    return Job("run", 1, 1, shots, None, Circuit((), tuple(range(bits))))


@pytest.mark.parametrize("bits", [1, 2, 3, 9])
def test_every_form_of_the_same_shots_gives_the_same_counts(bits):
    numbers = generator(bits).integers(2**bits, size=40)
    expected, packed = Counter(numbers.tolist()), BitArray.from_samples(numbers.tolist(), bits)
    rows = packed.to_bool_array(order="little")
    forms = [packed, packed.get_counts(), packed.get_bitstrings(), numbers, numbers.astype(float)]
    forms += [rows, rows.astype(np.uint8), rows.astype(float), rows.tolist(), list(rows)]
    forms += [Counter(map(tuple, rows)), map(hex, numbers), np.array(packed.get_bitstrings())]
    forms += [{hex(k): np.float32(n) for k, n in expected.items()}]
    forms += [{" ".join(k): float(n) for k, n in packed.get_counts().items()}]
    forms += [rows[:, 0], rows[:, 0].tolist()] if bits == 1 else []
    for form in forms:
        counts = job_of(bits, 40).read(form)
        assert counts == expected
        assert {type(n) for pair in counts.items() for n in pair} == {int}


def test_column_b_is_the_qubit_measured_into_bit_b():
    job = Job("run", 1, 1, 3, None, Circuit((Gate("x", (2,)),), (2, 0, 1)))
    sampled = StatevectorSampler().run([job.circuit.to_qiskit()], shots=3).result()[0].data.c
    assert job.count(sampled) == job.count([[1, 0, 0]] * 3) == {1: 3}


@pytest.mark.parametrize(
    "bad",
    [
        [True, False],
        {"01": 1.0},
        {"01": 0.5, "10": 0.5},
        {"01": True},
        {"01": float("nan")},
        "01 00",
        "0x4",
        "3",
        [[0, 2]],
        [[0, 1], [1]],
        [[0, 1], 1],
        np.zeros((2, 5)),
        np.zeros((5, 1)),
        np.zeros((2, 2, 2)),
        BitArray.from_samples([1], 3),
        BitArray(np.zeros((2, 3, 1), np.uint8), 2),
        Photons(3),
        Soft(np.ones((11, 2, 2))),
        Soft(np.ones((3, 2))),
        Soft(np.ones((3, 2, 2), complex)),
        Soft([[[1, 1], [0, 0]]]),
        Soft([[[1, 1], [-1, 2]]]),
        Soft([[[1, 1], [np.inf, 2]]]),
        Soft([[[1, 1], [1]]]),
        Soft(None),
    ],
)
def test_what_is_wrong_or_could_mean_two_things_is_refused(bad):
    with pytest.raises(InputError):
        job_of(2).read(bad)


def test_readings_survive_json_and_know_their_shots():
    job, buffer = job_of(1), generator(0).random((4, 1, 2))
    for given, shots in [({"1": 3, "0": 4}, 7), (Photons(np.float64(0)), 10), (Soft(buffer), 4)]:
        reading = job.read(given)
        data = json.loads(json.dumps(reading.to_data()))
        assert job.read(readings.from_data(data)).to_data() == data
        assert reading.shots(job.shots) == shots
    assert np.array_equal(reading.likelihoods, buffer)
    assert not np.shares_memory(reading.likelihoods, buffer)
    assert job.read(Soft([])) == {}
    for total in (-1, 2.5, True, "3", 10**400):
        with pytest.raises(InputError, match="whole number"):
            job.read(Photons(total))


@pytest.mark.parametrize(
    "signal", [ml.Signal(-2), ml.Signal(np.complex64(1 + 2j), 0.5), ml.Signal([1, 2])]
)
def test_a_signal_survives_the_journal(signal):
    checked = signal.checked(SimpleNamespace(bits=1))
    assert from_data(json.loads(json.dumps(checked.to_data()))) == checked
    assert checked.value in (-2, 1 + 2j)


@pytest.mark.parametrize(
    ("signal", "bits", "words"),
    [
        (ml.Signal(1.0), 2, "reads one qubit"),
        (ml.Signal(np.nan), 1, "finite number"),
        (ml.Signal([1, 2, 3]), 1, "averaged over the shots"),
        (ml.Signal("1"), 1, "finite number"),
        (ml.Signal(1.0, 0), 1, "above 0"),
    ],
)
def test_a_bad_signal_is_refused(signal, bits, words):
    with pytest.raises(ml.InputError, match=words):
        signal.checked(SimpleNamespace(bits=bits))
