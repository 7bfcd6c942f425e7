"""Runs of an ensemble: twenty shots from a wide prior, and a clock's stability."""

import time
from functools import partial

import numpy as np
from benches import over_seeds
from ensembles import ensemble
from measure import problem, ratio, row

import metroloop as ml

_ATOMS, _SHOTS, _TRUTHS = 32, 20, 200
#: Clocks of each kind, and the seconds that each runs.
_CLOCKS, _SECONDS = 3, 150
#: The seconds that a clock gets to find its line, and the averaging times.
_LOCKING = 8
_TAUS = 1, 4, 16
#: The fixed waits among which a coherent state gets its best.
_WAITS = 0.2, 0.3, 0.5, 0.7, 1.0


def _twenty_shots(seed: int) -> list[float]:
    """The squared error, whether the 95% region holds the truth, and a decision's median ms."""
    keys = {"run.rounds": _SHOTS, "run.seed": seed, "device": ml.IdealDevice()}
    case = ensemble(_ATOMS, twists=[2, 2]).changed(keys)
    device, seconds = ml.open_device(case), []
    controller = ml.Controller(case, capabilities=device.capabilities())
    while not controller.finished:
        started = time.process_time()
        job = controller.suggest()
        seconds.append(time.process_time() - started)
        controller.ingest(job, device.run(job))
    result = controller.report()
    error = result.estimate[0] - device.truth[0]
    return [error**2, result.region.contains(device.truth), 1000 * np.median(seconds)]


def shots() -> None:
    squares, covered, milliseconds = over_seeds(_twenty_shots, _TRUTHS).T
    gain = -10 * np.log10(squares.mean() * _ATOMS * _SHOTS)
    spread = 10 / np.log(10) * squares.std() / squares.mean() / _TRUTHS**0.5
    row("20 shots: below 1 / (atoms × shots)", f"{gain:.1f} ± {spread:.1f} dB", "10 dB", gain >= 10)
    row("  coverage", f"{covered.mean():.1%}", "93 to 97%", 0.93 <= covered.mean() <= 0.97)
    usual = np.median(milliseconds)
    row("  a round's decision", f"{usual:.0f} ms", "50 ms", usual < 50)


def _allan_variances(changes: dict[str, object], seed: int) -> list[float]:
    """Of the corrected laser in Hz², at each of `_TAUS`. Between two jobs it keeps the correction
    that the second was played with."""
    keys = {"run.seed": seed, "run.duration": _SECONDS, "run.rounds": 10**6}
    case = problem("clock", keys | {"device.truth": [0.3], "prior.low": -10, "prior.high": 10})
    case = case.changed(changes)
    device, ends, errors = ml.open_device(case), [0.0], []
    controller = ml.Controller(case, capabilities=device.capabilities())
    while not controller.finished:
        job = controller.suggest()
        controller.ingest(job, device.run(job))
        ends.append(ends[-1] + job.time + case.strategy.overhead)
        errors.append(device.truth[0] + job.knobs["shift"])
    phase = np.r_[0, np.cumsum(np.diff(ends) * errors)]
    grid = np.arange(_LOCKING, ends[-1] - 2 * max(_TAUS), 0.25)
    steps = [np.interp(np.add.outer([0, tau, 2 * tau], grid), ends, phase) for tau in _TAUS]
    return [
        np.mean((a - 2 * b + c) ** 2) / (2 * tau**2)
        for (a, b, c), tau in zip(steps, _TAUS, strict=True)
    ]


def clock() -> None:
    def deviations(changes: dict[str, object]) -> np.ndarray:
        return np.sqrt(over_seeds(partial(_allan_variances, changes), _CLOCKS).mean(axis=0))

    ours = deviations({})
    # A short wait stays allowed, with which it finds its line; the long one is its working wait.
    coherent = {"strategy.twists": [0, 0], "strategy.per": "time"}
    plain = {wait: deviations(coherent | {"channel.time": [0.02, wait]}) for wait in _WAITS}
    for place, tau in enumerate(_TAUS):
        wait = min(plain, key=lambda each: plain[each][place])
        what = f"Allan deviation at {tau} s: coherent at {wait} s / twists"
        ratio(what, 1000 * plain[wait][place], 1000 * ours[place], unit="mHz")
