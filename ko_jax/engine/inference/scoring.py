"""One scoring step from the fit: coefficients free of its ridge, their covariance, and the residual variance.

Sweeps at the fitted parameters give each student's score by Fisher's identity. One step removes the ridge's bias
without the overfitting that iterating to the maximum brings. With an observed outcome and no gaps the result is
weighted least squares exactly.
"""

from typing import NamedTuple

import numpy as np

from ko_jax.design import Design
from ko_jax.engine.fitting.posterior import Posterior
from ko_jax.engine.inference.sandwich import Directions, Scored, decompose, design_moves, model_filling

UNIDENTIFIED = 1e-6  # An eigenvalue of the information, relative to their mean.
NEAR_COPY = 0.01  # Likewise. Gaps alone never leave so little: a mean of their draws keeps more noise than that.
INVOLVED = 1e-3  # The share of a term that lies in unidentified directions, beyond rounding.
LEAST_KEPT = 0.5  # Of the information in any direction, when a noisy correction is taken off.
LEAST_TOTAL = 0.25  # Of the students' positive information, however much noise took below zero.
NEWTON_STEPS = 5  # On a convex sum of straight pieces.
FEW_GAPS = 1e-3  # The variance that gaps leave a student's terms. Below it, the excess is mostly noise, and fades.
NOT_ZERO = 1e-12  # Added to a divisor that is 0 without gaps.


class Step(NamedTuple):
    rows: np.ndarray  # Of the posterior's terms and bends.
    coefficients: np.ndarray
    covariance: np.ndarray
    model_part: np.ndarray  # Of the covariance: where the units cannot speak for themselves.
    unidentified: np.ndarray  # Terms that are exact combinations of others, wherever they are seen.
    root: np.ndarray  # Of the inverse information: (terms, rank).
    left_open: np.ndarray  # The mean covariance of a student's terms, given all that was seen.
    directions: Directions
    # By cluster or replicate, and term: its sum of squares is the covariance without the model's part. None where the
    # units are students.
    influence: np.ndarray | None


def _inverse_root(terms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of the pseudo-inverse of the rows' weighted products, and the directions that it leaves out."""
    values, vectors = np.linalg.eigh((terms.T * weights) @ terms)
    known = values > UNIDENTIFIED * values.mean()
    return vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known]


