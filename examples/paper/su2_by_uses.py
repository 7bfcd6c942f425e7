"""SU(2) by the number of channel uses: the optimum, the greedy loop and a fixed tester."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import metroloop as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/su2"))
parser.add_argument("--uses", type=int, default=6)
parser.add_argument("--solved", type=int, default=2, help="solve the optimum up to this many uses")
parser.add_argument("--trajectories", type=int, default=10_000)
options = parser.parse_args()

problem = ml.Problem(
    ml.SU2(),
    ml.Haar(),
    ml.Fidelity(),
    run=ml.RunSettings(rounds=options.uses),
    device=ml.IdealDevice(),
)
uses = np.arange(1, options.uses + 1)
figure = Figure(figsize=(6, 3.8), layout="constrained")
panel = figure.subplots()
panel.plot(uses, np.cos(np.pi / (uses + 3)) ** 2, "--", color="#0072B2", label="cos²(π / (k + 3))")
optimal = [
    ml.solve(problem.changed({"strategy.copies": k}), bound=False).score
    for k in uses[: options.solved]
]
panel.plot(uses[: len(optimal)], optimal, "s", color="#0072B2", label="optimal, solved")
print("optimal", np.round(optimal, 6))
for policy, style in (
    ("greedy", {"fmt": "o-", "color": "#009E73"}),
    ("fixed", {"fmt": "x:", "color": "#555555"}),
):
    study = ml.study(problem.changed({"run.policy": policy}), trajectories=options.trajectories)
    panel.errorbar(uses, study.scores, study.errors, label=policy, **style)
    print(policy, np.round(study.scores, 4), "±", np.round(max(study.errors), 4))
panel.set(xlabel="channel uses k", ylabel="mean fidelity", xticks=uses)
panel.legend()
options.out.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out / "su2.png", dpi=110)
