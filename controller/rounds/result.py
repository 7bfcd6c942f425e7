"""What a run reports."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.compiler.display import Shown
from metroloop.controller.inference.regions import Region, credible_region, nuisances, uncertainty
from metroloop.controller.rounds.advice import warnings_of
from metroloop.controller.rounds.chip_warnings import chip_warnings
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.latency import Latency
from metroloop.controller.rounds.ledger import Ledger

#: The keys of a result that say nothing of any one target.
_OF_THE_RUN = ("decision_ms", "folder", "targets")


@dataclass(frozen=True)
class RunResult(Shown):
    """The state of a run.

    `uncertainty` is the posterior's root-mean-square error of each parameter, and `expected_score`
    the mean cost of `estimate` under it. `truth` and its `score` come from simulated devices.
    `misfit` is log10 of the odds against the model; from 1.2 on there is a warning. `uses` and
    `duration` are what was spent, and `nuisance` has each one's `estimate` and `uncertainty`.

    On a chip, `targets` has the result of each. The shots and uses here are then their sum, the
    misfit their largest, the warnings a ranked digest, and the rest is the first target's.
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
    targets: "list[TargetResult]" = field(default_factory=list, repr=False)

    def to_data(self) -> dict[str, Any]:
        """In JSON's types."""
        nested: dict[str, Any] = {
            "region": self.region.to_data(),
            "decision_ms": vars(self.decision_ms),
        }
        nested["targets"] = [target.to_data() for target in self.targets]
        return vars(self) | nested | {"folder": self.folder and str(self.folder)}


@dataclass(frozen=True)
class TargetResult(RunResult):
    """The result of the qubits `target` of a chip. Its fields may also be read as keys."""

    target: list[int] = field(default_factory=list)

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def to_data(self) -> dict[str, Any]:
        own = {key: value for key, value in super().to_data().items() if key not in _OF_THE_RUN}
        return {"target": self.target} | own


def result_of(ledger: Ledger, folder: Path | None) -> RunResult:
    ledger.pipeline.catch_up()
    loop = ledger.loop_so_far()
    shared: dict[str, Any] = {
        "rounds": loop.clock.rounds,
        "finished": ledger.finished,
        "parameters": list(ledger.problem.model.names),
        "decision_ms": ledger.latency.summary(),
        "folder": folder,
    }
    parts = [shared | _fields_of(ledger, target) for target in loop.targets]
    if not (ledger.problem.run.targets and ledger.capabilities):
        return RunResult(**parts[0])
    targets = [
        TargetResult(**own, target=list(qubits))
        for own, qubits in zip(parts, loop.layout.targets, strict=True)
    ]
    of_chip: dict[str, Any] = {
        "misfit": max(target.misfit for target in targets),
        "warnings": chip_warnings(ledger, targets),
        "targets": targets,
    }
    for key in ("shots", "lost_shots", "uses"):
        of_chip[key] = sum(own[key] for own in parts)
    return RunResult(**parts[0] | of_chip)


def _fields_of(ledger: Ledger, target: Estimator) -> dict[str, Any]:
    """Those of a result that describe one target."""
    tally, check = ledger.tallies[target.number], ledger.pipeline.checks[target.number]
    belief, truth = target.belief, tally.truth
    score = truth and float(ledger.problem.cost.value(np.array([truth]), belief.estimate)[0])
    return {
        "shots": tally.shots,
        "lost_shots": tally.lost,
        "estimate": belief.estimate.tolist(),
        "uncertainty": uncertainty(belief).tolist(),
        "region": credible_region(belief),
        "expected_score": belief.score,
        "truth": truth,
        "score": score if isinstance(score, float) and np.isfinite(score) else None,
        "effective_sample_size": belief.effective_size,
        "misfit": check.misfit,
        "warnings": warnings_of(ledger, target, check),
        "uses": target.spent.uses,
        "duration": target.spent.duration,
        "nuisance": nuisances(belief),
    }
