"""The copula's regularisation, chosen from the data: where to shrink, and how hard.

Unregularised, the estimate goes singular and leaves the knockoffs no room. Shrinking a real partial correlation,
though, breaks the error bound. So the target is a factor model plus every departure from it that the data make
clear, and only the rest is shrunk, by as many pseudo-rows as its spread about the target warrants.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ko_jax.engine.model.copula import isolate

KEEP_FROM, KEEP_WHOLLY = 2.5, 4.0  # z-scores of a pair's departure from the factor model.
EDGE_MARGIN = 1.1  # Beyond the Marchenko-Pastur edges, an eigenvalue is not noise.
# A noisy direction that passed an edge would lose its shrinkage, and be overfitted ever more. So the edges lie beyond
# the noise of complete rows, and further while the draws still bear the mark of the first, unshrunk, iterations.
SPREAD_MARGIN, EARLY_SPREAD_MARGIN = 1.1, 1.4
SPREAD_LIMITS = 0.45, 0.85  # They keep the edges near enough for a true combination of columns to pass.
SCANT_INFORMATION, MOST_PULL = 0.06, 0.5
JITTER = 1e-4  # Keeps exactly collinear draws within float32's reach.

Matrix = Float[Array, "p p"]


class Shrinkage(NamedTuple):
    target: Matrix
    pseudo_rows: Float[Array, ""]
    information: Matrix  # Each pair's and each column's share of what complete latent data would hold.


def no_shrinkage(covariance: Matrix) -> Shrinkage:
    return Shrinkage(covariance, jnp.zeros((), covariance.dtype), jnp.ones_like(covariance))


def trust(information: Matrix) -> Float[Array, " p"]:
    """Return how far each column's own estimates may serve as its target: 1, unless few students speak of it.

    The loadings of such a column, as of a nominal's rarest level, would otherwise wander for thousands of iterations.
    """
    return 1 - MOST_PULL * jnp.maximum(1 - jnp.diag(information) / SCANT_INFORMATION, 0)


def _factor_model(covariance: Matrix, unique_sd: Array, present: Array, rows: Array) -> tuple[Matrix, Array, Array]:
    """Return the image factor fit of Jöreskog, the columns' unexplained SDs, and the number of factors."""
    p, place = present.sum(), np.arange(len(present))[::-1]  # Counted from the largest; padding's −1 comes last.
    values, vectors = jnp.linalg.eigh(isolate(covariance / jnp.outer(unique_sd, unique_sd), present, -1.0))
    median = values @ ((place == (p - 1) // 2) / 2 + (place == p // 2) / 2)
    rank = jnp.minimum((values > median * EDGE_MARGIN * (1 + jnp.sqrt(p / rows)) ** 2).sum(), p // 3)
    bulk = values @ ((place >= rank) & (place < p)) / (p - rank)
    loadings = unique_sd[:, None] * vectors * jnp.sqrt(jnp.where(place < rank, values - bulk, 0))
    fitted = loadings @ loadings.T
    uniqueness = jnp.maximum(jnp.diag(covariance) - jnp.diag(fitted), unique_sd**2 / 2)
    return fitted + jnp.diag(uniqueness), jnp.sqrt(uniqueness), rank


def choose_shrinkage(
    completed: Matrix,
    current: Matrix,
    information: Matrix,
    present: Bool[Array, " p"],
    rows: Array,
    sweeps: int,
    is_early: Array | bool = False,
) -> Shrinkage:
    """Choose the target and the pseudo-rows, at most a quarter of the real ones.

    `completed` is the covariance of the latent draws over `sweeps` sweeps taken at the estimate `current`.
    """
    p, identity = present.sum(), jnp.eye(len(present))
    completed += JITTER * identity
    root = jnp.linalg.cholesky(completed)
    whiten = solve_triangular(root, identity, lower=True)
    # What is spared from shrinkage rests on the observed information alone, so the noise edges must too.
    observed_rows = rows * (present @ information @ present) / p**2
    factor, unique_sd, rank = _factor_model(completed, (whiten**2).sum(0) ** -0.5, present, observed_rows)
    factor *= jnp.maximum(jnp.outer(trust(information), trust(information)), identity)
    # One Newton step from the current estimate tells where the unshrunk one lies, without going there.
    departure = (current - factor + (completed - current) / information) / jnp.outer(unique_sd, unique_sd)
    noise = (1 / information + 1.5 * (1 - information) / (sweeps * information**2)) / rows
    kept = jnp.clip((jnp.abs(departure) / jnp.sqrt(noise) - KEEP_FROM) / (KEEP_WHOLLY - KEEP_FROM), 0, 1)
    target = factor + kept * (completed - factor)

    # Empirical Bayes: n pseudo-rows are a prior variance of 1 / n on what is left. Too many break the bound and too
    # few cost little power, so take half of them.
    pairs = jnp.triu((kept < 1) & present & present[:, None], 1) / noise**2
    excess = jnp.vdot(pairs, departure**2 - noise * (1 - rank / p) ** 2) / jnp.maximum(pairs.sum(), 1e-12)
    pseudo_rows = 0.5 / jnp.maximum(excess, 2 / rows)

    # A direction in which the target is plainly wrong (an index beside its parts) is not shrunk at all.
    ratios, vectors = jnp.linalg.eigh(whiten @ target @ whiten.T)
    margin = jnp.where(is_early, EARLY_SPREAD_MARGIN, SPREAD_MARGIN)
    widest = jnp.clip(margin * jnp.sqrt(p / rows), *SPREAD_LIMITS)
    spread = jnp.minimum(jnp.sqrt(p / observed_rows), widest)
    plausible = (ratios * EDGE_MARGIN * (1 + spread) ** 2 > 1) & (ratios * (1 - spread) ** 2 < EDGE_MARGIN)
    directions = root @ vectors
    return Shrinkage((directions * jnp.where(plausible, ratios, 1)) @ directions.T, pseudo_rows, information)
