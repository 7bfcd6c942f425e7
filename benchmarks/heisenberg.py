"""The error for a budget of uses or shots, beside the limit and beside what labs do by hand."""

from functools import partial
from pathlib import Path

import by_hand
import numpy as np
from benches import FIRST_SEED, drive, gate, losses, mean_and_error, over_seeds, truth_of
from matplotlib.figure import Figure
from measure import command, median_ratio, problem, row

import metroloop as ml

IDEAL = {"device.kind": "ideal", "device.truth": None}
FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "heisenberg.png"
#: A run is lost if its true loss is this many times what it claims.
LOST = 50
#: The `gate` starter's shots and the contrast of its longest circuit, and so its limit.
SHOTS, CONTRAST = 10_000, 0.98 * (1 - 3e-4) ** 64
GATE_LIMIT = 1 / (SHOTS * (64 * CONTRAST) ** 2)
#: The axis is off by about 0.015 rad of a quarter turn each way.
AXIS = 0.015 / (np.pi / 2)


def with_uses(name: str, uses: int) -> dict:
    one_qubit = {"strategy.ancillas": 0} if name == "phase" else {}
    return one_qubit | {"run.uses": uses, "run.rounds": uses, "strategy.repeats": uses}


def simulated(run: ml.Problem, seed: int) -> np.ndarray:
    device = ml.open_device(run.changed({"run.seed": seed}))
    return losses(run, drive(run, device, seed), device.truth)


def report(what: str, found: np.ndarray, limit: float, most: float) -> float:
    claimed, true = found.T / limit
    figure = f"{mean_and_error(claimed)}, true {mean_and_error(true)}"
    row(f"{what} / limit", figure, f"at most {most}", claimed.mean() <= most)
    row("  runs lost", f"{np.sum(true > LOST * claimed)} of {len(true)}")
    return claimed.mean()


def su2(runs: int = 200) -> None:
    for uses in (1000, 10_000):
        run = problem("su2", IDEAL | with_uses("su2", uses))
        found = over_seeds(partial(simulated, run), runs)
        report(f"su2, {uses} uses", found, by_hand.su2_limit(uses), 4)
        row("  one use a shot, at its own limit", f"{0.75 / uses / by_hand.su2_limit(uses):.0f}")


def doubling(uses: int, runs: int, rng: np.random.Generator) -> tuple[float, int]:
    """Its loss and its uses, with the number of shots a level that suits it best."""
    found = []
    for each in range(3, 8):
        levels = int(np.log2(uses / each + 1))
        loss = np.mean([by_hand.doubling(levels, each, rng) for _ in range(runs)])
        found.append((loss, each * (2**levels - 1)))
    return min(found, key=lambda entry: entry[0] / by_hand.phase_limit(entry[1]))


def robust(uses: int, runs: int, rng: np.random.Generator) -> tuple[float, int]:
    found = []
    for last, step in ((2, 2), (3, 2), (2, 3), (3, 3), (5, 3)):
        levels = int(np.log2(uses / (2 * (last + step))))
        trials = np.array([by_hand.robust_phase(levels, last, step, rng) for _ in range(runs)])
        found.append((trials[:, 0].mean(), int(trials[0, 1])))
    return min(found, key=lambda entry: entry[0] / by_hand.phase_limit(entry[1]))


def phase(runs: int = 200) -> None:
    rng, ours, doubled, fixed = np.random.default_rng(FIRST_SEED), [], [], []
    for uses in (100, 1000, 10_000, 100_000):
        run, limit = problem("phase", IDEAL | with_uses("phase", uses)), by_hand.phase_limit(uses)
        found = over_seeds(partial(simulated, run), runs)
        excess = report(f"phase, {uses} uses", found, limit, 1.9 if uses <= 10_000 else 2.1)
        ours.append((excess * limit, uses))
        doubled.append(doubling(uses, runs, rng))
        fixed.append(robust(uses, 10 * runs, rng))
        for name, (loss, own) in (("adaptive doubling", doubled[-1]), ("robust", fixed[-1])):
            theirs = loss / by_hand.phase_limit(own)
            row(f"  {name}, at its {own} uses", f"{theirs:.2f}", "behind", theirs > excess)
    draw({"robust phase estimation": fixed, "adaptive doubling": doubled, "metroloop": ours})


