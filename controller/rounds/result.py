"""What a run reports."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.backends.chip import name_of
from metroloop.compiler.display import Shown
from metroloop.controller.inference.fringes import solutions_of
from metroloop.controller.inference.regions import Region, credible_region, nuisances, uncertainty
from metroloop.controller.rounds.advice.error_budget import error_budget
from metroloop.controller.rounds.advice.target import verdict_on, warnings_of
from metroloop.controller.rounds.chip_warnings import chip_warnings
from metroloop.controller.rounds.cures.caveat import any_doubt
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.latency import Latency
from metroloop.controller.rounds.run import Run
from metroloop.controller.target_keys import label_of

#: The keys of a result that say nothing of any one target.
_OF_THE_RUN = ("decision_ms", "folder", "targets")
#: On a chip, cures are tried for no more targets than this.
CURED_TARGETS = 3


@dataclass(frozen=True)
class RunResult(Shown):
    """The state of a run.

    `uncertainty` is the posterior's root-mean-square error of each parameter, and `expected_score`
    the mean cost of `estimate` under it. `truth` and its `score` come from simulated devices.
    `misfit` is log10 of the odds against the model; from 1.2 on there is a warning. `uses` and
    `duration` are what was spent, and `nuisance` has each one's `estimate` and `uncertainty`.
    `suggestions` are arguments for `--set` that were tried on the data, and together mended a
    misfit. If separate answers remain, `solutions` has the `weight`, `estimate` and `uncertainty`
    of each, from the likeliest down; `estimate` is then still their mean. Under the cost
    `discrimination` it has every hypothesis, and `estimate` is the likeliest.
    A run that follows a
    drift lists its `jumps`: the likeliest `round` and time `at` of each, the round in which it was
    `noticed`, and the estimate `before` it. If the result is `doubtful`, its estimate should not be
    used, and a warning says why unless there are no data; other warnings are only remarks.
    `error_budget` has the parts of `uncertainty`, which add in squares: "statistical", and one for
    each imperfection that was allowed for.
    Of a recorded scan, `lines` has the `frequency`, `uncertainty` and `height` of each line that
    was seen, and `name` is what the lab called the qubit.

    On a chip, `targets` has the result of each. The shots and uses here are then their sum, the
    misfit their largest, the warnings a ranked digest, the suggestions those of all, it is
    doubtful if any target is, and the rest is the first target's.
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
    suggestions: list[str] = field(default_factory=list)
    solutions: list[dict[str, Any]] = field(default_factory=list)
    jumps: list[dict[str, Any]] = field(default_factory=list)
    doubtful: bool = field(default=False, kw_only=True)
    error_budget: dict[str, list[float]] = field(default_factory=dict, kw_only=True)
    lines: list[dict[str, float]] = field(default_factory=list, kw_only=True)
    name: str = field(default="", kw_only=True)
    #: The column that the rows of a scan were grouped by, whose value is the `name`.
    _column: str = field(default="", repr=False, compare=False, kw_only=True)
    #: By the name of a parameter or a nuisance, for display.
    _units: dict[str, str] = field(default_factory=dict, repr=False, compare=False, kw_only=True)

    def to_data(self) -> dict[str, Any]:
        """In JSON's types."""
        nested: dict[str, Any] = {
            "region": self.region.to_data(),
            "decision_ms": vars(self.decision_ms),
        }
        nested["targets"] = [target.to_data() for target in self.targets]
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return public | nested | {"folder": self.folder and str(self.folder)}


@dataclass(frozen=True)
class TargetResult(RunResult):
    """The result of the qubits `target` of a chip, whose `name` is as the lab wrote it. Its fields
    may also be read as keys."""

    target: list[int] = field(default_factory=list)

    @property
    def label(self) -> str:
        """What messages call it: "qubit 3", "qubit qB4" or "flux = 0.06"."""
        if self._column:
            return f"{self._column} = {self.name}"
        is_unnamed = self.name in ("", label_of(tuple(self.target)))
        return name_of(self.target) if is_unnamed else f"qubit {self.name}"

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def to_data(self) -> dict[str, Any]:
        own = {key: value for key, value in super().to_data().items() if key not in _OF_THE_RUN}
        return {"target": self.target, "name": self.name} | own


