"""Estimates from a fit that has ties."""

from typing import NamedTuple

import numpy as np

from ko_jax.engine.fitting.posterior import Posterior
from ko_jax.engine.inference.scoring import Step


def in_the_residual(posterior: Posterior, rows: np.ndarray, coefficients: np.ndarray) -> Posterior:
    """Return the scores as they are if these rows' effects count as part of the residual."""
    if not rows.size:
        return posterior
    effects = coefficients @ posterior.terms[rows]
    rise = posterior.information * effects
    return posterior._replace(
        scores=posterior.scores + rise,
        squared_scores=posterior.squared_scores + 2 * posterior.scores * rise + rise**2,
        term_scores=posterior.term_scores + posterior.terms * rise,
    )


class Handover(NamedTuple):
    """It gives each tie's effect to some other terms, as far as they can stand for it, by least squares."""

    kept: np.ndarray  # Which of a model's terms are no ties.
    matrix: np.ndarray  # (kept terms, terms)

    def __call__(self, step: Step) -> Step:
        kept, matrix = self
        return step._replace(
            rows=step.rows[kept],
            coefficients=matrix @ step.coefficients,
            covariance=matrix @ step.covariance @ matrix.T,
            model_part=matrix @ step.model_part @ matrix.T,
            unidentified=step.unidentified[kept],
            root=matrix @ step.root,
            left_open=step.left_open[np.ix_(kept, kept)],
            influence=None if step.influence is None else step.influence @ matrix.T,
        )


def handover(posterior: Posterior, rows: np.ndarray, ties: np.ndarray, takers: np.ndarray) -> Handover:
    """`rows` are the model's, and include the `ties`. `takers` is (ties, rows) and marks who takes each."""
    gram, matrix = np.asarray(posterior.gram, float)[np.ix_(rows, rows)], np.eye(rows.size)
    for tie, own in zip(np.searchsorted(rows, ties), takers, strict=True):
        matrix[own, tie] = np.linalg.lstsq(gram[np.ix_(own, own)], gram[own, tie], rcond=1e-6)[0]
    kept = ~np.isin(rows, ties)
    return Handover(kept, matrix[kept])
