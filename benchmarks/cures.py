"""What is said of faults that the warnings and the cures were not tuned on, and what each of their
mechanisms buys. Each run is measured once, and then judged with and without each mechanism.
"""

import math
import time
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from benches import FIRST_SEED, T2, Qubit, gate, ramsey, truth_of, turn
from measure import problem, row

import metroloop as ml
from metroloop.controller.rounds.cures import live, recorded, replay, sweep
from metroloop.controller.rounds.cures.replay import Replay
from metroloop.controller.rounds.cures.search import Trial
from metroloop.controller.rounds.cures.sweep import SweepFit
from metroloop.files.reading import parse_settings

CURES = "metroloop.controller.rounds.cures."
EXACT = {"run.particles": 1500}
SINGLE = EXACT | {"run.rounds": 50, "run.shots": 60}
BATCHES = EXACT | {"run.rounds": 3, "run.circuits": 20, "run.shots": "auto"}
BATCHES |= {"run.total_shots": 6000, "prior.low": 40e3, "prior.high": 120e3}
BROAD_LINE = EXACT | {"channel.rabi": 3e6, "channel.time": 0.15e-6, "run.circuits": 60}


def late_edge(truth, seed, extra=0.35e-6):
    """The qubit precesses for longer than the wait, so short and long waits disagree about θ."""

    def slot(job):
        kept = np.exp(-job.time / T2)
        return [turn((0, 0, 1), 2 * np.pi * truth[0] * (job.time + extra), [kept, kept, 1])]

    return Qubit(slot, seed)


def gaussian_decay(truth, seed):
    def slot(job):
        kept = np.exp(-((job.time / (0.8 * T2)) ** 2))
        return [turn((0, 0, 1), 2 * np.pi * truth[0] * job.time, [kept, kept, 1])]

    return Qubit(slot, seed)


def swinging(truth, seed, size=1500.0):
    """θ swings out and back, and ends at the truth."""

    def slot(job):
        now, kept = truth[0] + size * np.sin(np.pi * job.round / 50), np.exp(-job.time / T2)
        return [turn((0, 0, 1), 2 * np.pi * now * job.time, [kept, kept, 1])]

    return Qubit(slot, seed)


class SecondLine(Qubit):
    """Beside the line, which is driven 30% harder than stated, a weaker one lies 31 MHz lower."""

    def __init__(self, truth, seed):
        super().__init__(lambda job: [], seed, (0.01, 0.02), (0.01, 0.02))
        self.lines = {truth[0]: 3.9e6, truth[0] - 31e6: 2.2e6}

    def chance(self, job):
        excited = 0.0
        for line, rabi in self.lines.items():
            rate = np.hypot(job.knobs["frequency"] - line, rabi)
            excited += (rabi / rate * np.sin(np.pi * rate * job.time)) ** 2
        return 0.01 + 0.97 * min(excited, 1.0)


#: Each with its starter, its changes, its qubit, and the key that mends it, if one does.
WORLDS = {
    "sound": ("ramsey", SINGLE, ramsey, None),
    "T2 0.7 of the stated": ("ramsey", SINGLE, partial(ramsey, t2=0.7 * T2), "t2"),
    "T2 a fifth, in batches": ("ramsey", BATCHES, partial(ramsey, t2=T2 / 5), "t2"),
    "a Gaussian decay": ("ramsey", SINGLE, gaussian_decay, "stretch"),
    "readout errors of 9% and 6%": (
        "ramsey",
        SINGLE,
        partial(ramsey, readout=(0.09, 0.06)),
        "readout",
    ),
    "three lines": ("ramsey", SINGLE, partial(ramsey, lines=(-3700, 0, 3700)), "splitting"),
    "a late edge": ("ramsey", SINGLE, late_edge, None),
    "a late edge, in batches": ("ramsey", BATCHES, late_edge, None),
    "θ slides": ("ramsey", SINGLE, partial(ramsey, slide=-800, rounds=50), "drift"),
    "θ swings": ("ramsey", SINGLE, swinging, "drift"),
    "a second line": ("spectroscopy", BROAD_LINE, SecondLine, "rabi"),
    "a gate 12 times noisier": ("gate", SINGLE, partial(gate, depolarizing=0.0036), "depolarizing"),
    "a gate tilted by 0.5 rad": ("gate", SINGLE, partial(gate, tilt=0.5), "tilt"),
}
#: Ramsey scans that are read with a stated T2 of 20 µs and no other unknown: the changes to
#: `fringe`, and the key that mends each.
SCANS = {
    "a sound scan": ({}, None),
    "a scan with a phase of 0.07": ({"phase": 0.07}, "phase"),
    "a scan with a phase of -1.1": ({"phase": -1.1}, "phase"),
    "a scan with T2 and readout off": ({"t2": 11e-6, "contrast": 0.85}, "t2"),
    "a scan of two lines": ({"splitting": 47e3}, "splitting"),
    "a scan far outside the prior": ({"outside": 2.4}, "prior"),
}
#: What is patched to do without each mechanism.
WITHOUT = {
    "": {},
    "residuals in hindsight": {CURES + "hindsight.explains": lambda *_: True},
    "the proof of a drift": {
        CURES + "hindsight.shows_drift": lambda *_: True,
        CURES + "live.shows_drift": lambda *_: True,
    },
    "two cures together": {CURES + "search._DEPTH": 1},
    "building on a decisive cure": {CURES + "search._DECISIVE": math.inf},
    "rivals of a cure": {CURES + "search._RIVALS": 0},
    "a much wider prior": {CURES + "candidates._WIDTHS": (1,)},
    "the order of suspects": {CURES + "replay._key_of": lambda cure: ""},
    "a scan's passes": {CURES + "sweep._FIRST_SHOTS": math.inf},
    "credit for a free phase": {CURES + "sweep._PHASE_CREDIT": 0.0},
    "giving up hopeless trials": {CURES + "replay._HOPELESS": math.inf},
}


