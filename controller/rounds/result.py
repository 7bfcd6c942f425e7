"""What a run reports."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.compiler.display import Shown
from metroloop.controller.inference.regions import Region, credible_region, nuisances, uncertainty
from metroloop.controller.rounds.advice import warnings_of
from metroloop.controller.rounds.latency import Latency
from metroloop.controller.rounds.ledger import Ledger


@dataclass(frozen=True)
class RunResult(Shown):
    """The state of a run.

    `uncertainty` is the posterior's root-mean-square error of each parameter, and `expected_score`
    the mean cost of `estimate` under it. `truth` and its `score` come from simulated devices.
    `misfit` is log10 of the odds against the model; from 1.2 on there is a warning. `uses` and
    `duration` are what was spent, and `nuisance` has each one's `estimate` and `uncertainty`.
    """

    rounds: int
    shots: int
    lost_shots: int
    finished: bool
    parameters: list[str]
    estimate: list[float]
    uncertainty: list[float]
    region: Region
    expected_score: float
    truth: list[float] | None
    score: float | None
    effective_sample_size: float
    misfit: float
    decision_ms: Latency = field(compare=False)
    warnings: list[str]
    folder: Path | None = field(compare=False)
    uses: int = 0
    duration: float = 0.0
    nuisance: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def to_data(self) -> dict[str, Any]:
        """In JSON's types."""
        nested = {"region": self.region.to_data(), "decision_ms": vars(self.decision_ms)}
        return vars(self) | nested | {"folder": self.folder and str(self.folder)}


def result_of(ledger: Ledger, folder: Path | None) -> RunResult:
    ledger.pipeline.catch_up()
    loop, truth = ledger.loop_so_far(), ledger.truth
    (target,), (check,) = loop.targets, ledger.pipeline.checks
    belief = target.belief
    spread = uncertainty(belief)
    score = truth and float(ledger.problem.cost.value(np.array([truth]), belief.estimate)[0])
    return RunResult(
        rounds=loop.clock.rounds,
        shots=ledger.shots,
        lost_shots=ledger.lost,
        finished=ledger.finished,
        parameters=list(ledger.problem.model.names),
        estimate=belief.estimate.tolist(),
        uncertainty=spread.tolist(),
        region=credible_region(belief),
        expected_score=belief.score,
        truth=truth,
        score=score if isinstance(score, float) and np.isfinite(score) else None,
        effective_sample_size=belief.effective_size,
        misfit=check.misfit,
        decision_ms=ledger.latency.summary(),
        warnings=warnings_of(ledger, target, check),
        folder=folder,
        uses=target.spent.uses,
        duration=target.spent.duration,
        nuisance=nuisances(belief),
    )
