"""Two uses of a damped phase rotation, by damping, for a flat and a sharp prior."""

import argparse
from pathlib import Path

import numpy as np

import metroloop as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/noisy-phase"))
parser.add_argument("--points", type=int, default=5)
options = parser.parse_args()

for name, alpha in ("flat", -100), ("sharp", 100):
    problem = ml.Problem(ml.Phase(), ml.Sin2(alpha=alpha), ml.Cosine())
    sweep = "channel.damping", np.linspace(0, 1, options.points)
    comparison = ml.compare(problem, uses=2, sweep=sweep, out=options.out / name)
    print(*ml.export(comparison, out=options.out / name), sep="\n")
