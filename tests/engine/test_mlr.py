"""The masked likelihood ratio against a posterior found by enumeration."""

from itertools import product

import jax
import numpy as np
from scipy.linalg import block_diag

from ko_jax.knockoffs import mlr
from ko_jax.knockoffs.gram import Gram
from ko_jax.model.compiling import on_device
from ko_jax.model.problem import Groups

ROWS = 10_000  # The effects explain so little that the residual variance stays at 1.
OF_TERM, SHARES = np.array([0, 0, 1, -1]), np.array([[0.7, 0.3], [1.0, 0.0]])
WEIGHTS = np.array([0.5, 0.2, 0.1, 0.1, 0.1])


def enumerated_log_odds(cross, response):
    slab_variances = np.geomspace(mlr.WEAKEST_Z / ROWS**0.5, mlr.STRONGEST_EFFECT, mlr.SLABS) ** 2
    choices = [(0, np.full(2, 0.5), WEIGHTS[0])]
    choices += [(v, twin, w / 2) for v, w in zip(slab_variances, WEIGHTS[1:], strict=True) for twin in np.eye(2)]
    real = np.zeros((2, 2))
    for state in product(choices, repeat=2):
        variances, twins, weights = map(np.array, zip(*state, strict=True))
        prior = ((variances[:, None] * SHARES)[SHARES > 0, None] * twins[OF_TERM[:3]]).ravel()
        covariance = cross / ROWS + cross * prior @ cross
        density = np.exp(-response @ np.linalg.solve(covariance, response) / 2) / np.linalg.det(covariance) ** 0.5
        real += weights.prod() * density * twins
    return np.log(real[:, 0] / real[:, 1])


def test_mlr_is_the_posterior_log_odds_for_correlated_groups_of_unequal_size(monkeypatch):
    monkeypatch.setattr(mlr, "PRIOR_COUNTS", 1e6 * WEIGHTS)  # Holds the mixture still.
    monkeypatch.setattr(mlr, "SWEEPS", 20_000)
    cross = np.eye(6)  # By term, then twin.
    for first, second, value in [(0, 1, 0.4), (2, 3, 0.3), (4, 5, 0.5), (0, 4, 0.5), (1, 4, 0.3), (2, 5, -0.3)]:
        cross[first, second] = cross[second, first] = value
    response = np.array([3.6, 1.0, 1.5, 0.5, 3.0, 0.4]) / ROWS**0.5
    padded = block_diag(cross, np.zeros((2, 2))).reshape(4, 2, 4, 2), np.append(response, [0, 0]).reshape(4, 2)
    gram, groups = on_device(
        (Gram(*padded, float(ROWS), np.array([1.0, -1])), Groups(None, OF_TERM, SHARES, None, None))
    )
    expected = enumerated_log_odds(cross, response) * [1, -1]
    assert np.abs(expected).min() > 0.4
    np.testing.assert_allclose(jax.jit(mlr.mlr)(jax.random.key(0), gram, groups), expected, atol=0.05)
