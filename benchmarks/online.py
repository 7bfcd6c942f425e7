"""The time and the quality of the controller's decisions."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zmq
from measure import command, median_ms, problem, row
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

import metroloop as ml
from metroloop.backends import wire
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers import seesaw
from metroloop.compiler.testers.bound import prove_bound
from metroloop.compiler.testers.objective import Objective, objective_for
from metroloop.controller.journal import Journal

NOISY = {"device.readout_error": [0.02, 0.08], "device.two_qubit_error": 0.01}
ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.REP)
socket.connect(sys.argv[1])
while True:
    socket.send(socket.recv())
"""


def posteriors(seed: int, rounds: set[int]) -> Iterator[tuple[Objective, ml.Tester]]:
    """The objectives of these rounds of a real run, with the tester that the run used."""
    run = problem("noisy-su2", {"run.seed": seed, "device.kind": "ideal"}).changed(
        {"device.truth": None}
    )
    controller, device = ml.Controller(run), ml.open_device(run)
    for number in range(1, max(rounds) + 1):
        job = controller.suggest()
        if number in rounds and job.tester:
            yield objective_for(controller._session.ledger.belief, 1, None), job.tester
        controller.ingest(job, device.run(job))


def seesaw_ms(tolerance: float) -> float:
    """The median over a run's posteriors, with 27 outcomes, built once and warm-started."""
    solver, rng, times = seesaw.Seesaw(problem("su2").slots, 27), np.random.default_rng(0), []
    for objective, _ in posteriors(1, {1, 2, 3, 5, 10, 20, 50, 100, 200, 400}):
        with one_thread():
            started = time.perf_counter()
            solver.search(objective, rng, tolerance=tolerance)
            times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times[1:])  # The first one builds the problem.


def floor_ms() -> tuple[float, float]:
    """A socket's round trip to another process, and a round's journal write, between pauses."""
    noisy = problem("noisy-su2")
    first, journal = ml.Controller(noisy).suggest(), Journal.create(Path("floor"), noisy, "floor")
    message, trips, writes = wire.encode(first.to_data()), [], []

    def trip() -> None:
        socket.send(message)
        socket.recv()

    def write() -> None:
        journal.add_answer(replace(first, id=len(writes)), {0: 1}, 1.0, [0.1, 0.2, 0.3], None)
        journal.add_job(replace(first, id=len(writes) + 1), message)
        journal.commit()

    with zmq.Context() as context, context.socket(zmq.REQ) as socket, closing(journal):
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with subprocess.Popen([sys.executable, "-c", ECHO, f"tcp://127.0.0.1:{port}"]) as echo:
            for _ in range(100):
                time.sleep(0.002)
                trips.append(median_ms(trip, 1))
                writes.append(median_ms(write, 1))
            echo.kill()
    return statistics.median(trips), statistics.median(writes)


def run(changes: dict[str, Any], *flags: str) -> tuple[float, float]:
    latency = command("run", "noisy-su2", changes, *flags)["decision_ms"]
    return latency["median"], latency["p99"]


def peak_mb(particles: int) -> float:
    run = problem("noisy-su2", {"run.particles": particles, "device.kind": "ideal"})
    tracemalloc.start()
    controller, device = ml.Controller(run), ml.open_device(run)
    for _ in range(20):
        job = controller.suggest()
        controller.ingest(job, device.run(job))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def decisions() -> None:
    bell, aer = QuantumCircuit(2), AerSimulator()
    bell.h(0)
    bell.cx(0, 1)
    bell.measure_all()
    shot = median_ms(lambda: aer.run(bell, shots=1).result(), 500)
    median, p99 = run({"run.rounds": 1000})
    for what, tolerance in (("seesaw", 1e-6), ("seesaw stopped early, at 1e-4", 1e-4)):
        baseline = seesaw_ms(tolerance)
        figure = f"{median} ms / {baseline:.0f} ms = 1/{baseline / median:.0f}"
        row(f"decision / {what}", figure, "1/1000", baseline >= 1000 * median)
    row("p99 / median", f"{p99} ms / {median} ms = {p99 / median:.1f}", "5", p99 <= 5 * median)
    row(
        "decision / bare Aer shot",
        f"{median} ms / {shot:.2f} ms = {median / shot:.1f}",
        "1",
        median <= shot,
    )
    noisy, _ = run({"run.rounds": 1000} | NOISY)
    row(
        "calibrated / noiseless",
        f"{noisy} ms / {median} ms = {noisy / median:.1f}",
        "3",
        noisy <= 3 * median,
    )

    ml.compile(problem("noisy-su2"), out="plan", rounds=5)
    runs = [run({"run.rounds": 5, "run.seed": seed}, "--plan", "plan")[0] for seed in range(7)]
    planned, (trip, write) = statistics.median(runs), floor_ms()
    figure = f"{planned} ms / ({trip:.2f} + {write:.2f} ms) = {planned / (trip + write):.1f}"
    row("plan round / (round trip + journal write)", figure, "2", planned <= 2 * (trip + write))

    for kind in ("parallel", "sequential"):
        two, worst = run({"run.rounds": 100, "strategy.copies": 2, "strategy.kind": kind})
        row(f"two {kind} copies", f"{two} ms (p99 {worst} ms)", "100 ms", two < 100)
    many, _ = run({"run.rounds": 300, "run.particles": 80_000})
    row(
        "80,000 / 8000 particles: time",
        f"{many} ms / {median} ms = {many / median:.1f}",
        "10",
        many <= 10 * median,
    )
    small, large = peak_mb(8000), peak_mb(80_000)
    row(
        "80,000 / 8000 particles: allocated memory",
        f"{large:.0f} MB / {small:.1f} MB = {large / small:.1f}",
        "10",
        large <= 10 * small,
    )

    for backend in ("fake_manila", "fake_nairobi"):
        fake = {"device.kind": "qiskit", "device.backend": backend, "run.rounds": 40}
        adapter: Any = ml.open_device(on_fake := problem("su2", fake))
        job = ml.Controller(on_fake, capabilities=adapter.capabilities()).suggest()
        circuit = adapter.to_qiskit(job)
        alone = median_ms(lambda a=adapter, c=circuit: a.backend.run(c, shots=1).result(), 15)  # type: ignore[misc]
        filling = median_ms(lambda a=adapter, j=job: a.to_qiskit(j), 15)  # type: ignore[misc]
        added = command("run", "su2", fake)["decision_ms"]["median"] + filling
        row(
            f"added / simulation on {backend}",
            f"{added:.1f} ms / {alone:.0f} ms = {added / alone:.2f}",
            "1",
            added < alone,
        )


def quality() -> None:
    shares = []
    for seed in range(10):
        rounds = {
            1 + seed % 2,
            *np.geomspace(3, 500, 19).round().astype(int) + np.arange(19) + seed,
        }
        for objective, tester in posteriors(seed, rounds):
            with one_thread():
                gain = objective.gain(tester)
                shares.append(gain / prove_bound(objective, tester.slots, gain).gain)
    median, worst = statistics.median(shares), min(shares)
    row(
        f"online gain / bound, {len(shares)} posteriors: median",
        f"{median:.2%}",
        "99.5%",
        median >= 0.995,
    )
    row("the same: worst", f"{worst:.2%}", "98%", worst >= 0.98)
