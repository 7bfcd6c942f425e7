"""kill -9 of either side or both while part of a batch is answered."""

import multiprocessing
import os
import random
import signal
from pathlib import Path

import pytest
from batches import STATED_ROUNDS, AllAtOnce, batched, history
from harness import PATIENCE, SEED_SHIFT, drive, free_address, wait_until

import metroloop as ml

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["metroloop.cli.main", "metroloop.controller.serving.launch", "qiskit_aer"]
)


class Halting(AllAtOnce):
    """Takes two jobs at once, and halts its process with the results of some in its hands."""

    def __init__(self, problem, halts):
        super().__init__(problem)
        self.halts = halts

    def capabilities(self):
        return super().capabilities().changed(max_circuits=2)

    def run_batch(self, jobs):
        outcomes = super().run_batch(jobs)
        with Path("played").open("a") as log:
            log.writelines(f"{job.id}\n" for job in jobs)
        for mark in (Path(f"halted-{job.id}") for job in jobs if job.id in self.halts):
            if not mark.exists():
                mark.touch()
                wait_until(lambda mark=mark: mark.with_suffix(".over").exists())
        return outcomes


def be_device(folder, problem, address, halts):
    os.chdir(folder)
    ml.serve_device(Halting(problem, halts), connect=address, timeout=PATIENCE)


def be_controller(folder, problem, address, _):
    os.chdir(folder)
    ml.resume("run") if Path("run").exists() else ml.run(problem, out="run", listen=address)


@pytest.mark.parametrize("rounds", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_nothing_is_lost_or_counted_twice(rounds):
    problem = batched(sizes=STATED_ROUNDS, run__rounds=rounds, run__timeout=PATIENCE)
    expected = drive(problem, out="undisturbed")
    jobs = [job for job, *_ in history("undisturbed")]
    # The third job of a round comes once two answers of its batch are on disk.
    halts = sorted({3, *random.Random(SEED_SHIFT).sample(jobs[4:], rounds - 1)})
    arguments = Path.cwd(), problem, free_address(), halts

    def start(side):
        process = CONTEXT.Process(target=side, args=arguments)
        process.start()
        return process

    running = {side: start(side) for side in (be_controller, be_device)}
    turns = [[be_controller], [be_device], [be_controller, be_device]]
    try:
        for number, job in enumerate(halts):
            wait_until(Path(f"halted-{job}").exists)
            for side in (victims := turns[number % len(turns)]):
                os.kill(running[side].pid, signal.SIGKILL)
                running[side].join()
            Path(f"halted-{job}.over").touch()
            running |= {side: start(side) for side in victims}
        for process in running.values():
            process.join(PATIENCE)
            assert process.exitcode == 0
    finally:
        for process in running.values():
            process.kill()
            process.join()
    assert history("run") == history("undisturbed")
    assert ml.resume("run").estimate == expected.estimate
    # Only the controller died while job 3 was out, so the device still had its result.
    assert Path("played").read_text().split().count("3") == 1
