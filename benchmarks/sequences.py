"""The amplitude of an oscillating field from summed photons, in steady and in wandering light.

The spin is that of the tests, which is integrated in time and shares no code with the channel.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benches import FIRST_SEED, mean_and_error, over_seeds
from measure import problem, row
from scipy.signal import lfilter

import metroloop as ml

sys.path.append(str(Path(__file__).absolute().parent.parent / "tests"))
from spins import PERFECT_PULSES, Spin, phase_after

#: The brightness is an Ornstein-Uhlenbeck process of this size and this correlation time in
#: seconds, which is four of the longest jobs. It is drawn at steps of `_TICK` seconds.
WANDER = 0.05
MEMORY = 10.0
_TICK = 0.05
#: A run is lost if it ends this many of the bound's error bars from the truth.
LOST = 10
#: The fixed sequences are played for this many times the adaptive run's duration, so that their
#: error already falls as one over the root of the time.
_LONGER = 30


def starter(seed: int = 1) -> ml.Problem:
    exact = {f"imperfections.{key}": size for key, size in PERFECT_PULSES.items()}
    return problem("ac", {"run.seed": seed, "run.particles": 2000} | exact)


def _signal(run: ml.Problem, pulses: int) -> tuple[float, float, float]:
    """On resonance: a shot's seconds, the phase for each hertz, and the coherence that is left."""
    channel = run.channel
    time = pulses / (2 * channel.frequency)
    kept = np.exp(-time / (channel.t2 * pulses**channel.scaling))
    return time + run.strategy.overhead, phase_after(1.0, time, pulses, channel.frequency), kept


def bound(run: ml.Problem) -> float:
    """Cramér and Rao's variance in steady light, for the best train in the middle of a fringe."""
    bright, dark = run.device.photons
    noise = (bright + dark) / 2 + (bright - dark) ** 2 / 4
    trains = (_signal(run, int(pulses)) for pulses in run.knobs.keyed()["pulses"].values())
    best = max(
        ((bright - dark) / 2 * kept * slope) ** 2 / seconds for seconds, slope, kept in trains
    )
    return noise / (best * run.run.duration)


def wandering(rng: np.random.Generator, duration: float) -> Any:
    times = np.arange(0, duration + _TICK, _TICK)
    kept = np.exp(-_TICK / MEMORY)
    kicks = rng.standard_normal(len(times))
    kicks[1:] *= (1 - kept**2) ** 0.5
    return partial(np.interp, xp=times, fp=1 + WANDER * lfilter([1], [1, -kept], kicks))


def adaptive(seed: int, *, wanders: bool, references: bool = False) -> list[float]:
    """The true and the claimed squared error over the bound, and whether the region covers."""
    run = starter(seed)
    rng = np.random.default_rng([seed, 99])
    truth = float(run.prior.draw(1, rng)[0, 0])
    light = wandering(rng, run.run.duration) if wanders else None
    spin = Spin(truth, rng, brightness=light, references=references)
    with ml.Controller(run, capabilities=spin.capabilities()) as controller:
        while not controller.finished:
            job = controller.suggest()
            controller.ingest(job, spin.run(job))
        result = controller.report()
    squares = np.square([result.estimate[0] - truth, result.uncertainty[0]]) / bound(run)
    return [*squares, result.region.contains(truth)]


def fixed(run: ml.Problem, pulses: int, quadratures: int, count: int) -> float:
    """The mean variance of the exact posterior after XY8 of one length, in steady light. One
    quadrature has the middle of the range on its steepest slope, and two take turns."""
    (low,), (high,) = run.prior.bounds()
    seconds, slope, kept = _signal(run, pulses)
    bright, dark = run.device.photons
    shots = _LONGER * run.run.duration / seconds / quadratures

    def means(fields: np.ndarray) -> np.ndarray:
        angles = slope * (fields[:, None] - (low + high) / 2) + np.pi / 2 * np.arange(quadratures)
        return shots * (bright + dark + (bright - dark) * kept * np.sin(angles)) / 2

    rng = np.random.default_rng(FIRST_SEED)
    grid = np.linspace(low, high, 20_001)
    expected = means(grid)
    variances = []
    for counts in rng.poisson(means(rng.uniform(low, high, count))):
        logs = np.sum(counts * np.log(expected) - expected, axis=1)
        variances.append(np.cov(grid, aweights=np.exp(logs - logs.max()), ddof=0))
    return float(np.mean(variances))


def amplitude(count: int = 200) -> None:
    claimed = {}
    for name, most, light in (
        ("steady light", 1.3, {"wanders": False}),
        ("5% wander", 2.3, {"wanders": True}),
        ("5% wander, with references", 2.3, {"wanders": True, "references": True}),
    ):
        true, claimed[name], covers = over_seeds(partial(adaptive, **light), count).T
        row(f"{name}: squared error / bound", mean_and_error(true), f"{most}", true.mean() <= most)
        row("  claimed", mean_and_error(claimed[name]))
        row("  coverage", f"{covers.mean():.1%}", "93 to 97%", 0.93 <= covers.mean() <= 0.97)
        lost = int(np.sum(true > LOST**2))
        row("  runs lost", f"{lost} of {count}", "none", not lost)
    beside_fixed(claimed["steady light"].mean(), count)


def beside_fixed(over_bound: float, count: int) -> None:
    run = starter()
    fields = float(np.ptp(run.prior.bounds()))
    # One quadrature tells the fields of half a turn apart, and two those of a whole one.
    sequences = [
        (pulses, quadratures)
        for pulses in range(8, 65, 8)
        for quadratures in (1, 2)
        if _signal(run, pulses)[1] * fields <= np.pi * quadratures
    ]
    variance, pulses, quadratures = min((fixed(run, *each, count), *each) for each in sequences)
    factor = _LONGER * variance / (over_bound * bound(run))
    what = f"XY8-{pulses // 8} in {quadratures} quadrature(s), for the same error"
    row(what, f"{factor * run.run.duration:.0f} s / {run.run.duration:.0f} s = {factor:.1f}")
