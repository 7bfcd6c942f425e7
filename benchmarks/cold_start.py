"""The README's run with no compiled kernel, beside the same run with all of them."""

import os
import statistics
import tempfile
from unittest import mock

from measure import command, ratio

_TRIES = 3


def cold_start() -> None:
    cold, warm = [], []
    for _ in range(_TRIES):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
        ):
            cold.append(command("run", "su2", {})["wall"])
            warm.append(command("run", "su2", {})["wall"])
    medians = map(statistics.median, (cold, warm))
    ratio("su2 run: empty cache / full cache", *medians, most=4, unit="s")
