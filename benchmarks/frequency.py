"""A frequency in a fixed duration, beside a stand-in for optbayesexpt."""

from functools import partial
from pathlib import Path

import numpy as np
from benches import FIRST_SEED, T2, drive, mean_and_error, over_seeds, ramsey, truth_of
from by_hand import VarianceRule
from measure import RoundClock, median_ratio, problem, row

import metroloop as ml

BUDGET = {"run.duration": 0.02, "strategy.overhead": 20e-6}
UNKNOWN_T2 = {"nuisance.t2": {"kind": "log_uniform", "low": 20e-6, "high": 500e-6}}
NV = Path(__file__).parent.parent / "examples" / "nv.toml"
#: The stand-in may also choose among this many phases of the last pulse.
PHASES = 8
#: Cells of the exact posterior: an eighth of the error bar wide.
CELLS = 20_001
#: An odd number, and enough that a few busy spells of the machine do not move the median.
_TIMED_RUNS = 25


def bound(run: ml.Problem) -> float:
    """Cramér and Rao's, at the best of the waits and in the middle of a fringe."""
    times, light = np.array(run.channel.times), run.device.photons
    slopes = np.pi * times * np.exp(-times / run.channel.t2)
    noise = 0.25 + (np.mean(light) / np.diff(light)[0] ** 2 if light else 0)
    return 1 / (run.run.duration * np.max(slopes**2 / noise / (times + run.strategy.overhead)))


def chance(t2: float, settings: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    (wait, phase), t2 = settings, abs(parameters[1]) if len(parameters) > 1 else t2
    return (1 - np.exp(-wait / t2) * np.cos(2 * np.pi * parameters[0] * wait + phase)) / 2


class Exact:
    """The posterior on a fine grid, for the error that an estimate has in expectation."""

    def __init__(self, run: ml.Problem) -> None:
        self.grid, self.logs = np.linspace(*np.ravel(run.prior.bounds()), CELLS), np.zeros(CELLS)
        self.run = run

    def likelihood(self, chances: np.ndarray, reading: int) -> np.ndarray:
        """Its logarithm, for a single shot's bit or for a sum of photons."""
        if not (light := self.run.device.photons):
            return np.log(np.maximum(chances if reading else 1 - chances, 1e-300))
        mean = self.run.run.shots * (light[0] + (light[1] - light[0]) * chances)
        return reading * np.log(mean) - mean

    def errors(self, estimate: float, truth: float) -> list[float]:
        weights = np.exp(self.logs - self.logs.max())
        return [np.average((self.grid - estimate) ** 2, weights=weights), (estimate - truth) ** 2]


def ours(run: ml.Problem, seed: int) -> list[float]:
    truth, exact, t2 = truth_of(run, seed), Exact(run), run.channel.t2

    def watch(job: ml.Job, outcomes) -> None:
        top, side, bottom = (ramsey([n / 4 / job.time], 0, t2=t2).chance(job) for n in range(3))
        angles, middle = 2 * np.pi * exact.grid * job.time, (top + bottom) / 2
        chances = middle + (top - middle) * np.cos(angles) + (side - middle) * np.sin(angles)
        if job.shots == run.run.shots:  # A last, smaller job is left out, which is no advantage.
            exact.logs += exact.likelihood(chances, outcomes.total if light else outcomes[1])

    light = run.device.photons
    result = drive(run, ramsey(truth, seed, t2=t2, photons=light), seed, watch)
    return [*exact.errors(result.estimate[0], truth[0]), result.region.contains(truth)]


def theirs(run: ml.Problem, seed: int, clock: RoundClock | None = None) -> list[float]:
    """With a `clock`, only the processor's milliseconds for a round."""
    rng, exact, signal = np.random.default_rng(seed), Exact(run), partial(chance, run.channel.t2)
    phases = np.pi * np.arange(PHASES) / PHASES
    settings = np.array(np.meshgrid(run.channel.times, phases)).reshape(2, -1)
    prices = run.run.shots * (settings[0] + run.strategy.overhead)
    particles = run.model.joint.draw(run.run.particles, rng).T.copy()
    rule, truth = VarianceRule(signal, settings, prices, particles, rng), truth_of(run, seed)
    left = run.run.duration
    if clock:
        clock.start()
    while (left := left - prices[index := rule.choose()]) >= 0:
        reading = rng.binomial(run.run.shots, signal(settings[:, index], truth))
        if light := run.device.photons:
            reading = rng.poisson(np.dot(light, [run.run.shots - reading, reading]))

        def likelihood(chances: np.ndarray, reading: int = reading) -> np.ndarray:
            if not light:
                return chances if reading else 1 - chances
            logs = exact.likelihood(chances, reading)
            return np.exp(logs - logs.max())

        if clock:
            clock.lap()
        else:
            exact.logs += exact.likelihood(signal(settings[:, index], exact.grid[None]), reading)
        rule.update(index, likelihood)
    return [clock.milliseconds()] if clock else exact.errors(rule.estimate[0], truth[0])


def errors(runs: int = 200) -> None:
    for name, run in (("ramsey", problem("ramsey", BUDGET)), ("NV", ml.load_problem(NV))):
        found = over_seeds(partial(ours, run), runs)
        mine, other = found[:, :2] / bound(run), over_seeds(partial(theirs, run), runs) / bound(run)
        row(f"{name}: the Cramér-Rao bound, Hz²", f"{bound(run):.3g}")
        for who, (expected, seen) in (("metroloop", mine.T), ("stand-in", other.T)):
            figure = f"{mean_and_error(expected)}, seen {mean_and_error(seen)}"
            row(f"  {who}: expected error / bound", figure)
        row("  our 95% region holds", f"{found[:, 2].mean():.1%}")


def our_ms(run: ml.Problem, seed: int, clock: RoundClock) -> float:
    """The readings come from a first pass, so that ours and the stand-in's qubit cost alike."""
    device, readings = ramsey(truth_of(run, seed), seed, t2=T2), []
    drive(run, device, seed, lambda _, outcomes: readings.append(outcomes))
    controller = ml.Controller(run.changed({"run.seed": seed}), capabilities=device.capabilities())
    clock.start()
    while not controller.finished:
        job = controller.suggest()
        controller.ingest(job, readings[clock.lap()])
    return clock.milliseconds()


def processor() -> None:
    run = problem("ramsey", BUDGET)
    driver = partial(ramsey([0.0], 0).run, ml.Controller(run).suggest())
    for pace, clock in (("back to back", RoundClock()), ("between jobs", RoundClock(driver))):
        for name, keys in (("T2 known", {}), ("T2 unknown", UNKNOWN_T2)):
            for seconds in (0.02, 0.2):
                run = problem("ramsey", BUDGET | keys | {"run.duration": seconds})
                # In turns, so that a busy spell of the machine meets both.
                pairs = [
                    [our_ms(run, seed, clock), *theirs(run, seed, clock)]
                    for seed in range(FIRST_SEED, FIRST_SEED + _TIMED_RUNS)
                ]
                what = f"{name}, {1000 * seconds:g} ms, {pace}: ours / stand-in"
                median_ratio(what, pairs, most=1)
