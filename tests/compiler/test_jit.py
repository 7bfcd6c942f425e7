import os
import subprocess
import sys
from pathlib import Path

KERNELS = """
from metroloop.compiler.jit import kernel, reordering_kernel

def double(x):
    return 2 * x

print(kernel(double)(2), reordering_kernel(double)(3))
"""


def test_kernels_run_where_no_cache_can_be_written():
    """A file stands where each folder would go, which stops even a user who may write anywhere."""
    Path("kernels.py").write_text(KERNELS)
    (blocked := Path("__pycache__").absolute()).touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    command = [sys.executable, "kernels.py"]
    done = subprocess.run(command, env=os.environ | homes, capture_output=True, text=True)
    assert done.stdout == "4 6\n"
    assert done.stderr.count("set NUMBA_CACHE_DIR") == 1
