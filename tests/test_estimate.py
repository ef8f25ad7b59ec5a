"""The one rule for degrees of freedom, against Welch's test and Rubin's formula."""

import numpy as np
import pytest
from scipy import stats

from ko_jax.estimate import VariancePart, between_values, combine, pool


def test_two_samples_give_welchs_test():
    rng = np.random.default_rng(0)
    samples = rng.normal(1, 3, 6), rng.normal(0, 1, 15)
    parts = (VariancePart(each.var(ddof=1) / each.size, each.size - 1) for each in samples)
    found, welch = combine(samples[0].mean() - samples[1].mean(), *parts), stats.ttest_ind(*samples, equal_var=False)
    assert (found.degrees, found.p) == pytest.approx((welch.df, welch.pvalue))
    assert tuple(found.interval(0.9).values()) == pytest.approx(welch.confidence_interval(0.9))


def test_a_large_sample_gives_rubins_variance_and_degrees():
    estimates, within = np.array([1.0, 1.4, 0.7, 1.2, 0.9]), 0.2
    mean, deviations = pool(estimates)
    found, between = combine(mean, VariancePart(within, np.inf), between_values(deviations)), estimates.var(ddof=1)
    assert found == pytest.approx((1.04, np.sqrt(within + 1.2 * between), 4 * (1 + within / (1.2 * between)) ** 2))


def test_one_value_and_no_variance_keep_the_designs_degrees():
    mean, deviations = pool(np.array([[2.0, 0.0]]))
    found = combine(mean, VariancePart(np.array([4.0, 0.0]), 9), between_values(deviations))
    np.testing.assert_allclose([*found, found.p], [[2, 0], [2, 0], [9, 9], [2 * stats.t.sf(1, 9), 1]])