class Trials:
    """Makes each trial of one run once, and adds up the time that it would have taken."""

    def __init__(self) -> None:
        self._made: dict[str, tuple[Trial, float]] = {}
        self.seconds = 0.0

    def counted(self, make, changed: ml.Problem, data, *rest) -> Trial:
        variant = replay._HOPELESS, sweep._FIRST_SHOTS
        key = repr((changed.to_tables(), len(data), variant))
        if key not in self._made:
            started = time.process_time()
            self._made[key] = make(changed, data, *rest), time.process_time() - started
        trial, seconds = self._made[key]
        self.seconds += seconds
        return trial


def judged(report, truth, cure: str | None, trials: Trials, patches: dict) -> list[float]:
    """Whether the result tells of a misfit, is doubtful, is 3σ off and not doubtful, has the right
    cure, has one whose value is 3σ off, and names a drift that is none; and its trials' seconds."""
    mended, trials.seconds = [], 0.0
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        search = live.search

        def watched(*arguments):
            mended.append((found := search(*arguments)).suggestions and found.mended)
            return found

        def under(fit, changed):
            return trials.counted(SweepFit, changed, fit.rows, lambda _: None)

        stack.enter_context(mock.patch.object(live, "search", watched))
        stack.enter_context(mock.patch.object(recorded, "search", watched))
        stack.enter_context(mock.patch.object(SweepFit, "under", under))
        stack.enter_context(mock.patch.object(Replay, "of", partial(trials.counted, Replay.of)))
        live._TRIED.clear()
        result = report()
    is_off = abs(result.estimate[0] - truth) > 3 * result.uncertainty[0]
    cured = [each.trial.belief for each in mended if each]
    is_wrong = any(abs(belief.estimate[0] - truth) > 3 * belief.score**0.5 for belief in cured)
    is_right = any(cure in key.split(".") for key in parse_settings(result.suggestions))
    words = " ".join(result.warnings)
    says_drift = cure != "drift" and ("drift" in words or "as the run goes on" in words)
    silent = is_off and not result.doubtful
    warned = "does not fit" in words
    return [
        warned,
        result.doubtful,
        silent,
        is_right and not is_wrong,
        is_wrong,
        says_drift,
        trials.seconds,
    ]


def one_run(name: str, seed: int, mechanisms) -> list[list[float]]:
    starter, changes, world, cure = WORLDS[name]
    run = problem(starter, changes | {"run.seed": seed})
    truth = truth_of(run, seed)
    device = world(truth, seed)
    controller = ml.Controller(run, capabilities=device.capabilities())
    while not controller.finished:
        for job in controller.suggest_batch():
            controller.ingest(job, device.run(job))
    trials = Trials()
    return [judged(controller.report, truth[0], cure, trials, WITHOUT[each]) for each in mechanisms]


def one_scan(name: str, seed: int, mechanisms) -> list[list[float]]:
    changes, cure = SCANS[name]
    return _one_scan(np.random.default_rng(seed), cure, mechanisms, **changes)


def _one_scan(rng, cure, mechanisms, phase=0.0, t2=20e-6, contrast=1.0, splitting=0.0, outside=0.0):
    waits, truth = np.linspace(0.3e-6, 24e-6, 36), 150e3 * (1 + outside + rng.random())
    beat = contrast * np.exp(-waits / t2) * np.cos(np.pi * splitting * waits)
    ones = rng.binomial(600, (1 + beat * np.cos(2 * np.pi * truth * waits + phase)) / 2)
    table = {"time": waits, "ones": ones, "shots": np.full(len(waits), 600)}
    keys = {"channel.t2": 20e-6, "prior.low": 130e3, "prior.high": 320e3}
    stated = problem("ramsey", EXACT | keys)
    report = partial(ml.analyse, stated, table, prepare="sx", measure="sx")
    trials = Trials()
    return [judged(report, truth, cure, trials, WITHOUT[each]) for each in mechanisms]


def _figures(rows: np.ndarray) -> str:
    *shares, seconds = rows.mean(axis=0)
    return ", ".join(f"{share:.0%}" for share in shares) + f"; {seconds:.2f} s"


def cures(runs: int = 20, first_seed: int = FIRST_SEED, mechanisms=tuple(WITHOUT)) -> None:
    row("", "warned, doubtful, silently off, right cure, wrong value, false drift; trials")
    found = []
    for name in WORLDS | SCANS:
        one = one_run if name in WORLDS else one_scan
        found += [one(name, first_seed + number, mechanisms) for number in range(runs)]
        row(name, _figures(np.array(found[-runs:])[:, 0]))
    table = np.array(found)
    for title, part in (
        ("runs", table[: runs * len(WORLDS)]),
        ("scans", table[runs * len(WORLDS) :]),
    ):
        for place, name in enumerate(mechanisms):
            row(f"  without {name}" if name else f"all {title}", _figures(part[:, place]))
