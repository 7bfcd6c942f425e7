"""A lab's adapter. Replace the simulation in `run` by calls to the instrument."""

from qiskit.primitives import StatevectorSampler

import metroloop


class Bench:
    def __init__(self, phase):
        """Keys of the [device] section arrive as arguments."""
        self.phase = phase

    def capabilities(self):
        return metroloop.Capabilities(name="bench", qubits=2)

    def run(self, job):
        def sense(circuit, probe):
            circuit.rz(self.phase * job.time, probe)

        circuit = job.circuit.to_qiskit(sense)
        result = StatevectorSampler(seed=job.id).run([circuit], shots=job.shots).result()
        return result[0].data.c.get_counts()

    def close(self):
        """Put the instrument in a safe state."""
