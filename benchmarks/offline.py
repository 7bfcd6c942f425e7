"""Start-up, and solving by copies and class."""

import subprocess
import sys
from functools import partial

from measure import command, median_ms, problem_file, row


def startup() -> None:
    def seconds(*words: str) -> float:
        run = partial(subprocess.run, [sys.executable, *words], capture_output=True)
        return median_ms(run, 21) / 1000

    floor, file = seconds("-c", "import numpy"), problem_file("su2")
    for what, words in (
        ("--help", ["--help"]),
        ("a file with a misspelt key", ["solve", file, "--set", "channel.dampin=1"]),
        ("a file whose sections do not fit", ["run", file, "--set", "device.truth=1"]),
    ):
        taken = seconds("-m", "metroloop", *words)
        row(what, f"{taken:.2f} s (importing NumPy: {floor:.2f} s)", "under 0.5 s", taken < 0.5)


def solves() -> None:
    command("solve", "su2", {})  # Compiles the kernels.
    for copies, aim in ((1, 2), (2, 2), (3, 60), (4, 180)):
        for kind in ("parallel", "sequential", "general")[: {1: 1, 4: 2}.get(copies, 3)]:
            strategy = {"strategy.kind": kind, "strategy.copies": copies}
            found = command("solve", "noisy-su2", strategy, *["--no-bound"] * (copies == 4))
            gap = "no bound" if found["gap"] is None else f"gap {found['gap']:.0e}"
            figure = (
                f"{found['score']:.7f}, {gap}, {found['seconds']:.1f} s, {found['peak_mb']:.0f} MB"
            )
            met = found["seconds"] < aim and found["peak_mb"] < 4096
            row(f"noisy SU(2), {copies} {kind}", figure, f"{aim} s, 4 GB", met)
