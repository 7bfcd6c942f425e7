"""The verdict on a live run's model."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from metroloop.compiler.problem.nuisance import DRIFT
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.faults import Fault
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.rounds.cures.candidates import Cause
from metroloop.controller.rounds.cures.caveat import doubt, remark
from metroloop.controller.rounds.cures.hindsight import could_hide_a_line, shows_drift
from metroloop.controller.rounds.cures.replay import Replay
from metroloop.controller.rounds.cures.search import search
from metroloop.controller.rounds.cures.sweep import NOISE_GAIN
from metroloop.controller.rounds.cures.verdict import (
    BEYOND_CHANCE,
    MISFIT,
    NO_SIGNAL,
    Verdict,
    edge_warnings,
    misfit_words,
)
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.learner import Learner

#: The trials replay about this many observations in all.
_REPLAYED = 2000
#: The number of trials stays within these limits.
_FEWEST_TRIALS = 3
_MOST_TRIALS = 8
#: With fewer signals than this, it is too early to say that they hold nothing.
_FEWEST_SIGNALS = 16
#: In place of the symptom of a drift, if experiments that are alike do not show one.
_DISAGREEMENT = "the later experiments point to another value than the earlier ones"
#: These causes are not told from the height and the shape of the line that a search has found.
_SEEN_OFF_THE_LINE = {Cause.PHOTONS, Cause.INVERTED, Cause.OUTSIDE}
#: In place of any other cure, which would fit a sideband as well as the line that was sought.
_UNSEARCHED = (
    "No cure is offered, since the run may have settled on another line or a sideband: much of the "
    "range had too few shots to show one. Sweep all of it, and `analyse` that scan"
)
#: The trials take a while, and a run may be asked for its result many times.
_TRIED: WeakKeyDictionary[Posterior, "_Tried"] = WeakKeyDictionary()


class _Tried(NamedTuple):
    """A sentence on the cures, the suggestions, and whether the misfit leaves the estimate be."""

    words: str
    suggestions: Sequence[str] = ()
    is_harmless: bool = False


def misfit_warnings(learner: Learner, check: ModelCheck, *, is_harmless: bool = False) -> list[str]:
    """Warnings that say what the model check has seen, but name no cause."""
    found = []
    if fault := check.fault:
        head = misfit_words(check.misfit, is_harmless=is_harmless)
        found.append(f"{head}: {_symptom(fault, learner)}")
    if check.impossible:
        found.append(
            f"{MISFIT}: {check.impossible} round(s) had an outcome that it gives zero probability"
        )
    return found


def _symptom(fault: Fault, learner: Learner) -> str:
    """A run that has outgrown its log has long been repeating its experiments."""
    log = learner.log
    needs_proof = DRIFT in fault.keys and log.is_whole and not learner.problem.drifts
    if needs_proof and not shows_drift(learner.posterior, log.lessons):
        return _DISAGREEMENT
    return fault.symptom


def _tried(learner: Learner, check: ModelCheck) -> _Tried:
    log = learner.log
    problem = learner.problem.alone
    if not log.size:
        return _Tried("Its rounds are too large for any cure to be tried on them")
    if log.is_whole:
        stated = Replay(problem, log.lessons, learner.posterior, check)
    elif (stated := Replay.of(problem, log.lessons)).fits:
        return _Tried(f"No cure could be tried, since the first {log.size} jobs do not show it")
    found = search(stated, min(max(_REPLAYED // log.size, _FEWEST_TRIALS), _MOST_TRIALS))
    rows = [row for lesson in log.lessons for row in lesson.observations]
    causes = {cure.cause for cure in found.mended.cures} if found.mended else set()
    if not (causes and causes <= _SEEN_OFF_THE_LINE) and could_hide_a_line(learner.posterior, rows):
        return _Tried(_UNSEARCHED)
    words = found.words(stated.belief)
    if not log.is_whole:  # A shift that is small beside their error bar may be large in the end.
        return _Tried(f"{words} (from the first {log.size} jobs)", found.suggestions)
    # Readings that disagree along θ itself move the estimate, whatever their cause.
    is_along_theta = check.fault is not None and DRIFT in check.fault.keys
    may_be_chance = check.misfit < BEYOND_CHANCE and not is_along_theta and stated.explains_all
    is_bounded = not check.impossible and (found.mended is not None or may_be_chance)
    return _Tried(words, found.suggestions, is_bounded and not found.moves(stated.belief))


def _signals_are_flat(posterior: Posterior) -> bool:
    """Whether uncalibrated signals follow the model no better than noise would. The model check
    cannot see that, since it is blind to signals for as long as their levels are not known."""
    series = posterior.longest_series
    if series is None or series.count < _FEWEST_SIGNALS:
        return False
    return bool(2 * series.log_likelihood(series.sums(posterior.belief)).max() < NOISE_GAIN)


def live_verdict(target: Estimator, check: ModelCheck, *, tries_cures: bool) -> Verdict:
    """A misfit is a doubt until trials have shown that it cannot move the estimate."""
    posterior = target.posterior
    learner = target.learner
    log = learner.log
    # The cures are unknown noise, which an ensemble's likelihood cannot follow.
    tries_cures = tries_cures and target.problem.slots.kind != "ensemble"
    if _signals_are_flat(posterior):
        return Verdict([doubt(f"{MISFIT} the signals. {NO_SIGNAL}")])
    if not (check.fault or check.impossible):
        return Verdict(edge_warnings(target.belief))
    if log.size and Replay(target.problem, log.lessons, posterior, check).has_no_signal:
        first, *others = map(doubt, misfit_warnings(learner, check))
        return Verdict([first.followed_by(f". {NO_SIGNAL}"), *others])
    if not tries_cures:
        warnings = map(doubt, misfit_warnings(learner, check))
        return Verdict([*warnings, *edge_warnings(target.belief)])
    if posterior not in _TRIED:
        _TRIED[posterior] = _tried(learner, check)
    words, suggestions, is_harmless = _TRIED[posterior]
    texts = misfit_warnings(learner, check, is_harmless=is_harmless)
    first, *others = map(remark if is_harmless else doubt, texts)
    edges = edge_warnings(target.belief, suggestions)
    return Verdict([first.followed_by(f". {words}"), *others, *edges], suggestions)