def draw(curves: dict[str, list[tuple[float, int]]]) -> None:
    """As the error in radians, of which a small loss is a quarter of the square."""
    figure, uses = Figure(figsize=(8.4, 3.4), layout="constrained"), np.geomspace(60, 1.2e5)
    left, right = figure.subplots(1, 2)
    left.loglog(uses, uses**-0.5, ":", color="grey", label="one use a shot")
    for (name, points), colour in zip(curves.items(), ("C1", "C2", "C0"), strict=True):
        loss, spent = np.array(points).T
        left.loglog(spent, 2 * loss**0.5, "o-", color=colour, label=name, markersize=4)
        right.loglog(spent, loss / by_hand.phase_limit(spent), "o-", color=colour, markersize=4)
    left.loglog(uses, 2 * by_hand.phase_limit(uses) ** 0.5, "k", label="Heisenberg limit")
    right.axhline(1, color="k")
    left.set(xlabel="uses of the gate", ylabel="error of the phase (rad)")
    right.set(xlabel="uses of the gate", ylabel="squared error / limit")
    right.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    left.legend(frameon=False, fontsize=8)
    figure.savefig(FIGURE, dpi=110)


def calibrated(run: ml.Problem, axis: float, seed: int) -> np.ndarray:
    truth, (tilt, azimuth) = truth_of(run, seed), np.random.default_rng([seed, 97]).normal(0, 1, 2)
    device = gate(truth, seed, tilt=axis * tilt, azimuth=axis * azimuth)
    return losses(run, drive(run, device, seed), truth)


def scheduled(run: ml.Problem, rng: np.random.Generator) -> list[float]:
    """The squared errors of robust phase estimation, even and lopsided, and of FineSXAmplitude."""
    truth, found = run.prior.draw(1, rng)[0, 0], []

    def heights(repeats: np.ndarray, angle: np.ndarray, offset: float = 0) -> np.ndarray:
        return 0.98 * (1 - 3e-4) ** repeats * np.cos(repeats * (np.pi / 2 + angle) - offset)

    levels = 2 ** np.arange(7)
    for shares in (np.full(7, 1 / 7), np.r_[[0.01] * 6, 0.94]):
        shots = (shares * SHOTS / 2).astype(int)
        sides = [
            2 * rng.binomial(shots, (1 + heights(levels, truth, offset)) / 2) / shots - 1
            for offset in (0, np.pi / 2)
        ]
        found.append(by_hand.robust_angle(levels, *sides) - np.pi / 2)
    repeats, grid = np.array(by_hand.FINE_SX), np.linspace(-0.15, 0.15, 3001)
    shots, chances = SHOTS // len(repeats), (1 + heights(repeats, grid[:, None])) / 2
    zeros = rng.binomial(shots, (1 + heights(repeats, truth)) / 2)
    found.append(grid[(np.log(chances) @ zeros + np.log(1 - chances) @ (shots - zeros)).argmax()])
    return [(estimate - truth) ** 2 for estimate in found]


def sx(runs: int = 200) -> None:
    known, rng = problem("gate"), np.random.default_rng(FIRST_SEED)
    axis = {"kind": "gaussian", "mean": 0, "std": AXIS}
    unknown = problem("gate", {"nuisance.tilt": axis, "nuisance.azimuth": axis})
    row("the limit, rad²", f"{GATE_LIMIT:.3g}")
    for name, run, spread in (("known", known, 0), ("unknown", unknown, AXIS)):
        found = over_seeds(partial(calibrated, run, spread), runs)
        ours = report(f"sx, axis {name}", found, GATE_LIMIT, 1.5)
    theirs = np.array([scheduled(known, rng) for _ in range(10 * runs)]).T / GATE_LIMIT
    names = "robust, equal shots", "robust, 94% at 64", "FineSXAmplitude"
    for name, errors in zip(names, theirs, strict=True):
        row(f"  {name}", mean_and_error(errors), "behind", errors.mean() > ours)


def levelling(runs: int = 20) -> None:
    """Under noise, the repeats should stop growing at about 1 / (2 × noise) for a phase."""
    for noise in (0.3, 0.03, 0.003):
        keys = IDEAL | with_uses("phase", 5000) | {"channel.depolarizing": noise, "run.shots": 10}
        free, single = (
            over_seeds(partial(simulated, problem("phase", keys | {"strategy.repeats": k})), runs)
            for k in (5000, 1)
        )
        shares = free[:, 0] / single[:, 0].mean()
        row(f"depolarizing {noise}: repeats / none", mean_and_error(shares), "at most 1")


def decisions() -> None:
    def median(name: str, changes: dict, seed: int) -> float:
        return float(command("run", name, changes | {"run.seed": seed})["decision_ms"]["median"])

    for name in ("su2", "phase"):
        repeated = with_uses(name, 10_000)
        pairs = [(median(name, repeated, seed), median("su2", {}, seed)) for seed in range(1, 6)]
        median_ratio(f"{name} with repeats / su2", pairs, most=5)
