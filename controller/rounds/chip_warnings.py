"""The warnings of a chip's targets as one short list, with the most doubtful target first."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from metroloop.controller.inference.check.model_check import ALARM
from metroloop.controller.rounds.run import Run

#: The share of sound targets that fail the model check: see "Wrong models" in docs/performance.md.
_FALSE_ALARMS = 0.03
_FALSE_ALARMS_IN_BATCHES = 0.02
#: The chance that any target of a sound chip has odds against it beyond those called clear.
_CLEAR = 0.05
#: So many targets are spoken of. Each of the others still has its own warnings.
_LISTED = 10


class Judged(Protocol):
    """A target's result."""

    @property
    def label(self) -> str: ...
    @property
    def misfit(self) -> float: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def doubtful(self) -> bool: ...


def shared_warnings(targets: Sequence[Judged]) -> list[str]:
    """Those that all of several targets have word for word, and that so concern the run."""
    counts = Counter(warning for target in targets for warning in set(target.warnings))
    return [w for w in targets[0].warnings if counts[w] == len(targets) > 1]


def ranked_by_doubt(targets: Sequence[Judged]) -> list[int]:
    """The places of the targets that are doubtful or have a warning of their own.

    Remarks go last. Before them goes a misfit that chance could explain, since the other warnings
    are seldom accidents.
    """
    shared = set(shared_warnings(targets))
    clear = _clear_misfit(len(targets))

    def doubt(place: int) -> tuple[bool, bool, float]:
        misfit = targets[place].misfit
        return targets[place].doubtful, not math.log10(ALARM) < misfit < clear, misfit

    places = [
        n
        for n, target in enumerate(targets)
        if target.doubtful or not shared.issuperset(target.warnings)
    ]
    return sorted(places, key=doubt, reverse=True)


def _clear_misfit(count: int) -> float:
    """By Ville's inequality, each sound target reaches odds of K about once in K runs at most."""
    return math.log10(max(count / _CLEAR, ALARM))


def chip_warnings(run: Run, targets: Sequence[Judged]) -> list[str]:
    shared = shared_warnings(targets)
    ranked = [n for n in ranked_by_doubt(targets) if set(targets[n].warnings) - set(shared)]
    found = [*_left_out(run), *_by_chance(run, targets)]
    for target in (targets[place] for place in ranked[:_LISTED]):
        own = [warning for warning in target.warnings if warning not in shared]
        found += [f"{target.label}: {warning}" for warning in own]
    if rest := [targets[place].label for place in ranked[_LISTED:]]:
        found.append(f"{len(rest)} more have warnings of their own: {', '.join(rest):.300}")
    return [*found, *shared]


def _by_chance(run: Run, targets: Sequence[Judged]) -> list[str]:
    misfits = [target.misfit for target in targets if target.misfit > math.log10(ALARM)]
    if not misfits or len(targets) == 1:
        return []
    rate = _FALSE_ALARMS_IN_BATCHES if run.problem.run.designs_batches else _FALSE_ALARMS
    clear = _clear_misfit(len(targets))
    return [
        f"{len(misfits)} of {len(targets)} targets fail the model check, and about "
        f"{rate * len(targets):.2g} are expected to by chance. Odds above 10^{clear:.1f} are "
        f"hardly chance, and {sum(misfit >= clear for misfit in misfits)} have those"
    ]


def _left_out(run: Run) -> list[str]:
    """The qubits that "all" would have meant, if the device did not have them as out of order."""
    device = run.capabilities
    if device is None or run.problem.run.targets != "all":
        return []
    described = {entry.qubit for entry in device.calibration.qubits if entry.qubit is not None}
    if not (absent := sorted(described - set(device.usable))):
        return []
    return [f"the device does not offer qubit(s) {', '.join(map(str, absent))}: they are left out"]