def _identified(terms: np.ndarray, information: np.ndarray, open_information: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return `_inverse_root`'s pair, without the differences of near copies that lie mostly in their gaps.

    Two codings of one answer agree wherever they are seen, and differ only as the copula fills them. A step along
    their difference would fit that filling, with coefficients so large that the scores no longer hold there.
    """
    root, unknown = _inverse_root(terms, information)
    eigenvalues = 1 / (root**2).sum(axis=0)
    is_faint = eigenvalues * eigenvalues.size < NEAR_COPY * eigenvalues.sum()
    openness, axes = np.linalg.eigh(root[:, is_faint].T @ open_information @ root[:, is_faint])
    faint = root[:, is_faint] @ axes
    # Near copies that are seldom seen are open too, but their difference is well known where they are.
    squared_errors = (faint**2).sum(axis=0)
    is_filled = openness * np.minimum(squared_errors, 1) > 1
    unknown, _ = np.linalg.qr(np.hstack([unknown, faint[:, is_filled]]))
    return np.hstack([faint[:, ~is_filled], root[:, ~is_faint]]), unknown


def _information(posterior: Posterior, weights: np.ndarray) -> np.ndarray:
    """Return each student's information. What noise took below zero comes off others as noisy, to keep the sum."""
    unbiased, noise = (np.asarray(x, float)[: weights.size] for x in (posterior.information, posterior.score_variances))
    total = max(weights @ unbiased, LEAST_TOTAL * weights @ np.maximum(unbiased, 0))
    taken = 0.0
    for _ in range(NEWTON_STEPS):
        kept = np.maximum(unbiased - taken * noise, 0)
        slope = weights @ (noise * (kept > 0))
        taken += (weights @ kept - total) / (slope + NOT_ZERO)
    return kept


def _excess(posterior: Posterior, weights: np.ndarray) -> float:
    """Return by how much squared scores exceed their information where the gaps leave most open. The model says 0."""
    surplus = posterior.squared_scores[: weights.size] - posterior.information[: weights.size]
    surplus = surplus - np.average(surplus, weights=weights)
    openness = weights * posterior.term_variance[: weights.size]
    return float(openness @ surplus / (openness.sum() + FEW_GAPS * weights.sum()))


def scoring_step(posterior: Posterior, rows: np.ndarray, start: np.ndarray, design: Design) -> Step:
    """Step from `start` in these `rows` of the posterior's terms and bends."""
    return scoring_steps(posterior, rows, start, design, np.zeros((1, design.weights.size)))[0]


def scoring_steps(
    posterior: Posterior, rows: np.ndarray, start: np.ndarray, design: Design, moves: np.ndarray
) -> list[Step]:
    """Take a step for each plausible value. Their `moves` are from the posterior's outcome, centred by school.

    The posterior is given the values' mean, and the step is linear in a move from there. So the steps average to the
    mean's own, and with no gaps each is that value's least squares.
    """
    weights, students = design.weights, design.weights.size
    terms, scores = (np.asarray(x)[rows, :students].T.astype(float) for x in (posterior.terms, posterior.term_scores))
    information = weights * _information(posterior, weights)
    left_open = np.asarray(posterior.gram, float)[np.ix_(rows, rows)] - (terms.T * weights) @ terms
    root, unknown = _identified(terms, information, left_open * information.sum() / weights.sum())

    # Where students with wide gaps also have wide residuals, as under heavy tails, their gaps cost more information.
    excess = _excess(posterior, weights)
    openness, axes = np.linalg.eigh(root.T @ left_open @ root)
    root = root @ axes / np.sqrt(np.maximum(1 - excess * openness, LEAST_KEPT))

    # In these coordinates the information is the identity, and so the step is the total score.
    terms = terms @ root
    # The part of the terms' scores that comes of their covariance with the residual, over the draws of the gaps.
    through_gaps = (scores @ root - terms * posterior.scores[:students, None]) * weights[:, None]
    residuals = weights * posterior.scores[:students] + information * moves
    steps = residuals @ terms + through_gaps.sum(axis=0)
    residuals -= information * (steps @ terms.T)  # From the fit to the estimate.
    scored = (Scored(terms * own[:, None] + through_gaps, own) for own in residuals)

    directions = decompose(terms * np.sqrt(information)[:, None], weights, design.units)
    value_over_mean = 1 + np.mean(moves**2 @ information) / weights.sum()  # Of their residual variances.
    # Where the data say nothing, the standard error is a whole SD of the trait.
    model_part = value_over_mean * root @ model_filling(directions) @ root.T + unknown @ unknown.T
    has_pieces = design.units is not None or design.replicates is not None
    return [
        Step(
            rows=rows,
            coefficients=start + root @ step,
            covariance=root @ (pieces.T @ pieces) @ root.T + model_part,
            model_part=model_part,
            unidentified=(unknown**2).sum(axis=1) > INVOLVED,
            root=root,
            left_open=left_open / weights.sum(),
            directions=directions,
            influence=pieces @ root.T if has_pieces else None,
        )
        for step, pieces in zip(steps, design_moves(design, directions, terms, information, scored), strict=True)
    ]


def variance_step(
    posterior: Posterior, start: np.ndarray, step: Step, weights: np.ndarray, copula_leverage: np.ndarray
) -> float:
    """Return the scoring step in the residual variance, with what fitting took from the residuals given back.

    The coefficients take each student's leverage, as in restricted maximum likelihood. A copula that is fitted with the
    outcome takes a share too, by filling gaps to suit it: `copula_leverage` gives that share by term.
    """
    students, move = weights.size, step.coefficients - start
    terms = np.asarray(posterior.terms)[: start.size, :students].T.astype(float)
    by_student = posterior.scores, posterior.squared_scores, posterior.left_by_centring, posterior.term_variance
    scores, squares, left, term_variance = (np.asarray(each, float)[:students] for each in by_student)
    information = _information(posterior, weights)
    leverage = weights * information * ((terms @ step.root) ** 2).sum(axis=1)

    fall = information * (terms @ move)  # Of each score, from the fit to the estimate.
    observed = squares - 2 * scores * fall + fall**2
    expected = np.asarray(posterior.information, float)[:students] * left - information * leverage
    precision = weights * information**2 * np.maximum(left - leverage, 0)
    from_scores = weights @ (observed - expected) / precision.sum()

    # The gaps add to the variance through the true coefficients, and not through their estimates' noise.
    noise = np.vdot(step.left_open, step.covariance - step.model_part)
    through_gaps = move @ step.left_open @ move - noise
    by_copula = (copula_leverage * start) @ step.left_open @ start
    # Students with gaps count for less in this step than in the sample.
    counted = np.average(term_variance, weights=precision) / (np.average(term_variance, weights=weights) + NOT_ZERO)
    return float(from_scores + counted * (by_copula - through_gaps))
