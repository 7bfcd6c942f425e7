"""The time that the controller's decisions take."""

import statistics
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from baselines import aer_shot_ms, floor_ms, seesaw_ms
from measure import command, median_ms, problem, ratio, row

import metroloop as ml

LONG = {"run.rounds": 1000}
NOISY = {"device.readout_error": [0.02, 0.08], "device.two_qubit_error": 0.01}


def latency(changes: dict[str, Any], *flags: str, seeds: int = 1) -> tuple[float, float]:
    """The median and the p99 of a run on noisy SU(2), each as its median over the seeds."""
    runs = [
        command("run", "noisy-su2", changes | {"run.seed": seed}, *flags)["decision_ms"]
        for seed in range(1, seeds + 1)
    ]
    median, p99 = (statistics.median(run[key] for run in runs) for key in ("median", "p99"))
    return median, p99


class Stopwatch:
    """An Aer device that times its own waits, from the end of one job to the start of the next."""

    def __init__(self) -> None:
        self.device, self.times = ml.open_device(problem("noisy-su2")), list[float]()
        self.capabilities, self.close = self.device.capabilities, self.device.close

    def run(self, job: ml.Job) -> Any:
        self.times.append(1000 * time.perf_counter())
        outcomes = self.device.run(job)
        self.times.append(1000 * time.perf_counter())
        return outcomes


def device_side() -> None:
    """A check on the controller's own clock. The wait also has the socket and the decoding."""
    watch, address = Stopwatch(), f"ipc://{Path('socket').absolute()}"
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(latency, LONG, "--listen", address)
        ml.serve_device(watch, connect=address, timeout=60)
    spans = [end - start for start, end in zip(watch.times, watch.times[1:], strict=False)]
    busy, waited = statistics.median(spans[::2]), statistics.median(spans[1::2])
    ratio("wait seen by the device / decision", waited, running.result()[0])
    ratio("decision / the device's whole job", running.result()[0], busy)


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


def on_fake_backend(backend: str) -> None:
    fake = {"device.kind": "qiskit", "device.backend": backend, "run.rounds": 40}
    adapter: Any = ml.open_device(on_fake := problem("su2", fake))
    job = ml.Controller(on_fake, capabilities=adapter.capabilities()).suggest()
    circuit = adapter.to_qiskit(job)
    alone = median_ms(lambda: adapter.backend.run(circuit, shots=1).result(), 15)
    filling = median_ms(partial(adapter.to_qiskit, job), 15)
    added = command("run", "su2", fake)["decision_ms"]["median"] + filling
    ratio(f"added / simulation on {backend}", added, alone, most=1)


def decisions() -> None:
    latency({"run.rounds": 5})  # Compiles the kernels.
    median, p99 = latency(LONG, seeds=5)
    ratio("p99 / median decision", p99, median, most=5)
    ratio("the same in 300 rounds", *reversed(latency({"run.rounds": 300}, seeds=5)))
    ratio("decision / bare Aer shot", median, aer_shot_ms(), most=1)
    ratio("calibrated / noiseless", latency(LONG | NOISY, seeds=3)[0], median, most=3)
    many, _ = latency(LONG | {"run.particles": 80_000})
    ratio("80,000 / 8000 particles: time", many, median, most=10)
    peak_mb(100)  # Loads what is loaded once.
    ratio("80,000 / 8000 particles: allocated", peak_mb(80_000), peak_mb(8000), most=10, unit="MB")
    device_side()

    ml.compile(problem("noisy-su2"), out="plan", rounds=5)
    planned, _ = latency({"run.rounds": 5}, "--plan", "plan", seeds=7)
    floor = sum(floor_ms())
    ratio("decision / (round trip + journal write)", median, floor)
    ratio("plan round / the same", planned, floor, most=2)
    for kind in ("parallel", "sequential"):
        two, worst = latency({"run.rounds": 200, "strategy.copies": 2, "strategy.kind": kind})
        row(f"two {kind} copies", f"{two} ms (p99 {worst} ms)", "under 100 ms", two < 100)
    for backend in ("fake_manila", "fake_nairobi"):
        on_fake_backend(backend)
    for what, tolerance in (("seesaw stopped early, at 1e-4", 1e-4), ("seesaw", 1e-6)):
        ratio(f"{what} / decision", seesaw_ms(tolerance), median, least=1000)
