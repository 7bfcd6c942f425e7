"""What the loop's executors and the tracking of a drift buy: the same runs with and without."""

import time
from contextlib import ExitStack
from unittest import mock

import numpy as np
from benches import FIRST_SEED, drive
from measure import problem, row
from tracking import JUMP_ROUND, followed, path, tracking

import metroloop as ml
from metroloop.controller.rounds.tracking.habits import Habits
from metroloop.controller.rounds.tracking.motion import Motion
from metroloop.controller.serving.lookahead import Lookahead

ROUNDS = "metroloop.controller.rounds."
IDEAL = {"device.kind": "ideal"}


def _patched(patches: dict) -> ExitStack:
    stack = ExitStack()
    for name, value in patches.items():
        stack.enter_context(mock.patch(name, value))
    return stack


def _decision_seconds(run: ml.Problem, *, prepares: bool, branches: bool) -> float:
    """The processor's median time from a reading to the next job, if the device leaves time for
    all the work that can be done ahead."""
    controller, device = ml.Controller(run), ml.open_device(run)
    recorder, lookahead, seconds = controller._recorder, Lookahead(), []
    job = controller.suggest()
    loop = recorder.run.loop
    loop.executor = lookahead
    while not controller.finished:
        out = recorder.run.ledger.out
        for step in lookahead.preparations(loop, out) if prepares else ():
            step()
        for _, step in lookahead.branches(loop, out) if branches else ():
            step()
        outcomes, started = device.run(job), time.process_time()
        controller.ingest(job, outcomes)
        (job,) = recorder.jobs()
        seconds.append(time.process_time() - started)
        recorder.idle()
    return float(np.median(seconds))


def _run_seconds(run: ml.Problem, seed: int, patches: dict) -> float:
    with _patched(patches):
        started = time.process_time()
        drive(run, ml.open_device(run), seed)
        return time.process_time() - started


def _median_ratio(measure, runs: int) -> str:
    """`measure(seed)` gives a time without a mechanism, and one with it."""
    pairs = np.array([measure(FIRST_SEED + number) for number in range(runs)])
    return f"{np.median(pairs[:, 0] / pairs[:, 1]):.2f}"


def executors(runs: int = 5) -> None:
    row("processor time without / with", "")
    for name, shots, branches in ("noisy-su2", 1, True), ("noisy-su2", 1, False), ("t1", 20, False):
        run = problem(name, IDEAL | {"run.rounds": 120, "run.shots": shots})

        def decisions(seed, run=run, branches=branches):
            own = run.changed({"run.seed": seed})
            without = _decision_seconds(own, prepares=branches, branches=False)
            return without, _decision_seconds(own, prepares=True, branches=branches)

        what = "solving each outcome ahead" if branches else "preparing the update"
        row(f"  a decision of {name}: {what}", _median_ratio(decisions, runs))
    whole_runs = {
        "checks in bursts": (problem("su2", IDEAL), {ROUNDS + "loop._BACKLOG": 0}),
        "a chip's shared first design": (
            problem("chip", IDEAL | {"device.qubits": 8}),
            {ROUNDS + "executors.chip._likeness": lambda target: target.number},
        ),
    }
    for what, (run, patches) in whole_runs.items():

        def whole(seed, run=run, patches=patches):
            return _run_seconds(run, seed, patches), _run_seconds(run, seed, {})

        row(f"  a run: {what}", _median_ratio(whole, runs))


#: What is patched to do without each mechanism of the tracking.
WITHOUT = {
    "": {},
    "designing for the lab's shift": {ROUNDS + "tracking.habits.Habits.after": lambda *_: Habits()},
    "expecting the shift to follow": {
        ROUNDS + "tracking.habits.Habits.applied_to": (
            lambda self, belief, _, applied=Habits.applied_to: applied(self, belief, self.estimate)
        )
    },
    "rounds that probe a suspected jump": {
        ROUNDS + "tracking.motion.ByTheRound.suspicion": Motion.suspicion
    },
}


def _followed(run: ml.Problem, seed: int) -> list[float]:
    """On a qubit that walks as fast as is stated and then jumps: the claimed variance before the
    jump, and the rounds beyond 4σ after it."""
    theta = path(seed, run.run.rounds, True)
    error, bar, _ = followed(run, theta, seed).T
    steady = np.mean(bar[JUMP_ROUND // 2 : JUMP_ROUND] ** 2)
    return [steady, np.sum(np.abs(error[JUMP_ROUND:]) > 4 * bar[JUMP_ROUND:])]


def drift(runs: int = 12) -> None:
    """With rounds of 35 shots, a third of those that the tracking was tuned on."""
    row("without / with", "steady variance; rounds beyond 4σ after a jump")
    run = tracking(JUMP_ROUND + 25, {"run.particles": 2000, "run.shots": 35})
    found = {}
    for name, patches in WITHOUT.items():
        with _patched(patches):
            found[name] = np.mean([_followed(run, FIRST_SEED + n) for n in range(runs)], axis=0)
        if name:
            row(f"  {name}", "; ".join(f"{share:.2f}" for share in found[name] / found[""]))
