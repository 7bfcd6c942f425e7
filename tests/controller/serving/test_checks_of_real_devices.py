"""`check` on devices whose pulses take time, and on those that return averaged signals."""

from dataclasses import replace

import pytest
from harness import generator, starter

import metroloop as ml


class Altered:
    """The problem's simulator as a device that is not exact, with its jobs or readings changed."""

    def __init__(self, problem, change=lambda job: job, read=None, **offer):
        self.inner = ml.open_device(problem)
        self.change, self.read, self.offer = change, read, offer

    def capabilities(self):
        return self.inner.capabilities().changed(exact=False, accepts="circuits", **self.offer)

    def run(self, job):
        outcomes = self.inner.run(self.change(job))
        return self.read(job.count(outcomes), job) if self.read else outcomes

    def close(self):
        pass


def failures(checks):
    return {check.name: check.detail for check in checks if check.verdict not in ("ok", "skipped")}


def lengthened_by(seconds):
    return lambda job: replace(job, time=job.time and job.time + seconds)


def test_long_pulses_are_named_with_their_length_until_they_are_reported():
    problem = starter("ramsey", device=ml.IdealDevice(truth=200e3))
    checks = ml.check_device(problem, Altered(problem, lengthened_by(1e-6)), shots=10_000)
    assert "a pulse's length is not reported" in checks[0].detail
    ((name, detail),) = failures(checks).items()
    assert name == "pulse length"
    number, unit = detail.split("as if a pulse lasted ")[1].split()[:2]
    assert float(number) * {"ns.": 1e-9, "µs.": 1e-6}[unit] == pytest.approx(1e-6, rel=0.11)

    calibration = {"gates": [{"name": "u", "duration": 1e-6}]}
    checks = ml.check_device(
        problem, Altered(problem, lengthened_by(1e-6), calibration=calibration)
    )
    assert "a pulse lasts 1 µs" in checks[0].detail
    assert not failures(checks)


def as_signal(zero, span, noise):
    rng = generator(0)

    def read(counts, job):
        scatter = noise * rng.standard_normal() / job.shots**0.5
        return ml.Signal(zero + span * (counts.get(1, 0) / job.shots + scatter))

    return read


@pytest.mark.parametrize(("zero", "span", "noise"), [(3.0, -0.2, 0.0), (1e-3j, 2e-4 + 1e-4j, 5.0)])
def test_a_device_of_signals_passes_and_a_reversed_sign_does_not(zero, span, noise):
    problem = starter("ramsey", device=ml.IdealDevice(truth=73.2e3))
    read = as_signal(zero, span, noise)
    checks = ml.check_device(problem, Altered(problem, read=read))
    assert {"gates", "slot", "sign"} <= {check.name for check in checks if check.passed}
    assert not failures(checks)
    mirrored = Altered(problem.changed({"device.truth": -73.2e3}), read=read)
    assert "sign" in failures(ml.check_device(problem, mirrored))


def test_the_signal_of_a_lab_with_no_flip_is_scaled_by_its_slot():
    problem = starter("spectroscopy", device=ml.TransmonDevice(truth=5.01e9, reading="signal"))
    checks = ml.check_device(problem)
    assert {"slot", "knob frequency"} <= {check.name for check in checks if check.passed}


def test_a_signal_that_never_changes_is_named():
    problem = starter("t1", device=ml.IdealDevice(truth=50e-6, qubits=1))
    checks = ml.check_device(problem, Altered(problem, read=lambda counts, job: ml.Signal(0.7)))
    assert "the same in |0> and in |1>" in failures(checks)["jobs"]
