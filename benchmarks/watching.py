"""A run that `report --watch` follows, beside the same run alone."""

import subprocess
import sys

from measure import command, median_ratio

_TRIES, _ROUNDS = 7, 3000


def _decision_ms(folder: str) -> float:
    run = command("run", "su2", {"run.rounds": _ROUNDS}, "--out", folder)
    return float(run["decision_ms"]["median"])


def watching() -> None:
    alone, watched = [], []
    for n in range(_TRIES):
        alone.append(_decision_ms(f"alone-{n}"))
        words = [sys.executable, "-m", "metroloop", "report", f"watched-{n}", "--watch"]
        with subprocess.Popen(words, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as watcher:
            assert watcher.stderr is not None
            watcher.stderr.readline()  # It has started, and waits for the run.
            watched.append(_decision_ms(f"watched-{n}"))
            watcher.terminate()
    median_ratio("su2 decision: watched / alone", zip(watched, alone, strict=True), most=1.1)
