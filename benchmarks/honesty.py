"""How often a run ends sharp and wrong with no warning, and what guarding against that costs."""

from functools import partial
from unittest import mock

import numpy as np
from benches import T2, drive, gate, losses, over_seeds, ramsey, truth_of
from measure import problem, row

import metroloop as ml
from metroloop.controller.design.purposes import model_test

RUN = {"run.rounds": 100, "run.shots": 20, "run.particles": 2000}
#: The error bar of a sound Ramsey run, in Hz.
SIGMA = 52.0
#: Each with its starter, its qubit, and words that a warning of the right cause has.
WORLDS = {
    "ramsey, sound": ("ramsey", ramsey, ""),
    "T2 half of the stated": ("ramsey", partial(ramsey, t2=T2 / 2), "T2 is shorter"),
    "T2 a third": ("ramsey", partial(ramsey, t2=T2 / 3), "T2 is shorter"),
    "two lines 4.6 kHz apart": ("ramsey", partial(ramsey, lines=(-2300, 2300)), " lines"),
    "a slide of 20σ": ("ramsey", partial(ramsey, slide=20 * SIGMA), "drifts"),
    "readout errors of 3% and 20%": ("ramsey", partial(ramsey, readout=(0.03, 0.2)), "readout"),
    "gate, sound": ("gate", gate, ""),
    "gate 30 times noisier": ("gate", partial(gate, depolarizing=0.009), "noisier"),
    "gate tilted by 0.3 rad": ("gate", partial(gate, tilt=0.3), "axis"),
}


def one_run(run, world, seed, cause=""):
    """The claimed and the true loss; whether it was warned of, its region held, and the cause was
    named."""
    truth = truth_of(run, seed)
    result = drive(run, world(truth, seed), seed)
    named = any(cause in warning for warning in result.warnings)
    return *losses(run, result, truth), bool(result.warnings), result.region.contains(truth), named


def untested(run, world, seed):
    with mock.patch.object(model_test, "_FIRST_SHOT", np.inf):
        return one_run(run, world, seed)[0]


def faults(runs: int = 200) -> None:
    for name, (starter, world, cause) in WORLDS.items():
        run = problem(starter, RUN)
        found = over_seeds(partial(one_run, run, world, cause=cause), runs)
        claimed, true, warned, _, named = found.T
        if cause:
            silent = np.mean((true > 9 * claimed) & (warned == 0))
            figure = f"{silent:.1%} (warned {warned.mean():.1%}, named {named.mean():.1%})"
            row(f"{name}: 3σ off, unwarned", figure, "5%", silent <= 0.05)
            continue
        row(f"{name}: warned", f"{warned.mean():.1%}", "5%", warned.mean() <= 0.05)
        price = claimed.mean() / over_seeds(partial(untested, run, world), runs // 10).mean()
        row("  variance with / without its tests", f"{price:.3f}", "1.15", price <= 1.15)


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
