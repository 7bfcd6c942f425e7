"""Statistical claims, each of which a sound product fails less than once in 10,000 tries.

A claim about an error bar is put to the pooled z-scores of many quick runs, and one about how often
something happens to the binomial law. No bound is fitted to a seed: each follows from
`FALSE_ALARM`. test_pooling.py works out the false alarms and the power.
"""

from dataclasses import dataclass

import numpy as np
from harness import at_random_truth, diagnosis, finish, losses, seeded
from scipy.stats import binom, chi2, norm

import metroloop as ml

#: What each bound is built for: half of the promised 1e-4, as a reserve for heavy tails.
FALSE_ALARM = 5e-5
#: So many z-scores show an error bar that is 1.5 times too small more than nine times in ten.
ENOUGH = 100
#: Runs for a claim that something nearly always happens. For a rate of 95%, half must show it.
FEW = 8
#: A posterior with a faint second fringe is now and then off by many error bars, and rightly so.
#: One such run must not decide a claim, so a z-score counts for no more than this.
CLIP = 2.75
#: Heavy tails put variance beyond the clip. At least this share is taken to stay inside.
KEPT_VARIANCE = 0.6
#: For a single run, in error bars. A Gaussian passes it once in two million runs, and Student's t
#: with 20 degrees of freedom once in 14,000. It finds a wrong answer, not a wrong error bar.
NEAR = 5.0
#: The share of sound runs that may be warned of, as docs/performance.md has it.
WARNED = 0.05
#: Under a sound model a Bayes factor ever passes K with a chance of at most 1 / K (Ville's
#: inequality), and the prior odds of the faults that are tested add up to less than 3.
SOUND_MISFIT = np.log10(3 / FALSE_ALARM)
#: How the warning begins that goes with a diagnosed fault.
MISFIT = "the model does not fit the outcomes"
#: Enough for one use of a channel. With no limit, choosing the qubits takes half of a quick run.
_QUBITS = 4


@dataclass(frozen=True)
class Run:
    """A finished run. `problem.device.truth` is θ in its last round; `fault` is its `diagnosis`."""

    problem: ml.Problem
    result: ml.RunResult
    fault: str | None

    @property
    def z(self):
        """Each parameter's error, in units of its error bar."""
        return offset(self.problem, self.result.estimate) / self.result.uncertainty

    @property
    def losses(self):
        """The true and the claimed loss."""
        return losses(self.problem, self.result)

    @property
    def is_covered(self):
        return self.result.region.contains(self.problem.device.truth)


def offset(problem, estimate):
    """The estimate less the truth, taken the short way round a circle or SU(2)."""
    truth = np.array(problem.device.truth)
    images = [truth]
    if isinstance(problem.cost, ml.Cosine):
        images += [truth - 2 * np.pi, truth + 2 * np.pi]
    if isinstance(problem.cost, ml.Fidelity):
        images += [truth - np.pi * truth / np.linalg.norm(truth)]
    return min((estimate - image for image in images), key=np.linalg.norm)


def run_once(problem, world=None, *, capabilities=None, watch=None):
    """As `drive`. With `capabilities`, the controller is told those and not the device's own."""
    device = ml.open_device(problem.changed(world or {}))
    capabilities = capabilities or device.capabilities()
    if capabilities.qubits is None:
        capabilities = capabilities.changed(qubits=_QUBITS)
    with ml.Controller(problem, capabilities=capabilities) as controller:
        result = finish(controller, device, watch)
        return Run(problem.changed({"device.truth": device.truth}), result, diagnosis(controller))


def over_prior(problem, count, world=None, **options):
    """Runs at truths drawn from the prior, over which an exact posterior is exactly calibrated."""
    return [run_once(at_random_truth(problem, seed), world, **options) for seed in range(count)]


def over_seeds(problem, count, world=None, **options):
    """Runs at the problem's own truth. They are calibrated once the data outweigh the prior."""
    return [run_once(seeded(problem, seed), world, **options) for seed in range(count)]


def most_mean_square(count):
    """What the mean square of so many standard normal numbers stays below."""
    return chi2.isf(FALSE_ALARM, count) / count


def least_mean_square(count):
    """What it stays above."""
    return chi2.ppf(FALSE_ALARM, count) / count


def sigmas(count=1):
    """What the largest in size of so many standard normal numbers stays below."""
    return norm.isf(FALSE_ALARM / 2 / count)


def assert_standard(z):
    """Independent z-scores have mean 0 and variance 1. Each column is judged by itself."""
    for column in np.clip(z, -CLIP, CLIP).reshape(len(z), -1).T:
        count, mean_square = len(column), np.mean(column**2)
        figures = f"{count} z-scores have mean {column.mean():.2f}, mean square {mean_square:.2f}"
        assert mean_square < most_mean_square(count), f"the error bar is too small: {figures}"
        least = KEPT_VARIANCE * least_mean_square(count)
        assert mean_square > least, f"the error bar is too large: {figures}"
        assert abs(column.mean()) < sigmas() / count**0.5, f"the estimate is biased: {figures}"


def assert_rate_at_least(events, rate):
    """Independent events happen with at least this probability."""
    happened, count = int(np.sum(events)), len(events)
    assert binom.cdf(0, count, rate) < FALSE_ALARM, f"{count} tries could never refute {rate}"
    assert binom.cdf(happened, count, rate) > FALSE_ALARM, f"too rare: {happened} of {count}"


def assert_rate_at_most(events, rate):
    """Independent events happen with at most this probability."""
    happened, count = int(np.sum(events)), len(events)
    assert rate**count < FALSE_ALARM, f"{count} tries could never refute {rate}"
    assert binom.sf(happened - 1, count, rate) > FALSE_ALARM, f"too often: {happened} of {count}"


def assert_frequencies(counts, shots, chances):
    """Each count of so many shots is a likely one for its probability."""
    tails = np.minimum(binom.cdf(counts, shots, chances), binom.sf(counts - 1, shots, chances))
    assert tails.min() > FALSE_ALARM / 2 / tails.size, f"{counts / shots} is not {chances}"


def assert_calibrated(runs):
    """The error bars, the claimed loss and the regions are honest, and few runs are warned of."""
    assert_standard([run.z for run in runs])
    # A ratio of losses is a weighted mean of squared z-scores, so it scatters no more than one.
    ratios = [min(true / claimed, CLIP**2) for true, claimed in (run.losses for run in runs)]
    assert np.mean(ratios) < most_mean_square(len(runs)), "the claimed loss is too small"
    assert_rate_at_least([run.is_covered for run in runs], runs[0].result.region.level)
    assert_rate_at_most([run.fault is not None for run in runs], WARNED)


def assert_near(result, truth, *, max_error):
    """One run has found `truth`, a number or one for each parameter.

    `max_error` is the largest acceptable standard error. Without it a run that has learned nothing
    would pass, since any truth lies within a few widths of the prior.
    """
    is_sharp = np.less(result.uncertainty, max_error).all()
    assert is_sharp, f"the error bar {result.uncertainty} is above {max_error}"
    z = np.subtract(result.estimate, truth) / result.uncertainty
    assert np.abs(z).max() < NEAR, f"{result.estimate} is {z} error bars from {truth}"


def assert_fits(result):
    """One run of a sound model has no warning, but for the mild misfit that 1 in 30 has."""
    assert result.misfit < SOUND_MISFIT
    harmless = (MISFIT, "more of these shots cannot")  # The second is about the error budget.
    assert [warning for warning in result.warnings if not warning.startswith(harmless)] == []
