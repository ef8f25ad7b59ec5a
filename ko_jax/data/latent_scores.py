"""The predictors' latent scores under a Gaussian copula, roughly, before any fit, and without the outcome."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ko_jax.data.column import SAMPLE_ROWS
from ko_jax.data.dataset import Predictor
from ko_jax.data.screening.correlations import standardised

SWEEPS = 20  # Enough for a column that is cut from another to reach a correlation of 0.97 with it.
BLOCK = 32  # Columns whose residuals come from one matrix product. One at a time, they wait on the memory.
NARROW = 0.1  # In SDs. A cell with a narrower interval stays at its middle.
RIDGE = 1e-3  # Keeps exact combinations invertible.
CROWDED = 5  # With so few rows a column, yes/no answers could be fitted perfectly, so each column gets a pseudo-row.
LEAST_SHARE = 1e-6  # Where the normal scores end.


class Latent(NamedTuple):
    """Its columns are those of a copula: one a predictor, and one for each further level of a nominal one."""

    owner: np.ndarray  # By column: its predictor's place.
    correlation: np.ndarray  # Within schools.
    loadings: np.ndarray  # The correlation of each column's answers, as they stand, with each latent column.
    free_rows: int  # The rows, less one for each school.


def _scale_score(answers: np.ndarray) -> np.ndarray:
    """Return the first principal component over the questions that each student answered."""
    scores, seen = standardised(answers)
    loadings = np.linalg.eigh(scores @ scores.T)[1][:, -1]
    return np.where(seen.any(axis=0), loadings @ scores / (loadings**2 @ seen + 1e-12), np.nan)


def _columns(predictor: Predictor, rows: np.ndarray) -> Iterator[np.ndarray]:
    values = predictor.columns[:, rows]
    if predictor.type == "nominal":  # "This level or a later one?", of those who reached the one before.
        yield from (np.where(values[0] >= k - 1, values[0] >= k, np.nan) for k in range(1, len(predictor.levels)))
    else:
        yield _scale_score(values) if predictor.indicators else values[0]


def _intervals(values: np.ndarray) -> np.ndarray:
    """Return the lower end, the middle and the upper end of each cell, in normal scores. A gap has the whole line."""
    seen, shares = ~np.isnan(values), np.tile([[0], [0.5], [1]], values.size)
    _, level, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
    shares[:, seen] = ((np.cumsum(counts) - [[1], [0.5], [0]] * counts) / max(seen.sum(), 1))[:, level]
    return ndtri(shares.clip(LEAST_SHARE, 1 - LEAST_SHARE))


def _sample(cluster: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return rows in whole schools, so that enough of them can be compared within."""
    return np.lexsort((rng.random(cluster.size), rng.permutation(cluster.max() + 1)[cluster]))[:SAMPLE_ROWS]


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12)


def latent_scores(predictors: Sequence[Predictor], cluster: np.ndarray) -> Latent:
    """Redraw each cell within its interval given the rest of its row, by stochastic EM. The seed is fixed."""
    rng = np.random.default_rng(0)
    rows = _sample(cluster, rng)
    _, school, sizes = np.unique(cluster[rows], return_inverse=True, return_counts=True)
    owner, columns = zip(*((k, own) for k, each in enumerate(predictors) for own in _columns(each, rows)), strict=True)
    lower, scores, upper = np.stack([_intervals(each) for each in columns], axis=1)
    seen, free_rows = ~np.isnan(columns), rows.size - sizes.size
    # Fitting shrinks a column's residuals. Without these divisors, its gaps would be filled ever more closely.
    spare_rows = np.maximum(seen.mean(axis=1) * free_rows - len(scores), 1e-6)

    def centred(row: np.ndarray) -> np.ndarray:
        return row - (np.bincount(school, row) / sizes)[school]

    within = np.array([centred(row) for row in scores], np.float32)  # The products take half the time.
    pseudo_rows = RIDGE * free_rows + CROWDED * len(scores) ** 2 / max(free_rows, 1)
    answers, ridge = _unit_rows(within), pseudo_rows * np.eye(len(scores))
    loose = [np.flatnonzero(row) for row in upper - lower > NARROW]

    def redraw(j: int, residual: np.ndarray) -> None:
        sd, cells = min(max(seen[j] @ residual**2 / spare_rows[j], RIDGE), 1) ** 0.5, loose[j]
        low, high, mean = lower[j][cells], upper[j][cells], (scores[j] - residual)[cells]
        below, above = ndtr((low - mean) / sd), ndtr((high - mean) / sd)
        shares = below + (above - below) * rng.random(cells.size)
        scores[j][cells] = (mean + sd * ndtri(shares)).clip(low, high)

    for _ in range(SWEEPS):
        precision = np.linalg.inv(within @ within.T + ridge)
        regressions = (precision / np.diag(precision)[:, None]).astype(np.float32)  # Rows give the residuals.
        for first in range(0, len(scores), BLOCK):
            block = slice(first, first + BLOCK)
            residuals, changes = regressions[block] @ within, np.zeros_like(within[block])
            for k, j in enumerate(range(len(scores))[block]):
                redraw(j, residuals[k] + regressions[j, first:j] @ changes[:k])
                changes[k] = centred(scores[j]) - within[j]
            within[block] += changes
    latent = _unit_rows(within.astype(float))
    correlation = latent @ latent.T * (1 - RIDGE)
    np.fill_diagonal(correlation, 1)
    return Latent(np.array(owner), correlation, answers @ latent.T, free_rows)
