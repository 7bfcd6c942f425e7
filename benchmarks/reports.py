"""Writing a report, beside the run that it describes, at a usual size and at ten times that."""

import time
from collections.abc import Callable

import numpy as np
from measure import problem, ratio

import metroloop as ml

_TARGETS = (20, 200)
_ROWS = (1000, 10_000)


def _chip(targets: int, folder: str) -> None:
    chip = problem("chip", {"device.kind": "ideal", "device.qubits": targets})
    device = ml.open_device(chip)
    with ml.Controller(chip, capabilities=device.capabilities(), out=folder) as controller:
        while not controller.finished:
            for job in controller.suggest_batch():
                controller.ingest(job, device.run(job))
        controller.report()


def _scan(rows: int, folder: str) -> None:
    micros = np.linspace(0, 15.6, rows)
    chances = (1 + np.exp(-micros / 15) * np.cos(2 * np.pi * 0.412 * micros)) / 2
    ones = np.random.default_rng(rows).binomial(200, 0.02 + 0.95 * chances)
    ml.analyse(problem("scan"), {"time_us": micros, "shots": 200, "ones": ones}, out=folder)


def _seconds(make: Callable[[int, str], None], size: int) -> tuple[float, float]:
    """Processor time for the report, and for the run."""
    folder = f"report{make.__name__}-{size}"
    started = time.process_time()
    make(size, folder)
    made = time.process_time()
    ml.report(folder)
    return time.process_time() - made, made - started


def reports() -> None:
    for make, sizes, things in ((_chip, _TARGETS, "targets"), (_scan, _ROWS, "rows")):
        _seconds(make, sizes[0] // 10)  # Loads the kernels and the fonts.
        usual, large = (_seconds(make, size) for size in sizes)
        for size, seconds in zip(sizes, (usual, large), strict=True):
            ratio(f"the report / the run, {size} {things}", *seconds, most=1, unit="s")
        ratio(f"the report of ten times the {things}", large[0], usual[0], most=10, unit="s")
