"""The verdict on the model of a recorded scan."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.quantities import amount
from metroloop.controller.inference.check import pattern
from metroloop.controller.inference.check.model_check import ALARM, ModelCheck
from metroloop.controller.inference.edges import pressed_edges, presses_on_prior
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.rounds.cures.caveat import Caveat, doubt, remark
from metroloop.controller.rounds.cures.search import CureSearch, search
from metroloop.controller.rounds.cures.sweep import CHANCE_GAIN, FIRST_ROWS, SweepFit
from metroloop.controller.rounds.cures.verdict import (
    BETTER,
    BEYOND_CHANCE,
    MISFIT,
    NO_SIGNAL,
    PATTERN,
    SCATTER,
    Verdict,
    edge_warnings,
    misfit_words,
)

#: The trials fit about this many rows in all.
_FITTED_ROWS = 500
#: The number of trials stays within these limits. The fewest are enough if the residuals point to
#: nothing.
_FEWEST_TRIALS = 3
_MOST_TRIALS = 8
#: Flat readings at fewer settings than this, or with several sequences, may be as designed.
_FLAT_SETTINGS = 8


def _is_flat(fit: SweepFit, is_alarmed: bool) -> bool:
    """Whether the scan shows no signal although it should. A train of correct pulses reads alike at
    any length, so flat readings alone are no fault; but a swept knob has to change them."""
    knobs = {row.setting.knobs for row in fit.rows}
    should_vary = len(knobs) >= _FLAT_SETTINGS and pattern.is_one_curve(fit.rows)
    is_doubtful = should_vary or fit.is_signal or is_alarmed or fit.excess > 1
    return is_doubtful and fit.has_no_signal


def _searched(fit: SweepFit) -> tuple[CureSearch, SweepFit]:
    """The search for a cure, and the fit that the cures were compared with, which has no more than
    the first rows."""
    if len(fit.rows) > FIRST_ROWS:
        fit = fit.of_first_rows()
    most = min(max(_FITTED_ROWS // len(fit.rows), _FEWEST_TRIALS), _MOST_TRIALS)
    if fit.is_tolerable and not (fit.has_pattern or fit.is_hinted):
        for_misfit = 0 if fit.fits else _FEWEST_TRIALS
        most = max(len(pressed_edges(fit.belief)) + for_misfit, 1)
    return search(fit, most), fit


def _scatter(excess: float, belief: Belief) -> str:
    units = belief.model.parameters.theta_units

    def in_words(errors: Array) -> str:
        return ", ".join(f"± {words}" for words in map(amount, errors, errors, units))

    honest = in_words(uncertainty(belief))
    naive = in_words(uncertainty(belief) / excess**0.5)
    return (
        f"{SCATTER} (χ² per degree of freedom is {excess:.1f}), so the error "
        f"bar is widened to {honest}; that noise alone would give {naive}"
    )


def _with_rows(found: CureSearch, outliers: Sequence[Observation]) -> tuple[CureSearch, str]:
    """The search with its mended fit extended by the outliers that now fit, and a clause that says
    so. A wrong model makes outliers of sound rows, which a cure takes back."""
    if not (found.mended and outliers):
        return found, ""
    trial = found.mended.trial
    assert isinstance(trial, SweepFit)
    rows = [*trial.rows, *outliers]
    is_used = np.arange(len(rows)) < len(trial.rows)
    sound = [*compress(rows, ~is_used & ~trial.residuals_of(rows).outliers(is_used))]
    mended = found.mended._replace(trial=trial.extended(sound))
    words = f"; {len(sound)} of the {len(outliers)} outliers then fit too" if sound else ""
    return found._replace(mended=mended), words


def scan_verdict(
    fit: SweepFit,
    outliers: Sequence[Observation],
    belief: Belief,
    check: ModelCheck,
    *,
    tries_cures: bool,
) -> Verdict:
    """`belief` is the result, which the `check` has watched come about."""
    is_alarmed = bool(check.fault or check.impossible)
    alarm_log10_odds = math.log10(ALARM)
    if _is_flat(fit, is_alarmed):
        return Verdict([doubt(f"{MISFIT} the outcomes. {NO_SIGNAL}")], misfit=alarm_log10_odds)
    edges = pressed_edges(belief)
    if fit.fits and not (edges or is_alarmed):
        return Verdict()
    found, compared = _searched(fit) if tries_cures else (CureSearch(None, []), fit)
    with_outliers, taken_back = _with_rows(found, outliers)
    cures = f". {with_outliers.words(belief)}{taken_back}" if tries_cures else ""
    notes = [remark(_scatter(fit.excess, belief))] if fit.excess > 1 else []
    at_edges = edge_warnings(belief, found.suggestions)

    is_wrong = not fit.is_tolerable or (is_alarmed and not (notes or fit.has_pattern))
    log10_odds = -math.log10(max(fit.chance_of_pattern, 1e-300))
    is_harmless = not (presses_on_prior(belief) or found.moves(compared.belief))
    if found.mended:
        is_wrong |= not (is_harmless and fit.is_mild)
        # Half of the fall in χ² beyond what chance allows is a logarithm of odds.
        log10_odds = (found.mended.trial.gain_over(compared) - 1) * CHANCE_GAIN / 2 / math.log(10)
    else:  # Then only an alarm that the residuals do not bear out is known to do no harm.
        is_harmless &= tries_cures and fit.fits and check.misfit < BEYOND_CHANCE
    if is_wrong:
        log10_odds = max(log10_odds, alarm_log10_odds, check.misfit)
        head = misfit_words(log10_odds, is_harmless=is_harmless)
        return Verdict(
            [Caveat(head + cures, is_doubtful=not is_harmless), *at_edges, *notes],
            found.suggestions,
            log10_odds,
        )
    if found.mended:
        head = f"{BETTER}, though the estimate hardly depends on it"
        return Verdict([remark(head + cures), *at_edges, *notes], found.suggestions)
    if fit.has_pattern and not notes:
        notes = [remark(f"{PATTERN}, which counts as noise in the error bar")]
    warnings = [*at_edges, *notes]
    if warnings:
        warnings[-1] = warnings[-1].followed_by(cures)
    return Verdict(warnings)
