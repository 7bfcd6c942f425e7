"""The lab's own knobs and pulses: a line, a dip in the light, an echo, and three calibrations."""

from functools import partial

import numpy as np
from benches import drive, mean_and_error, over_seeds, truth_of
from by_hand import VarianceRule
from few_rounds import SHOTS, automatic, report_losses, simulated
from measure import problem, row
from transmon import Adapter, Backend, Transmon

import metroloop as ml

#: Cramér and Rao's on the line's flank, for the starter's shots and readout errors.
LINE_BOUND = 2.86e7
#: In Hz: beyond the main lobe of a π pulse at a Rabi frequency of 1 MHz.
SIDE_LOBE = 1e6
#: Of the starters' readout, whose errors are 1% and 2%.
CONTRAST = 0.97
#: Frequencies that the stand-in chooses among: 25 or more to a line width.
SETTINGS = 1251
DRAWN = {"device.kind": "ideal", "device.truth": None}


def drawn(name: str, changes: dict | None = None) -> ml.Problem:
    return problem(name).changed(DRAWN | (changes or {}))


def line(runs: int = 200) -> None:
    found = over_seeds(partial(simulated, drawn("spectroscopy")), runs)
    report_losses("a line in 3 rounds / bound", found, LINE_BOUND, 1.5)
    astray = int(np.sum(found[:, 1] > SIDE_LOBE**2))
    row("  runs on a side lobe", str(astray), "0", not astray)


def dip(frequency, line, width, depth):
    return depth / (1 + (2 * (frequency - line) / width) ** 2)


class Spin:
    """Its line, width and depth are drawn from the priors. It remembers what it was asked."""

    def __init__(self, run: ml.Problem, seed: int) -> None:
        self.run_, self.rng, self.seen = run, np.random.default_rng([seed, 98]), []
        self.line, self.depth, self.width = run.model.joint.draw(1, self.rng)[0]
        self.bright, self.dark = run.device.photons

    def capabilities(self) -> ml.Capabilities:
        noise = ml.QubitNoise(photons=(self.bright, self.dark))
        return ml.Capabilities(qubits=1, calibration=ml.Calibration(qubits=(noise,)), exact=True)

    def light(self, shots, chance):
        return shots * (self.bright + (self.dark - self.bright) * chance)

    def photons(self, frequency: float, shots: int) -> int:
        flipped = self.rng.binomial(shots, dip(frequency, self.line, self.width, self.depth))
        self.seen.append((frequency, shots, self.rng.poisson(self.light(shots, flipped / shots))))
        return self.seen[-1][2]

    def run(self, job: ml.Job) -> ml.Photons:
        return ml.Photons(self.photons(job.knobs["frequency"], job.shots))

    def errors(self, estimate: float) -> list[float]:
        """Expected under the exact posterior, and seen; both over the Cramér-Rao bound."""
        low, high = self.run_.model.joint.bounds()
        near = estimate + self.width * np.linspace(-0.2, 0.2, 101)
        lines = np.sort(np.r_[np.linspace(low[0], high[0], 121), near])
        depths, widths = np.linspace(low[1], high[1], 12), np.geomspace(low[2], high[2], 24)
        logs = 0.0
        for frequency, shots, photons in self.seen:
            shape = dip(frequency, lines[:, None], widths, 1.0)
            mean = self.light(shots, shape[..., None] * depths)
            logs = logs + photons * np.log(mean) - mean
        weights = np.exp(logs - np.max(logs)).sum(axis=(1, 2)) * np.gradient(lines)
        squares = [
            np.average((lines - estimate) ** 2, weights=weights),
            (estimate - self.line) ** 2,
        ]
        return [square / self.bound() for square in squares]

    def bound(self) -> float:
        offsets = self.width * np.linspace(0, 1, 200)
        light = self.light(1, dip(offsets, 0, self.width, self.depth))
        shots = self.run_.run.duration / self.run_.strategy.overhead
        return 1 / (shots * np.max(np.gradient(light, offsets) ** 2 / light))


def our_dip(run: ml.Problem, seed: int) -> list[float]:
    result = drive(run, spin := Spin(run, seed), seed)
    return [*spin.errors(result.estimate[0]), result.region.contains([spin.line])]


