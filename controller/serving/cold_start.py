"""The first run after installing compiles its kernels on two cores.

The ascent is nearly half of the work. A second process leaves the rest in Numba's cache, going
down a list that the first then goes up. That only saves time: whatever is missing or fails here
is compiled when it is first called, to the same code.
"""

import gc
import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

from numba import boolean, complex128, float64, int64

from metroloop.compiler.circuits import kernels as circuits
from metroloop.compiler.problem import kernels as points
from metroloop.compiler.testers.kernels import compile_ascent
from metroloop.controller.inference.check import kernels as checks
from metroloop.controller.inference.kernels import fill_gate_variances
from metroloop.controller.inference.renewal.cells import cut_up, judge_cuts
from metroloop.controller.inference.renewal.mixture import pulled_and_scattered

_I1 = int64[::1]
_I2 = int64[:, ::1]
_F1 = float64[::1]
_F2 = float64[:, ::1]
_F3 = float64[:, :, ::1]
_C2 = complex128[:, ::1]
#: The other kernels of a usual run, with their arguments' types. The first is the quickest.
SIGNATURES: dict[Any, tuple[Any, ...]] = {
    points.multiply_weights: (_F1, _F1, _F1, float64),
    points.raise_to: (_F1, float64),
    points.add_products: (_F2, _F2, _F1, _F2),
    points.fill_picks: (_I1, _F1, _F1),
    points.fill_frames: (_F3, _F2, _F2, boolean),
    points.add_mixing: (_F2, _F3, _F2, _I2, float64),
    checks.regress: (_F2, _F3, _F2, _F1, _F2, _I1),
    checks.add_scores: (_F2, _F2, _F2, _F2, float64),
    checks.add_to_trend: (_F2, _F2, _F1, _F2, int64),
    checks.fill_rivals: (_F3, _F2, _F1, _F1, _F3, float64),
    circuits.run_gates: (_C2, _F2, _C2),
    circuits.fill_slot: (_C2, _C2, _I1, int64, int64),
    circuits.worst_error: (_C2, _C2, _I1, _C2),
    fill_gate_variances: (_F1, _F1, _F1, _F1),
    cut_up: (_F2, _I1, _I1, _I2, _F2),
    judge_cuts: (_F2, _I1, _I2, _F2, _F3, _F2, _I1, boolean[::1]),
    pulled_and_scattered: (_F2, _I1, _F2, _F1, _F3, _F2),
}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _is_cold() -> bool:
    """Whether there is a cache to fill, judged by loading one small kernel."""
    probe, signature = next(iter(SIGNATURES.items()))
    if getattr(probe, "signatures", True):  # Loaded already, or Numba is switched off.
        return False
    probe.compile(signature)
    return bool(probe.stats.cache_path and probe.stats.cache_misses)


def compile_ahead() -> None:
    if _cores() < 2 or not _is_cold():
        return
    same_modules = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    # Linux shares a busy processor out by sessions, so within ours it would only slow us down.
    with (
        suppress(OSError),
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | same_modules,
            start_new_session=True,
            **quiet,
        ) as process,
    ):
        try:
            compile_ascent()
            for kernel, signature in reversed(SIGNATURES.items()):
                kernel.compile(signature)
        finally:
            process.kill()


if __name__ == "__main__":
    gc.disable()  # Compiling makes many objects, and this process ends before they matter.
    for kernel, signature in SIGNATURES.items():
        kernel.compile(signature)
    os._exit(0)  # The cache is written, and the run needs this core.
