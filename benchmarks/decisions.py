"""The time that the controller's decisions take."""

import statistics
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from baselines import aer_shot_ms, floor_ms, seesaw_ms
from measure import command, median_ms, median_ratio, problem, ratio, row

import metroloop as ml

LONG = {"run.rounds": 1000}
NOISY = {"device.readout_error": [0.02, 0.08], "device.two_qubit_error": 0.01}
_TRIALS = 5
#: Each row's words, its figure and baseline among a trial's, and its aim.
_RATIOS: list[tuple[str, str, str, dict[str, float]]] = [
    ("seesaw stopped early, at 1e-4 / decision", "seesaw", "decision", {"least": 1000}),
    ("p99 / median decision", "p99", "decision", {"most": 5}),
    ("the same in 300 rounds", "short p99", "short", {}),
    ("decision / bare Aer shot", "decision", "shot", {"most": 1}),
    ("decision / (round trip + journal write)", "decision", "floor", {}),
    ("plan round / the same", "plan", "floor", {"most": 2}),
    ("calibrated / noiseless", "calibrated", "decision", {"most": 3}),
    ("80,000 / 8000 particles: time", "many", "decision", {"most": 10}),
]


def latency(changes: dict[str, Any], *flags: str) -> tuple[float, float]:
    """The median and the p99 of a run on noisy SU(2)."""
    found = command("run", "noisy-su2", changes, *flags)["decision_ms"]
    return found["median"], found["p99"]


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


def _trial(seed: int) -> dict[str, float]:
    """A run and its baselines within a minute, since a shared machine's speed comes and goes."""
    run = LONG | {"run.seed": seed}
    found = {"seesaw": seesaw_ms(1e-4)}
    found["decision"], found["p99"] = latency(run)
    found["short"], found["short p99"] = latency(run | {"run.rounds": 300})
    found["floor"], found["shot"] = sum(floor_ms()), aer_shot_ms()
    found["plan"] = latency({"run.rounds": 5, "run.seed": seed}, "--plan", "plan")[0]
    found["calibrated"] = latency(run | NOISY)[0]
    found["many"] = latency(run | {"run.particles": 80_000})[0]
    return found


def decisions() -> None:
    ml.compile(problem("noisy-su2"), out="plan", rounds=5)
    latency({"run.rounds": 5})  # Compiles the kernels.
    trials = [_trial(seed) for seed in range(1, 1 + _TRIALS)]
    for what, top, bottom, aim in _RATIOS:
        median_ratio(what, [(trial[top], trial[bottom]) for trial in trials], **aim)
    medians = [trial["decision"] for trial in trials]
    row("the trials' median decisions", f"{min(medians)} to {max(medians)} ms")
    ratio("seesaw at its default, 1e-6 / decision", seesaw_ms(1e-6), latency(LONG)[0], least=1000)
    peak_mb(100)  # Loads what is loaded once.
    ratio("80,000 / 8000 particles: allocated", peak_mb(80_000), peak_mb(8000), most=10, unit="MB")
    device_side()
    for kind in ("parallel", "sequential"):
        two, worst = latency({"run.rounds": 200, "strategy.copies": 2, "strategy.kind": kind})
        row(f"two {kind} copies", f"{two} ms (p99 {worst} ms)", "under 100 ms", two < 100)
    for backend in ("fake_manila", "fake_nairobi"):
        on_fake_backend(backend)