def result_of(run: Run, folder: Path | None, now: float | None = None) -> RunResult:
    """As of the last reading, or for a θ that drifts by the clock, of `now` on the wall clock."""
    loop = run.loop_for_result(now)
    shared: dict[str, Any] = {
        "rounds": loop.clock.rounds,
        "finished": run.has_ended(),
        "parameters": list(run.problem.model.parameters.names),
        "decision_ms": run.latency.summary(),
        "folder": folder,
    }
    checks = run.checks
    by_doubt = sorted(
        range(len(checks)), key=lambda n: (not checks[n].impossible, -checks[n].misfit)
    )
    cured = by_doubt[:CURED_TARGETS] if run.has_ended() else []
    parts = [
        shared | _fields_of(run, target, tries_cures=target.number in cured)
        for target in loop.targets
    ]
    if not (run.problem.run.targets and run.capabilities):
        return RunResult(**parts[0])
    targets = [
        TargetResult(**own, target=list(qubits))
        for own, qubits in zip(parts, loop.layout.targets, strict=True)
    ]
    of_chip: dict[str, Any] = {
        "misfit": max(target.misfit for target in targets),
        "warnings": chip_warnings(run, targets),
        "doubtful": any(target.doubtful for target in targets),
        "targets": targets,
        "suggestions": _together([targets[number].suggestions for number in by_doubt]),
    }
    for key in ("shots", "lost_shots", "uses"):
        of_chip[key] = sum(own[key] for own in parts)
    return RunResult(**parts[0] | of_chip)


def _together(suggestions: list[list[str]]) -> list[str]:
    """Of two for one key, the first."""
    by_key: dict[str, str] = {}
    for text in (text for own in suggestions for text in own):
        by_key.setdefault(text.partition("=")[0], text)
    return list(by_key.values())


def _fields_of(run: Run, target: Estimator, *, tries_cures: bool) -> dict[str, Any]:
    """Those of a result that describe one target."""
    tally = run.ledger.tallies[target.number]
    check = run.checks[target.number]
    belief = target.belief
    truth = tally.truth
    score = truth and float(run.problem.cost.value(np.array([truth]), belief.estimate)[0])
    verdict = verdict_on(run, target, tries_cures=tries_cures)
    caveats = warnings_of(run, target, verdict)
    notes = run.target_notes[target.number] if run.target_notes else {}
    solutions = [each._asdict() for each in solutions_of(belief)] if tally.shots else []
    if notes.get("shots") == tally.shots:  # Nothing has been measured since the scan.
        solutions = notes.get("solutions") or solutions
    return {
        "name": notes.get("name") or label_of(run.loop.layout.targets[target.number]),
        "_column": notes.get("column", ""),
        "lines": notes.get("lines", []),
        "shots": tally.shots,
        "lost_shots": tally.lost,
        "estimate": belief.estimate.tolist(),
        "uncertainty": uncertainty(belief).tolist(),
        "region": credible_region(belief),
        "expected_score": belief.score,
        "truth": truth,
        "score": score if isinstance(score, float) and np.isfinite(score) else None,
        "effective_sample_size": belief.effective_size,
        "misfit": max(check.misfit, verdict.misfit),
        "warnings": [caveat.text for caveat in caveats],
        "doubtful": any_doubt(caveats) or not tally.shots,
        "error_budget": error_budget(target),
        "uses": target.spent.uses,
        "duration": target.spent.duration,
        "nuisance": nuisances(target.posterior.reported),
        "suggestions": list(verdict.suggestions),
        "solutions": solutions,
        "jumps": [jump._asdict() for jump in target.learner.track.jumps],
        "_units": target.problem.model.parameters.units,
    }
