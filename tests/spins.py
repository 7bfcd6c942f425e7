"""A spin under a train of π pulses, integrated in time. It shares no code with the channel."""

import numpy as np

import metroloop as ml

#: Gauss-Legendre nodes between two pulses, for each half period of the field and at the least.
_NODES = 6
#: The section [imperfections] for this spin, of which only the light may be imperfect.
PERFECT_PULSES = dict.fromkeys(
    ("preparation", "readout", "pulse_angle", "pulse_phase", "pulse_loss", "pulse_time"), 0
)


def phase_after(amplitude, time, pulses, frequency, phase=0.0):
    """2π ∫ ± amplitude cos(2π frequency t + phase) dt, from pulse to pulse."""
    edges = np.r_[0, (np.arange(pulses) + 0.5) * time / max(pulses, 1), time]
    lengths = np.diff(edges)
    nodes, weights = np.polynomial.legendre.leggauss(
        _NODES * (1 + int(2 * frequency * lengths.max()))
    )
    times = edges[:-1, None] + lengths[:, None] * (nodes + 1) / 2
    of_each = np.cos(2 * np.pi * frequency * times + phase) @ weights * lengths / 2
    return 2 * np.pi * amplitude * (of_each @ (-1.0) ** np.arange(pulses + 1))


class Spin:
    """An NV centre in an oscillating field, which is read by its light.

    `brightness(t)` multiplies its light at t seconds into the run. With `references`, each reading
    has the count of as many shots of |0>.
    """

    def __init__(
        self,
        amplitude,
        rng,
        *,
        frequency=1e6,
        phase=0.0,
        t2=20e-6,
        overhead=3e-6,
        photons=(0.03, 0.02),
        brightness=None,
        references=False,
    ):
        self.field = amplitude, frequency, phase
        self.rng, self.t2, self.overhead, self.photons = rng, t2, overhead, photons
        self.brightness, self.references = brightness or np.ones_like, references
        self.seconds = 0.0
        self.jobs = []

    def capabilities(self):
        light = ml.QubitNoise(photons=self.photons)
        return ml.Capabilities(qubits=1, calibration=ml.Calibration(qubits=[light]))

    def coherence_after(self, time, pulses):
        amplitude, frequency, phase = self.field
        turned = np.exp(-1j * phase_after(amplitude, time, pulses, frequency, phase))
        return turned * np.exp(-time / (self.t2 * pulses ** (2 / 3)))

    def chance_of_one(self, job):
        state = np.diag([1.0 + 0j, 0])
        for gate in job.circuit.gates:
            if gate.name == "sense":
                factor = self.coherence_after(job.time, round(job.knobs["pulses"]))
                state = state * [[1, factor], [np.conj(factor), 1]]
            else:
                state = gate.matrix() @ state @ gate.matrix().conj().T
        return float(np.clip(state[1, 1].real, 0, 1))

    def run(self, job):
        self.jobs.append(job)
        seconds = job.shots * (self.overhead + (job.time or 0) * job.circuit.uses)
        light = self.brightness(self.seconds + seconds * (np.arange(16) + 0.5) / 16).mean()
        self.seconds += seconds
        ones = self.rng.binomial(job.shots, self.chance_of_one(job))
        total = int(self.rng.poisson(light * np.dot(self.photons, [job.shots - ones, ones])))
        if not self.references:
            return ml.Photons(total)
        return ml.Photons(total, int(self.rng.poisson(light * self.photons[0] * job.shots)))

    def close(self):
        pass
