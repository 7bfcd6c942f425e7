"""What a decision is compared with: the seesaw, an Aer shot, a socket and a synced write."""

import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import zmq
from measure import median_ms, problem
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from quality import posteriors

import metroloop as ml
from metroloop.backends.wire import messages
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.controller.record.journal import Journal

ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.REP)
socket.connect(sys.argv[1])
while True:
    socket.send(socket.recv())
"""


def aer_shot_ms() -> float:
    """One shot of a Bell pair that is already built."""
    bell, aer = QuantumCircuit(2), AerSimulator()
    bell.h(0)
    bell.cx(0, 1)
    bell.measure_all()
    return median_ms(lambda: aer.run(bell, shots=1).result(), 1000)


def seesaw_ms(tolerance: float) -> float:
    """The median over a run's posteriors, with 27 outcomes, built once and warm-started."""
    solver, rng, times = Seesaw(problem("su2").slots, 27), np.random.default_rng(0), []
    for objective, _ in posteriors(1, {1, 2, 3, 5, 10, 30, 100, 400}):
        with one_thread():
            started = time.perf_counter()
            solver.search(objective, rng, tolerance=tolerance)
            times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times[1:])  # The first one builds the problem.


def floor_ms() -> tuple[float, float]:
    """A socket's round trip to another process, and a round's journal write, between pauses."""
    noisy = problem("noisy-su2")
    first, folder = ml.Controller(noisy).suggest(), Path(tempfile.mkdtemp(dir="."))
    journal = Journal.create(folder, noisy, "floor")
    message, trips, writes = messages.encode(first.to_data()), [], []
    reading, truth = first.read({0: 1}), [0.1, 0.2, 0.3]

    def trip() -> None:
        socket.send(message)
        socket.recv()

    def write() -> None:
        journal.add_answer(replace(first, id=len(writes)), reading, 1.0, truth, None, None)
        journal.add_job(replace(first, id=len(writes) + 1), message, len(writes) + 1)
        journal.commit()

    with zmq.Context() as context, context.socket(zmq.REQ) as socket, closing(journal):
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with subprocess.Popen([sys.executable, "-c", ECHO, f"tcp://127.0.0.1:{port}"]) as echo:
            try:
                for _ in range(100):
                    time.sleep(0.002)
                    trips.append(median_ms(trip, 1))
                    writes.append(median_ms(write, 1))
            finally:
                echo.kill()
    return statistics.median(trips), statistics.median(writes)
