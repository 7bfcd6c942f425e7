"""How much of the provable gain the online testers get."""

import statistics
from collections.abc import Iterator

import numpy as np
from measure import problem, row

import metroloop as ml
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.compiler.testers.bound import prove_bound
from metroloop.compiler.testers.objective import Objective, objective_for
from metroloop.controller.design.purposes.model_test import Tests


def posteriors(seed: int, rounds: set[int]) -> Iterator[tuple[Objective, ml.Tester]]:
    """The objectives of these rounds of a real run, with the tester that the run used."""
    run = problem("noisy-su2", {"run.seed": seed, "device.kind": "ideal", "device.truth": None})
    controller, device = ml.Controller(run), ml.open_device(run)
    # The first round is solved on the prior itself, which particles only approximate.
    belief = integrate_prior(run.model, 1).belief
    for number in range(1, max(rounds) + 1):
        job = controller.suggest()
        (target,) = controller._recorder.run.loop.targets
        # A test of the model is not meant to gain anything.
        is_test = (target.memory.get(Tests) or Tests()).last_step == number
        if number in rounds and job.tester and not is_test:
            yield objective_for(belief, 1, None), job.tester
        controller.ingest(job, device.run(job))
        target.learn()
        belief = target.belief


def quality() -> None:
    shares = []
    for seed in range(10):
        rounds = {
            1 + seed % 2,
            *np.geomspace(3, 500, 19).round().astype(int) + np.arange(19) + seed,
        }
        for objective, tester in posteriors(seed, rounds):
            with one_thread():
                gain = objective.gain(tester)
                shares.append(gain / prove_bound(objective, tester.slots, gain).gain)
    median, worst = statistics.median(shares), min(shares)
    row(
        f"online gain / bound, {len(shares)} posteriors: median",
        f"{median:.2%}",
        "99.5%",
        median >= 0.995,
    )
    row("the same: worst", f"{worst:.2%}", "98%", worst >= 0.98)