def their_dip(run: ml.Problem, seed: int) -> list[float]:
    spin, rng, shots = Spin(run, seed), np.random.default_rng(seed), run.run.shots
    axis = run.knobs.keyed()["frequency"]
    settings = np.linspace(axis.low, axis.high, SETTINGS)[None]
    particles = run.model.joint.draw(run.run.particles, rng).T.copy()

    def signal(setting, parameters):
        return dip(setting[0], parameters[0], parameters[2], parameters[1])

    rule = VarianceRule(signal, settings, np.ones(SETTINGS), particles, rng)
    for _ in range(round(run.run.duration / run.strategy.overhead / shots)):
        photons = spin.photons(settings[0, index := rule.choose()], shots)

        def likelihood(chances, photons=photons):
            mean = spin.light(shots, chances.clip(0, 1))
            logs = photons * np.log(mean) - mean
            return np.exp(logs - logs.max())

        rule.update(index, likelihood)
    return spin.errors(rule.estimate[0])


def odmr(runs: int = 200) -> None:
    run = problem("odmr")
    for who, play in (("metroloop", our_dip), ("stand-in", their_dip)):
        found = over_seeds(partial(play, run), runs)
        figure = f"{mean_and_error(found[:, 0])}, seen {mean_and_error(found[:, 1])}"
        row(f"odmr, {who}: expected error / bound", figure)
        row("  medians", "{:.2f}, seen {:.2f}".format(*np.median(found[:, :2], axis=0)))
        if found.shape[1] > 2:
            row("  the 95% region holds", f"{found[:, 2].mean():.1%}")


ECHO_SHOTS = 11_000


def their_echo(seed: int) -> list[float]:
    from qiskit_experiments.library import T2Hahn

    qubit = Transmon(seed)
    experiment = T2Hahn([0], np.linspace(0, 250e-6, 11), backend=Backend(qubit))
    experiment.analysis.set_options(plot=False)
    data = experiment.run(shots=ECHO_SHOTS // 11, backend_run=True).block_for_results()
    found = data.analysis_results("T2", dataframe=True).iloc[0].value
    return [found.std_dev / qubit.t2, found.nominal_value / qubit.t2 - 1]


def our_echo(run: ml.Problem, seed: int) -> list[float]:
    qubit = Transmon(seed)
    result = drive(run, Adapter(qubit, refocuses=True), seed)
    holds = result.region.contains([qubit.t2])
    return [result.uncertainty[0] / qubit.t2, result.estimate[0] / qubit.t2 - 1, holds]


def echo(runs: int = 200) -> None:
    theirs = 100 * over_seeds(their_echo, runs // 4)
    ours = 100 * over_seeds(partial(our_echo, problem("echo", automatic(1, ECHO_SHOTS))), runs)
    for who, found in (("T2Hahn", theirs), ("ours in 1", ours)):
        median, true = np.nanmedian(found[:, 0]), np.sqrt(np.mean(found[:, 1] ** 2))
        row(f"echo, {who}", f"{median:.2f}% (true {true:.2f}%)")
    row("  the 95% region holds", f"{ours[:, 2].mean():.1f}%")


def amplitude_bound(run: ml.Problem, rabi: float) -> float:
    """At the best mix of amplitudes, with both readout errors unknown."""
    angles = np.pi * run.channel.times[0] * np.linspace(0, 1, 400)
    excited = np.sin(angles * rabi) ** 2
    chance = 0.01 + CONTRAST * excited
    slopes = np.array([CONTRAST * angles * np.sin(2 * angles * rabi) * rabi, 1 - excited, -excited])
    slopes, shares = slopes / np.sqrt(chance * (1 - chance)), np.full(len(angles), 1 / len(angles))
    for _ in range(500):
        direction = np.linalg.solve((slopes * shares) @ slopes.T + 1e-9 * np.eye(3), [1, 0, 0])
        shares = shares * np.abs(direction @ slopes)
        shares /= shares.sum()
    return direction[0] * rabi**2 / SHOTS


def relative_to_amplitude_bound(run: ml.Problem, seed: int) -> list[float]:
    truth = truth_of(run, seed)
    claimed, true, *rest = simulated(run.changed({"device.truth": truth}), seed)
    bound = amplitude_bound(run, truth[0])
    return [claimed / bound, true / bound, *rest]


def calibrations(runs: int = 200) -> None:
    """A conditional phase is the difference of two phases, each of which gets half the shots."""
    run = drawn("amplitude", {"device.readout_error": [0.01, 0.02]})
    found = over_seeds(partial(relative_to_amplitude_bound, run), runs)
    report_losses("amplitude in 3 rounds / bound", found, 1, 1.5)
    t2, repeats = 60e-6, 32
    for name, slope in (("zz", 2 * np.pi * t2 / np.e), ("cz", repeats)):
        found = over_seeds(partial(simulated, drawn(name)), runs)
        report_losses(
            f"{name} in 3 rounds / bound", found, 4 / SHOTS / (CONTRAST * slope) ** 2, 1.5
        )
