import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from harness import free_address

import metroloop as ml
from metroloop.controller.studies.pieces import PieceRunner


def test_losing_the_scheduler_keeps_the_finished_pieces_and_says_how_to_go_on():
    def piece(number, pause):
        time.sleep(pause)
        return number

    address, dask = free_address(), [sys.executable, "-m", "dask"]
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    scheduler = subprocess.Popen([*dask, "scheduler", f"--port={address.split(':')[-1]}", *local])
    worker = subprocess.Popen([*dask, "worker", address, "--no-nanny", "--nthreads=1", *local])

    def stop(text):
        if text.startswith("2 of"):
            scheduler.kill()

    try:
        runner = PieceRunner(scheduler=address, folder=Path("kept"), report=stop)
        with pytest.raises(ml.MetroloopError, match=r"lost the Dask scheduler.*same command"):
            runner.map([(str(n), partial(piece, n, 0.1)) for n in range(200)])
    finally:
        for process in (scheduler, worker):
            process.kill()
            process.wait()
    kept = {int(path.stem) for path in Path("kept").iterdir()}
    again = [(str(n), partial(piece, -1, 0)) for n in range(200)]
    results = PieceRunner(workers=1, folder=Path("kept")).map(again)
    assert len(kept) >= 2
    assert results == [n if n in kept else -1 for n in range(200)]
