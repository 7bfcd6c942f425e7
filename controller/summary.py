"""A ledger summed up as a result, with its warnings."""

from pathlib import Path

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.inference import regions
from metroloop.controller.rounds.ledger import Ledger
from metroloop.controller.rounds.result import RunResult


def result_of(ledger: Ledger, folder: Path | None) -> RunResult:
    ledger.catch_up()
    belief, truth = ledger.belief, ledger.truth
    spread = regions.uncertainty(belief)
    score = truth and float(ledger.problem.cost.value(np.array([truth]), belief.estimate)[0])
    return RunResult(
        rounds=ledger.rounds,
        shots=ledger.shots,
        lost_shots=ledger.lost,
        finished=ledger.finished,
        parameters=list(ledger.problem.model.names),
        estimate=belief.estimate.tolist(),
        uncertainty=spread.tolist(),
        region=regions.credible_region(belief),
        expected_score=belief.score,
        truth=truth,
        score=score if isinstance(score, float) and np.isfinite(score) else None,
        effective_sample_size=ledger.loop.posterior.effective_size,
        misfit=ledger.check.evidence,
        decision_ms=ledger.latency.summary(),
        warnings=_warnings(ledger, spread),
        folder=folder,
    )


def _warnings(ledger: Ledger, spread: Array) -> list[str]:
    warnings = ledger.check.warnings
    if ledger.lost:
        warnings.append(f"{ledger.lost} shot(s) were lost; losses are assumed not to depend on θ")
    # A batch of shots can leave many narrow modes, and each needs particles of its own.
    size, run = len(spread), ledger.problem.run
    needed = size * (100 if run.shots < 100 else 600)
    if size > 1 and run.particles < needed and ledger.loop.posterior.renew:
        warnings.append(f"run.particles: use {needed} or more for an error bar to trust")
    if run.precision and ledger.finished and np.linalg.norm(spread) > run.precision:
        warnings.append(
            f"run.precision = {run.precision:g} was not reached in {ledger.rounds} rounds"
        )
    return warnings
