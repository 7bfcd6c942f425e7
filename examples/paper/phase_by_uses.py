"""The damped phase with the sharp prior, up to 20 uses: a comb on two qubits, and single uses."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import metroloop as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/phase"))
parser.add_argument("--uses", type=int, nargs="+", default=[1, 2, 3, 5, 8, 12, 16, 20])
parser.add_argument("--damping", type=float, default=0.5)
options = parser.parse_args()

problem = ml.Problem(ml.Phase(damping=options.damping), ml.Sin2(alpha=100), ml.Cosine())
combs, shots = [], []
for uses in options.uses:
    strategy = ml.Strategy(kind="sequential", copies=uses, ancillas=1)
    solution = ml.solve(problem.changed({"strategy": strategy}), bound=False)
    batch = problem.changed({"run.rounds": 1, "run.shots": uses})
    combs.append(solution.score)
    shots.append(ml.study(batch, workers=1).scores[0])
    print(f"{uses:2} uses: comb {combs[-1]:.7f}, single uses {shots[-1]:.7f}", flush=True)

figure = Figure(figsize=(6, 3.8), layout="constrained")
panel = figure.subplots()
panel.plot(options.uses, combs, "^-.", color="#E69F00", label="sequential, one ancilla")
panel.plot(options.uses, shots, "x:", color="#555555", label="k shots of one use")
panel.axhline(solution.prior_score, color="#555555", lw=0.8, label="no measurement")
panel.set(xlabel="channel uses k", ylabel="mean cos²(error / 2)", xticks=np.array(options.uses))
panel.legend()
options.out.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out / "phase-by-uses.png", dpi=110)
