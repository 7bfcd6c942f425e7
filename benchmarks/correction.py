"""Error correction between repeats: beside the noiseless limit, and beside plain repeats."""

from functools import partial
from itertools import product
from pathlib import Path

import by_hand
import numpy as np
from benches import drive, losses, mean_and_error, over_seeds
from heisenberg import report
from matplotlib.figure import Figure
from measure import row

import metroloop as ml
from metroloop.compiler.problem.channels.base import Channel

FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "correction.png"
FLIPS, USES = 0.01, 100_000
CX_ERRORS = (1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.045, 0.06, 0.1)


def flipped_phase(theta: np.ndarray) -> list[np.ndarray]:
    turn = np.diag(np.exp([-0.5j * theta[0], 0.5j * theta[0]]))
    return [np.sqrt(1 - FLIPS) * turn, np.sqrt(FLIPS) * turn[::-1]]


def phase(channel: Channel, uses: int, control: str, cx_error: float = 0.0) -> ml.Problem:
    return ml.Problem(
        channel,
        ml.Uniform(low=0, high=2 * np.pi),
        ml.Cosine(),
        strategy=ml.Strategy(repeats=uses, control=control),
        run=ml.RunSettings(uses=uses, particles=2000),
        device=ml.AerDevice(two_qubit_error=cx_error),
    )


def simulated(run: ml.Problem, seed: int) -> list[float]:
    """The claimed loss, the true one, the share of the uses in teeth, and the number of teeth."""
    device, in_teeth, teeth = ml.open_device(run.changed({"run.seed": seed})), [], []

    def watch(job: ml.Job, _: object) -> None:
        resets = sum(gate.name == "reset" for gate in job.circuit.gates)
        if resets:
            in_teeth.append(job.circuit.uses)
            teeth.append(resets / (len(job.circuit.qubits) - 1) - 1)

    result = drive(run, device, seed, watch)
    return [*losses(run, result, device.truth), sum(in_teeth) / run.run.uses, sum(teeth)]


def under_flips(uses: int, control: str, cx_error: float, runs: int) -> np.ndarray:
    run = phase(ml.PythonChannel(model=flipped_phase), uses, control, cx_error)
    return over_seeds(partial(simulated, run), runs)


def limit(runs: int = 200) -> None:
    for uses in (1000, 10_000, USES):
        found = under_flips(uses, "comb", 0, runs)
        report(f"flips, {uses} uses", found[:, :2], by_hand.phase_limit(uses), 2.5)


def noisy_gates(runs: int = 200, plain_runs: int = 8) -> None:
    """Plain repeats take thousands of rounds, and their claimed loss hardly varies."""
    plain = under_flips(USES, "any", FLIPS / 10, plain_runs)[:, 0] / by_hand.phase_limit(USES)
    row("plain repeats, CX errors of 0.001 / limit", mean_and_error(plain))
    found = under_flips(USES, "comb", FLIPS / 10, runs)
    report("teeth", found[:, :2], by_hand.phase_limit(USES), round(plain.mean() / 2))


def break_even(runs: int = 4) -> None:
    curves: dict[str, list[np.ndarray]] = {"comb": [], "any": []}
    for error in CX_ERRORS:
        curves["comb"].append(under_flips(USES, "comb", error, runs))
        curves["any"].append(under_flips(USES, "any", error, runs))
        ours, plain = (found[-1][:, 0] / by_hand.phase_limit(USES) for found in curves.values())
        share = curves["comb"][-1][:, 2].mean()
        figure = f"{mean_and_error(ours)}, plain {mean_and_error(plain)}"
        row(f"CX errors of {error:g} / limit", figure, f"{share:.0%} in teeth")
    draw(np.array([[each.mean(axis=0) for each in found] for found in curves.values()]))


def draw(means: np.ndarray) -> None:
    """From the (comb or plain, CX errors, columns) means of what `simulated` returns."""
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    ours, plain = means[:, :, 0] / by_hand.phase_limit(USES)
    left.loglog(CX_ERRORS, plain, "o-", color="C1", markersize=4, label="plain repeats")
    left.loglog(CX_ERRORS, ours, "o-", color="C0", markersize=4, label='control = "comb"')
    left.axhline(1, color="k", label="noiseless limit")
    left.set(ylabel="expected squared error / limit", title="100,000 uses with 1% bit flips")
    left.legend(frameon=False, fontsize=8, loc="center left")
    _, _, shares, teeth = means[0].T
    pays = shares > 0.5
    lengths = shares[pays] * USES / teeth[pays]
    right.loglog(np.array(CX_ERRORS)[pays], lengths, "o-", color="C0", markersize=4)
    right.set(ylabel="uses between corrections", title="The teeth that were played")
    right.set(xlim=left.get_xlim())
    right.set_yticks([1, 4, 16, 64], ["1", "4", "16", "64"])
    for axes in left, right:
        axes.set_xlabel("depolarizing error of each CX")
        axes.title.set_fontsize(10)
    figure.savefig(FIGURE, dpi=110)


def no_code(runs: int = 4) -> None:
    """Against the most Fisher information that a use can add, which for dephasing is that of
    Escher, de Matos Filho and Davidovich. A small loss is a quarter of the squared error."""
    contrast, damping = 1 - 2 * 0.002, 0.01
    channels = {
        "dephasing 0.002": (ml.Phase(dephasing=0.002), contrast**2 / (1 - contrast**2)),
        "damping 0.01": (ml.Phase(damping=damping), 4 * (1 - damping) / damping),
    }
    for name, (channel, information) in channels.items():
        for control, error in product(("any", "comb"), (0, 1e-3)):
            found = over_seeds(partial(simulated, phase(channel, USES, control, error)), runs)
            excess = found[:, 0] * 4 * information * USES
            what = f"{name}, {control}, CX {error:g} / bound"
            row(what, mean_and_error(excess), f"{found[:, 2].mean():.0%} in teeth")
