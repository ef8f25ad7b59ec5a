"""The masked likelihood ratio against a posterior found by enumeration."""

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp

from ko_jax.engine.knockoffs.statistics import mlr
from ko_jax.engine.knockoffs.statistics.gram import Gram
from ko_jax.engine.knockoffs.statistics.plan import Plan
from ko_jax.engine.runtime.compiling import on_device

# A group of two terms and a bend, a group of one term, and padding.
GROUP, IS_BEND, SHARE = np.array([0, 0, 0, 1, -1]), np.arange(5) == 2, np.array([0.7, 0.3, 1, 1, 0])
WEIGHTS = np.array([0.4, 0.15, 0.1, 0.05, 0.05, 0.1, 0.05, 0.05, 0.05])
Z_SCORES = np.array([3.6, 1.0, 1.5, 0.5, 0.3, 2.0, 3.0, 0.4])  # So little is explained that the variance stays at 1.
CROSS = np.eye(8)  # By slot, then twin.
for first, second, value in [
    (0, 1, 0.4),
    (2, 3, 0.3),
    (6, 7, 0.5),
    (0, 6, 0.5),
    (1, 6, 0.3),
    (2, 7, -0.3),
    (5, 6, 0.2),
]:
    CROSS[first, second] = CROSS[second, first] = value


@pytest.fixture(autouse=True)
def long_run_with_a_fixed_mixture(monkeypatch):
    monkeypatch.setattr(mlr, "PRIOR_COUNTS", 1e6 * WEIGHTS)
    monkeypatch.setattr(mlr, "SWEEPS", 20_000)


def enumerated(response, rows):
    slabs = np.append(0, np.geomspace(mlr.WEAKEST_Z / rows**0.5, mlr.STRONGEST_EFFECT, mlr.SLABS) ** 2)
    choices = [(np.zeros(2), np.full(2, 0.5), WEIGHTS[0])]
    choices += [(slabs[c], twin, w / 2) for c, w in zip(mlr.COMPONENTS, WEIGHTS[1:], strict=True) for twin in np.eye(2)]
    log_densities, shares = [], []
    for state in product(choices, repeat=2):
        variances, twins, weights = map(np.array, zip(*state, strict=True))
        prior = ((variances[GROUP, 1 * IS_BEND] * SHARE)[:, None] * twins[GROUP])[:-1].ravel()
        covariance = CROSS / rows + CROSS * prior @ CROSS
        log_densities.append(-(response @ np.linalg.solve(covariance, response) + np.linalg.slogdet(covariance)[1]) / 2)
        shares.append(weights.prod() * twins)
    return logsumexp(np.reshape(log_densities, (-1, 1, 1)), axis=0, b=shares) @ [1, -1]


def sampled(response, rows, width):
    padded = block_diag(CROSS, np.zeros((2, 2))).reshape(5, 2, 5, 2), np.append(response, [0, 0]).reshape(5, 2)
    used = {"group": GROUP, "is_bend": IS_BEND, "share": SHARE, "tested": np.arange(2), "window": np.arange(width)}
    gram, plan = on_device((Gram(*padded, rows, np.ones(3)), Plan(**dict.fromkeys(Plan._fields) | used)))
    return np.asarray(jax.jit(partial(mlr.mlr))(jax.random.key(0), gram, plan))


@pytest.mark.parametrize("width", [2, 4], ids=["over two windows", "in one"])
def test_mlr_is_the_posterior_log_odds_for_correlated_groups_of_unequal_size(width):
    expected = enumerated(Z_SCORES / 100, 1e4)
    assert expected.min() > 0.3
    np.testing.assert_allclose(sampled(Z_SCORES / 100, 1e4, width), expected, atol=0.05)


def test_the_spare_steps_of_a_loop_of_fixed_length_change_nothing(monkeypatch):
    monkeypatch.setattr(mlr, "SWEEPS", 50)
    expected = sampled(Z_SCORES / 100, 1e4, 2)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    np.testing.assert_allclose(sampled(Z_SCORES / 100, 1e4, 2), expected, rtol=1e-5)


def test_a_weak_effect_keeps_its_odds_beside_one_whose_slabs_tie_in_float32():
    response = 0.06 * CROSS[0] + np.array([0, 0, 0, 0, 0, 0, 1.0, 5.0]) / 1e4
    expected = enumerated(response, 1e8)[1]
    assert expected < -6
    assert sampled(response, 1e8, 2)[1] == pytest.approx(expected, abs=0.2)
