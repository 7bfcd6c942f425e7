"""An adapter that holds its qubit on resonance. Put your instrument in the simulation's place."""

import numpy as np

import metroloop


class LockedQubit:
    def __init__(self, detuning, t2, seed):
        self.truth, self.t2, self.rng = [detuning], t2, np.random.default_rng(seed)

    def capabilities(self):
        return metroloop.Capabilities(name="locked qubit", qubits=1)

    def run(self, job):
        # Move the drive, here in the synthesiser's steps of 10 Hz, and say how far it was moved.
        shift = -10 * round(job.estimate[0] / 10)
        self.realised_knobs = {"shift": shift}

        # The simulation: a round takes 40 ms, the qubit wanders, and now and then it jumps.
        # On an instrument, set measured_at to time.time(), or leave it to the controller's clock.
        self.measured_at = 0.04 * job.round
        step = self.rng.normal(0, 100) + (20e3 if job.round == 100 else 0)
        self.truth = [self.truth[0] + step]
        state = np.diag([1.0 + 0j, 0])
        for gate in job.circuit.gates:
            kraus = self.wait(job.time, shift) if gate.name == "sense" else gate.kraus()
            state = sum(each @ state @ each.conj().T for each in kraus)
        ones = int(self.rng.binomial(job.shots, np.clip(state[1, 1].real, 0, 1)))
        return {0: job.shots - ones, 1: ones}

    def wait(self, time, shift):
        return metroloop.Ramsey(time=time, t2=self.t2, shift=shift).kraus(self.truth)

    def close(self):
        """Put the instrument in a safe state."""
