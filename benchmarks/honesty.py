"""How often a run ends sharp and wrong with no warning, and what guarding against that costs."""

from functools import partial

import numpy as np
from benches import Qubit, drive, losses, over_seeds, truth_of, turn
from measure import problem, row

import metroloop as ml

RUN = {"run.rounds": 100, "run.shots": 20, "run.particles": 2000}
T2, X, Z = 200e-6, (1, 0, 0), (0, 0, 1)
#: The error bar of a sound Ramsey run, in Hz, and the Cramér-Rao bound on its square.
SIGMA = 52.0
RAMSEY_BOUND = (np.e / (2 * np.pi * T2)) ** 2 / 2000
#: With 64 repeats of the `gate` starter, and its readout.
GATE_BOUND = 1 / (2000 * (64 * 0.98 * (1 - 3e-4) ** 64) ** 2)


def ramsey(truth, seed, *, t2=T2, lines=(0.0,), slide=0.0, **readout):
    """The truth is the middle of the lines, at the end of the run."""

    def slot(job):
        now, kept = truth[0] + slide * (job.round - 100) / 100, np.exp(-job.time / t2)
        return [turn(Z, 2 * np.pi * (now + f) * job.time, [kept, kept, 1]) for f in lines]

    return Qubit(slot, seed, **readout)


def gate(truth, seed, *, depolarizing=3e-4, tilt=0.0, azimuth=0.0, readout=(0.01, 0.01)):
    axis = np.cos(tilt) * np.cos(azimuth), np.cos(tilt) * np.sin(azimuth), np.sin(tilt)
    use = turn(axis, np.pi / 2 + truth[0], 1 - depolarizing)
    return Qubit(lambda job: [use], seed, readout, (0.01, 0.01))


WORLDS = {
    "ramsey, sound": ("ramsey", ramsey),
    "T2 half of the stated": ("ramsey", partial(ramsey, t2=T2 / 2)),
    "T2 a third": ("ramsey", partial(ramsey, t2=T2 / 3)),
    "two lines 4.6 kHz apart": ("ramsey", partial(ramsey, lines=(-2300, 2300))),
    "two lines 20 kHz apart": ("ramsey", partial(ramsey, lines=(-1e4, 1e4))),
    "a slide of 20σ": ("ramsey", partial(ramsey, slide=20 * SIGMA)),
    "readout errors of 3% and 20%": ("ramsey", partial(ramsey, readout=(0.03, 0.2))),
    "gate, sound": ("gate", gate),
    "gate 50 times noisier": ("gate", partial(gate, depolarizing=0.015)),
    "gate tilted by 0.3 rad": ("gate", partial(gate, tilt=0.3)),
}


def one_run(run, world, seed):
    """The claimed and the true loss, whether it was warned of, and whether its region held."""
    truth = truth_of(run, seed)
    result = drive(run, world(truth, seed), seed)
    return *losses(run, result, truth), bool(result.warnings), result.region.contains(truth)


def faults(runs: int = 200) -> None:
    for name, (starter, world) in WORLDS.items():
        run = problem(starter, RUN)
        claimed, true, warned, _ = over_seeds(partial(one_run, run, world), runs).T
        if "sound" in name:
            row(f"{name}: warned", f"{warned.mean():.1%}", "5%", warned.mean() <= 0.05)
            excess = claimed.mean() / (RAMSEY_BOUND if starter == "ramsey" else GATE_BOUND)
            row("  variance / Cramér-Rao bound", f"{excess:.3f}")
        else:
            silent = np.mean((true > 9 * claimed) & (warned == 0))
            figure = f"{silent:.1%} (warned: {warned.mean():.1%})"
            row(f"{name}: 3σ off, unwarned", figure, "5%", silent <= 0.05)


def unknown_contrast(truth, seed):
    rng = np.random.default_rng([seed, 98])
    t2, readout = 20e-6 * 25 ** rng.random(), tuple(rng.uniform(0, 0.2, 2))
    return ramsey(truth, seed, t2=t2, readout=readout)


def wandering(run, seed):
    device = ml.open_device(run.changed({"run.seed": seed}))
    result = drive(run, device, seed)
    return result.region.contains(device.truth)


def coverage(runs: int = 400) -> None:
    unknown = {
        "nuisance.t2": {"kind": "log_uniform", "low": 20e-6, "high": 500e-6},
        "nuisance.readout": {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]},
    }
    run = problem("ramsey", RUN | unknown | {"run.rounds": 40})
    held = over_seeds(partial(one_run, run, unknown_contrast), runs)[:, 3].mean()
    row("T2 and readout unknown: 95% region holds", f"{held:.1%}", "93-97%", 0.93 <= held <= 0.97)
    drift = {"nuisance.drift": {"kind": "log_uniform", "low": 10, "high": 1000}}
    run = problem(
        "ramsey", RUN | drift | {"run.rounds": 40, "device.truth": None, "device.kind": "ideal"}
    )
    held = over_seeds(partial(wandering, run), runs).mean()
    row("drift unknown: 95% region holds", f"{held:.1%}", "93-97%", 0.93 <= held <= 0.97)
