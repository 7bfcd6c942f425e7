"""The statistical checks have the false alarms and the power that they state.

Nothing here is drawn at random: samples are a law's quantiles, and chances are exact sums.
"""

from types import SimpleNamespace

import numpy as np
import pooling
import pytest
from scipy import stats

PROMISED = 1e-4
#: Laws of z-scores, each of variance 1 as a Bayesian z-score has, with ever heavier tails.
LAWS = {
    "Gaussian": stats.norm(),
    "Student, 5 degrees": stats.t(5, scale=(3 / 5) ** 0.5),
    "Laplace": stats.laplace(scale=0.5**0.5),
}
#: Steps from 0 to the clipped square, in which its law is summed.
STEPS = 2000


def sample(law, count):
    return law.ppf((np.arange(count) + 0.5) / count)


def chances_of_failing(law, count, widening=1.0):
    """Of "too small" and of "too large", if z-scores follow `law` times `widening`."""
    step = pooling.CLIP**2 / STEPS
    edges = np.sqrt((np.arange(STEPS) + 0.5) * step)
    one = np.diff(2 * law.cdf(edges / widening) - 1, prepend=0, append=1)
    size = count * STEPS + 1
    summed = np.fft.irfft(np.fft.rfft(one, size) ** count, size)
    means = np.arange(size) * step / count
    most = pooling.most_mean_square(count)
    least = pooling.KEPT_VARIANCE * pooling.least_mean_square(count)
    return summed[means >= most].sum(), summed[means <= least].sum()


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("count", [pooling.ENOUGH, 250, 400])
def test_an_honest_error_bar_seldom_fails(name, count):
    assert sum(chances_of_failing(LAWS[name], count)) < PROMISED


@pytest.mark.parametrize(("count", "power"), [(pooling.ENOUGH, 0.9), (250, 1 - PROMISED)])
def test_an_error_bar_one_and_a_half_times_too_small_is_found(count, power):
    too_small, _ = chances_of_failing(LAWS["Gaussian"], count, widening=1.5)
    assert too_small > power


@pytest.mark.parametrize("name", LAWS)
def test_a_typical_sample_passes_and_fails_with_a_smaller_error_bar(name):
    z = sample(LAWS[name], 250)
    pooling.assert_standard(z)
    with pytest.raises(AssertionError, match="too small"):
        pooling.assert_standard(1.5 * z)


@pytest.mark.parametrize(
    ("scale", "bias", "words"), [(1.5, 0, "too small"), (0.5, 0, "too large"), (1, 0.5, "biased")]
)
def test_one_dishonest_parameter_among_several_fails(scale, bias, words):
    z = sample(LAWS["Gaussian"], pooling.ENOUGH)
    with pytest.raises(AssertionError, match=words):
        pooling.assert_standard(np.column_stack([z, scale * z + bias]))


def test_a_region_one_and_a_half_times_too_small_covers_too_seldom():
    z, edge = sample(LAWS["Gaussian"], pooling.ENOUGH), stats.norm.ppf(0.975)
    pooling.assert_rate_at_least(np.abs(z) < edge, 0.95)
    with pytest.raises(AssertionError, match="too rare"):
        pooling.assert_rate_at_least(np.abs(z) < edge / 1.5, 0.95)


@pytest.mark.parametrize(
    ("check", "count", "rate"),
    [
        (pooling.assert_rate_at_least, pooling.FEW, 0.95),
        (pooling.assert_rate_at_least, pooling.ENOUGH, 0.95),
        (pooling.assert_rate_at_most, pooling.ENOUGH, pooling.WARNED),
    ],
)
def test_a_true_rate_can_fail_but_seldom(check, count, rate):
    chance = 0.0
    for happened in range(count + 1):
        try:
            check(np.arange(count) < happened, rate)
        except AssertionError:
            chance += stats.binom.pmf(happened, count, rate)
    assert 0 < chance < PROMISED


def test_a_claim_that_could_never_fail_is_refused():
    with pytest.raises(AssertionError, match="could never refute"):
        pooling.assert_rate_at_least([True] * 3, 0.9)


def test_a_run_that_has_learned_nothing_is_not_near():
    pooling.assert_near(SimpleNamespace(estimate=[88], uncertainty=[2]), 87, max_error=5)
    with pytest.raises(AssertionError, match="is above"):
        pooling.assert_near(SimpleNamespace(estimate=[150], uncertainty=[85]), 87, max_error=5)
    with pytest.raises(AssertionError, match="error bars from"):
        pooling.assert_near(SimpleNamespace(estimate=[100], uncertainty=[2]), 87, max_error=5)


def test_a_frequency_that_is_five_sigma_off_fails():
    pooling.assert_frequencies(np.array([5_150, 0]), 10_000, [0.5, 0])
    with pytest.raises(AssertionError, match="is not"):
        pooling.assert_frequencies(np.array([5_250, 0]), 10_000, [0.5, 0])
