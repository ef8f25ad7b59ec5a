"""Plausible values as the outcome: one response from them that is fair to the knockoffs."""

import numpy as np

from ko_jax.design import centred

MOST_NOISE = 0.9  # Of a value's residual variance; beyond it the values say nothing of the student.


def undo_shrinkage(
    values: np.ndarray, terms: np.ndarray, seen: np.ndarray, weights: np.ndarray, schools: np.ndarray | None
) -> np.ndarray:
    """Return the values' mean with its residual scaled up.

    Plausible values carry their conditioning model's sampling error on every original and none on its knockoff.
    With M of them, and a share r of one value's residual variance within students, multiplying the residual by
    ((1 − r)(1 − r(M − 1)/M))^-1/2 gives the knockoffs as much. The conditioning
    model is taken to be the usual one: the terms, a dummy for each pattern of gaps, and the schools.
    """
    count, mean = values.shape[1], values.mean(axis=1)
    gaps = np.unique(~seen[:, ~seen.all(axis=0)], axis=1)
    columns = np.column_stack([mean, terms, gaps])
    index = np.zeros(len(mean), int) if schools is None else schools
    deviations = centred(columns, weights, index)
    root = np.sqrt(weights)
    slopes, _, rank, _ = np.linalg.lstsq(deviations[:, 1:] * root[:, None], deviations[:, 0] * root, rcond=1e-6)
    residual = deviations[:, 0] - deviations[:, 1:] @ slopes
    freedom = max(1 - (rank + index.max() + 1) / len(mean), 0.1)
    within = np.average(values.var(axis=1, ddof=1), weights=weights)
    noise = min(
        within / (np.average(residual**2, weights=weights) / freedom + within * (count - 1) / count), MOST_NOISE
    )
    stretch = ((1 - noise) * (1 - noise * (count - 1) / count)) ** -0.5
    return mean + residual * (stretch - 1)
