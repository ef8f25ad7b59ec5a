"""Errors in the effects within schools enter the intercepts, where they can pass for effects between schools."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.schools.intercepts import Intercepts
from ko_jax.data.dataset import Predictor
from ko_jax.data.names import listing
from ko_jax.data.screening.correlations import standardised
from ko_jax.notes import Note, warning

MOST_LEAK = 0.25  # Of an effect's own sampling variance.
MOST_UNKNOWN = 0.05  # Of the intercepts' variance, that one coefficient's error may add before it gets a control.


def unknown_terms(
    estimation: Estimation, intercepts: Intercepts, contextual: Collection[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the school means, in SDs, of terms whose effects the comparison within schools leaves all but unknown.

    A grade that only some schools teach is one. As a control, its mean absorbs whatever error its coefficient has.
    """
    layout, means = estimation.encoded.layout, intercepts.term_means
    # Given the other coefficients, since errors that cancel within schools mostly do so between them too.
    variances = 1 / np.diag(np.linalg.pinv(estimation.estimates.straight.covariance, hermitian=True))
    unknown = variances * means.var(axis=0) > MOST_UNKNOWN * np.median(1 / intercepts.precision)
    for name, terms in estimation.terms.of.items():
        for step, term in enumerate(terms.straight, 1):
            if unknown[term] and name not in contextual:
                yield f"({name}{f', step {step}' * (terms.straight.size > 1)})", means[:, term] / layout.outcome_sd


def _trend(predictor: Predictor) -> np.ndarray:
    """Return one rough column for a predictor, with its mean in the gaps."""
    scores, seen = standardised(predictor.columns)
    return scores.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)


def leak_notes(predictors: Sequence[Predictor], intercepts: Intercepts, covariance: np.ndarray) -> Iterator[Note]:
    """Carry the `covariance` of the coefficients within schools through a weighted regression between them."""
    root = np.sqrt(intercepts.precision)
    design = root[:, None] * np.column_stack([*map(_trend, predictors), np.ones_like(root)])
    solver, response = np.linalg.pinv(design), root * intercepts.estimate
    noise = ((response - design @ (solver @ response)) ** 2).sum() / max(len(design) - design.shape[1], 1)
    moves = (solver * root) @ intercepts.term_means
    leaks = (moves @ covariance * moves).sum(axis=1) > MOST_LEAK * noise * (solver**2).sum(axis=1)
    if names := [each.name for each, leak in zip(predictors, leaks, strict=False) if leak and each.group is not None]:
        yield warning(
            f"errors in the effects within schools can pass for effects of {listing(names)}, so the bound "
            "may not hold for those. Look for a student's predictor that goes with them and hardly varies within "
            "schools. Exclude it, and name its school mean in `school_predictors`.",
            "design",
            names,
        )
