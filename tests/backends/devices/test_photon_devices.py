"""Simulated devices that return light, and calibrations that take several jobs."""

import numpy as np
import pytest
from harness import starter
from pooling import least_mean_square, most_mean_square, sigmas

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.backends.readings import Counts, Photons
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.storable import from_plain, to_plain
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.readout import ReadoutCalibration

HALF = Gate("u", (0,), (np.pi / 2, 0.0, 0.0))
RAMSEY = Circuit((HALF, Gate("sense", (0,)), HALF), (0,))


@pytest.mark.parametrize("kind", ["ideal", "aer"])
@pytest.mark.parametrize("means", [(0.03, 0.02), (20, 1)])
def test_the_light_has_the_mean_and_variance_of_a_mixture_of_poissons(kind, means):
    device = ml.open_device(starter("phase", device__kind=kind, device__photons=means))
    offer, shots, jobs = device.capabilities(), 500, 300
    assert (offer.accepts, offer.usable) == ("circuits", (0,))
    assert Noise(offer).of_qubit(0).photons == means
    totals = [device.run(Job("r", n, 1, shots, 1.0, RAMSEY)).total for n in range(jobs)]
    one = (1 + np.cos(device.truth[0])) / 2
    mean = shots * np.dot(means, [1 - one, one])
    variance = mean + shots * one * (1 - one) * (means[0] - means[1]) ** 2
    assert np.mean(totals) == pytest.approx(mean, abs=sigmas() * np.sqrt(variance / jobs))
    mean_square = np.mean(np.subtract(totals, mean) ** 2) / variance
    assert least_mean_square(jobs) < mean_square < most_mean_square(jobs)
    assert device.run(Job("r", 7, 1, shots, 1.0, RAMSEY)) == Photons(totals[7])


@pytest.mark.parametrize("means", [0.03, [1, 1], [1, 2, 3], [-1, 2]])
def test_means_that_tell_nothing_are_refused(means):
    with pytest.raises(ml.InputError, match=r"device\.photons"):
        starter("phase", device__photons=means)


def calibrated(problem, run, shots, most, calibration=None):
    """The measured qubit 0, and each job's shots."""
    offer = ml.open_device(problem).capabilities().changed(max_shots=most)
    calibration, jobs = calibration or ReadoutCalibration(shots), []
    while order := calibration.order(Apparatus(problem, offer)):
        job = order.experiment.job("r", len(jobs) + 1, 0, order.shots)
        assert calibration.applied_to(offer) == offer
        calibration.take(job, job.read(run(job)))
        calibration = from_plain(to_plain(calibration))
        jobs.append(job.shots)
    return Noise(calibration.applied_to(offer)).of_qubit(0), jobs


def test_a_calibration_takes_all_its_shots_in_several_jobs():
    def run(job):
        wrong = {4000: 40, 2000: 80}[job.shots] * (1 + bool(job.circuit.gates))
        return dict(enumerate([job.shots - wrong, wrong][:: -1 if job.circuit.gates else 1]))

    qubit, jobs = calibrated(starter("phase", device__qubits=1), run, 10_000, 4000)
    assert jobs == [4000, 4000, 2000] * 2
    assert qubit.readout == pytest.approx((160.5 / 10_001, 320.5 / 10_001))


def test_a_stored_calibration_that_was_cut_short_is_complete():
    problem, replayed = starter("phase", device__qubits=1), ReadoutCalibration(10_000)
    apparatus = Apparatus(problem, ml.open_device(problem).capabilities())
    for state in (0, 1):
        replayed.take(Job("r", 1, 0, 9, None, apparatus.readout_circuit(state)), Counts({state: 9}))
    qubit, jobs = calibrated(problem, None, 10_000, 9, replayed)
    assert (qubit.readout, jobs) == ((0.05, 0.05), [])


def test_light_is_calibrated_too():
    problem = starter("phase", device__photons=[0.03, 0.02])
    device = ml.open_device(problem.changed({"device.kind": "ideal", "device.photons": [0.5, 0.2]}))
    qubit, _ = calibrated(problem, device.run, 100_000, 30_000)
    z = np.subtract(qubit.photons, (0.5, 0.2)) / np.sqrt(np.array([0.5, 0.2]) / 100_000)
    assert np.abs(z).max() < sigmas(2)
