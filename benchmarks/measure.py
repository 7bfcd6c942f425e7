"""Clocks, problems and the table row that all benchmarks share."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import metroloop as ml

#: Plainer forms of the lab starters, with one circuit a round or fewer nuisances.
PLAIN_STARTERS = Path(__file__).absolute().parent.parent / "tests" / "data" / "problems"


def _written(file: str, text: str) -> str:
    """In one step, since workers may be reading it."""
    partial = Path(f"{file}.{os.getpid()}")
    partial.write_text(text)
    partial.replace(file)
    return file


def problem_file(name: str) -> str:
    """A starter, in its plain form if it has one."""
    plain = PLAIN_STARTERS / f"{name}.toml"
    return _written(plain.name, plain.read_text() if plain.exists() else ml.template(name))


def as_printed(name: str, changes: dict[str, Any] | None = None) -> ml.Problem:
    """A starter as `metroloop init` prints it."""
    return ml.load_problem(_written(f"{name}-as-printed.toml", ml.template(name)), changes)


def problem(name: str, changes: dict[str, Any] | None = None) -> ml.Problem:
    return ml.load_problem(problem_file(name), changes)


def median_ms(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times)


class RoundClock:
    """Processor time for a round. `between` is untimed work, which empties the caches as a
    driver in the same process would."""

    def __init__(self, between: Callable[[], object] = lambda: None) -> None:
        self._between, self._rounds, self._started = between, 0, 0.0

    def start(self) -> None:
        self._rounds, self._started = 0, time.process_time()

    def lap(self) -> int:
        """Count a round, and return how many came before it."""
        paused = time.process_time()
        self._between()
        self._rounds, self._started = self._rounds + 1, self._started + time.process_time() - paused
        return self._rounds - 1

    def milliseconds(self) -> float:
        return 1000 * (time.process_time() - self._started) / self._rounds


def command(verb: str, name: str, changes: dict[str, Any], *flags: str) -> dict[str, Any]:
    """A command's JSON, with its `wall` seconds and its `peak_mb` of memory."""
    settings = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    words = [sys.executable, "-m", "metroloop", verb, problem_file(name), *settings, *flags]
    started = time.perf_counter()
    with subprocess.Popen(
        [*words, "--json"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        peak = os.wait4(process.pid, 0)[2].ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
    return dict(json.loads(output), wall=time.perf_counter() - started, peak_mb=peak)


def row(what: str, figure: str, aim: str = "", met: bool | None = None) -> None:
    verdict = {True: "met", False: "MISSED", None: ""}[met]
    print(f"{what:46} {figure:46} {aim:14} {verdict}".rstrip(), flush=True)


def ratio(
    what: str, top: float, bottom: float, *, least: float = 0, most: float = 0, unit: str = "ms"
) -> None:
    """A row for a figure over its baseline, with the aim if there is one."""
    value = top / bottom
    figure = " = ".join([f"{_short(top)} {unit} / {_short(bottom)} {unit}", _short(value)])
    if least:
        row(what, figure, f"at least {least}", value >= least)
    elif most:
        row(what, figure, f"at most {most}", value <= most)
    else:
        row(what, figure)


def median_ratio(what: str, pairs: Iterable[Sequence[float]], **aim: Any) -> None:
    """Of (figure, baseline) pairs that were each measured close in time, the median one."""
    ordered = sorted(pairs, key=lambda pair: pair[0] / pair[1])
    ratio(what, *ordered[len(ordered) // 2], **aim)


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
