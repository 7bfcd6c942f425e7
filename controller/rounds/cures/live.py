"""The verdict on a live run's model."""

from weakref import WeakKeyDictionary

from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.rounds.cures.caveat import doubt
from metroloop.controller.rounds.cures.replay import Replay
from metroloop.controller.rounds.cures.search import search
from metroloop.controller.rounds.cures.sweep import NOISE_GAIN
from metroloop.controller.rounds.cures.verdict import (
    MISFIT,
    NO_SIGNAL,
    Verdict,
    edge_warnings,
    misfit_words,
)
from metroloop.controller.rounds.estimator import Estimator

#: The trials replay about this many observations in all.
_REPLAYED = 2000
#: The number of trials stays within these limits.
_FEWEST_TRIALS = 3
_MOST_TRIALS = 8
#: With fewer signals than this, it is too early to say that they hold nothing.
_FEWEST_SIGNALS = 16
#: The trials take a while, and a run may be asked for its result many times.
_TRIED: WeakKeyDictionary[Posterior, tuple[str, list[str]]] = WeakKeyDictionary()


def misfit_warnings(check: ModelCheck) -> list[str]:
    """Warnings that say what the model check has seen, but name no cause."""
    found = []
    if fault := check.fault:
        found.append(f"{misfit_words(check.misfit)}: {fault.symptom}")
    if check.impossible:
        found.append(
            f"{MISFIT}: {check.impossible} round(s) had an outcome that it gives zero probability"
        )
    return found


def _tried(target: Estimator, check: ModelCheck) -> tuple[str, list[str]]:
    """A sentence on the cures, and the suggestions."""
    log = target.learner.log
    problem = target.problem.alone
    if not log.size:
        return "Its rounds are too large for any cure to be tried on them", []
    if log.is_whole:
        stated = Replay(problem, log.lessons, target.posterior, check)
    elif (stated := Replay.of(problem, log.lessons)).fits:
        return f"No cure could be tried, since the first {log.size} jobs do not show it", []
    found = search(stated, min(max(_REPLAYED // log.size, _FEWEST_TRIALS), _MOST_TRIALS))
    part = "" if log.is_whole else f" (from the first {log.size} jobs)"
    return found.words(stated.belief) + part, found.suggestions


def _signals_are_flat(posterior: Posterior) -> bool:
    """Whether uncalibrated signals follow the model no better than noise would. The model check
    cannot see that, since it is blind to signals for as long as their levels are not known."""
    series = posterior.longest_series
    if series is None or series.count < _FEWEST_SIGNALS:
        return False
    return bool(2 * series.log_likelihood(series.sums(posterior.belief)).max() < NOISE_GAIN)


def live_verdict(target: Estimator, check: ModelCheck, *, tries_cures: bool) -> Verdict:
    posterior = target.posterior
    log = target.learner.log
    if _signals_are_flat(posterior):
        return Verdict([doubt(f"{MISFIT} the signals. {NO_SIGNAL}")])
    if not (warnings := [*map(doubt, misfit_warnings(check))]):
        return Verdict(edge_warnings(target.belief))
    first, *others = warnings
    if log.size and Replay(target.problem, log.lessons, posterior, check).has_no_signal:
        return Verdict([first.followed_by(f". {NO_SIGNAL}"), *others])
    if not tries_cures:
        return Verdict([*warnings, *edge_warnings(target.belief)])
    if posterior not in _TRIED:
        _TRIED[posterior] = _tried(target, check)
    words, suggestions = _TRIED[posterior]
    edges = edge_warnings(target.belief, suggestions)
    return Verdict([first.followed_by(f". {words}"), *others, *edges], suggestions)
