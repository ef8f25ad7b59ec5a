"""Knockoffs are exchangeable with their originals, and statistics change sign when the two trade places."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ko_jax import InputError, engine
from ko_jax.engine.knockoffs.filter import twins_context
from ko_jax.engine.knockoffs.statistics.table import STATISTICS

KEY = jax.random.key(3)


def covariance_gain(key, pair, data):
    """A statistic of a user's own: how much more each original covaries with the outcome than its knockoff does."""
    original, knockoff = (jnp.abs(data.outcome.pull @ twin) for twin in (pair.original, pair.knockoff))
    return jax.ops.segment_sum(original - knockoff, data.groups.of_term, len(data.groups.tested))


def test_knockoffs_have_the_originals_moments_gaps_and_values(survey):
    pairs = [engine.pair_up(survey.data, jax.tree.map(lambda x, k=k: x[k], survey.knockoffs)) for k in range(8)]
    joint = np.vstack([np.hstack([pair.original, pair.knockoff]) for pair in pairs])
    (own, cross), (_, copy) = (np.hsplit(half, 2) for half in np.vsplit(joint.T @ joint / len(joint), 2))
    column = np.asarray(survey.data.terms.column)
    apart = column[:, None] != column
    np.testing.assert_allclose(*np.split(joint.mean(0), 2), atol=0.05)
    np.testing.assert_allclose(copy, own, atol=0.08)
    np.testing.assert_allclose(cross[apart], own[apart], atol=0.06)
    assert own[apart].mean() > 0.1 and (np.diag(cross) < 0.6 * np.diag(own)).all()

    values, seen = np.asarray(survey.data.cells.values), np.asarray(survey.data.cells.seen)
    assert not survey.knockoff.values[~seen].any()
    assert all(np.isin(survey.knockoff.values[j], values[j]).all() for j in range(1, 6))
    np.testing.assert_array_equal(np.isnan(survey.knockoff.scales.responses), np.isnan(survey.data.scales.responses))


@pytest.mark.parametrize("method", ["mvr", "sdp"])
def test_latent_twins_have_the_joint_covariance_with_a_group_and_a_control(survey, method):
    data = engine.encode(*survey.arrays, **survey.options, groups=["a", "a", None, "b", "c", "d"]).data
    s, keep, noise, *_ = jax.device_get(engine.make_sampler(data, survey.parameters, method))
    factor = np.asarray(survey.parameters.copula.cholesky)
    covariance = factor @ factor.T
    np.testing.assert_allclose(keep @ covariance @ keep.T + noise @ noise.T, covariance, atol=1e-5)
    np.testing.assert_allclose(keep @ covariance, covariance - s, atol=1e-5)
    assert abs(s[1, 2]) > 0.01 and not s[3].any()  # The scale is the first column.


@pytest.mark.parametrize("name", ["mlr", "lasso"])
def test_gram_statistics_flip_sign_and_rank_the_effects_first(survey, name):
    statistic, context = (
        jax.jit(STATISTICS[name].__call__),
        twins_context(survey.data, survey.parameters, survey.sampler),
    )
    engine.check_flip_sign(KEY, statistic, survey.pair, context)
    assert sorted(np.argsort(np.asarray(statistic(KEY, survey.pair, context)))[-3:]) == survey.effects


def test_likelihood_flips_sign_when_a_scale_and_its_indicators_are_swapped(survey):
    context, likelihood = twins_context(survey.data, survey.parameters, survey.sampler), STATISTICS["likelihood"]
    statistic = partial(jax.jit(likelihood.summarise), extension=likelihood.prepare(KEY, context))
    engine.check_flip_sign(KEY, statistic, survey.pair, context, swaps=2)
    assert sorted(np.argsort(np.asarray(statistic(KEY, survey.pair, context)))[-3:]) == survey.effects


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values, pair: np.abs(values),
        lambda values, pair: values + 1,
        lambda values, pair: values * np.abs(pair.original[:, 0]).mean(),
        lambda values, pair: values * np.nan,
    ],
    ids=["even", "biased", "reads an original", "NaN"],
)
def test_check_flip_sign_rejects_a_spoilt_statistic(survey, spoil):
    def spoilt(key, pair, data):
        return spoil(np.asarray(covariance_gain(key, pair, data)), pair)

    engine.check_flip_sign(KEY, covariance_gain, survey.pair, survey.data)
    with pytest.raises(InputError, match="does not flip sign"):
        engine.check_flip_sign(KEY, spoilt, survey.pair, survey.data)


def test_select_finds_the_effects_and_repeats_with_a_legacy_key(survey):
    assert survey.result.statistics.shape == (31, 6) and survey.result.fit.history.converged
    assert survey.result.frequency[survey.effects].min() == 1
    again = engine.select(jax.random.PRNGKey(0), *survey.arrays, **survey.options)
    np.testing.assert_array_equal(again.statistics, survey.result.statistics)


def test_select_runs_a_users_own_statistic_with_another_kind_of_key(survey):
    key = jax.random.key(0, impl="threefry4x32")
    result = engine.select(key, *survey.arrays, **survey.options, statistic=covariance_gain, copies=8)
    pairs = (engine.pair_up(survey.data, jax.tree.map(lambda x, k=k: x[k], survey.knockoffs)) for k in range(8))
    expected = np.mean([covariance_gain(KEY, pair, survey.data) for pair in pairs], axis=0)
    assert result.statistics[:, 0].min() > 0
    np.testing.assert_allclose(result.statistics.mean(axis=0), expected, atol=0.4 * expected.max())
