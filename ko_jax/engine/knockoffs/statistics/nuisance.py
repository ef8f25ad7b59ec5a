"""Products of predictors and indicators of gaps, taken out of a copy's moments where the outcome follows them.

The bound breaks when the copula misses a tie between a null and a function of true predictors, and that function is
left in the response: the null then explains it, and its knockoff cannot. Everything here treats the twins alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from ko_jax.engine.knockoffs.statistics.protocol import Context
from ko_jax.engine.model.grouping import centre
from ko_jax.engine.model.sums import cross_products

MOST_PAIRS, LEAST_PAIRS, STUDENTS_PER_PAIR = 48, 4, 64
COMMON_MARGIN = 0.2
LARGEST_SHIFT = 3  # In SDs. Withholding the top fifth of a normal shifts it by 2.3 of the rest's.


class Products(NamedTuple):
    """The pairs of columns that the outcome follows most."""

    columns: Int[Array, "pairs 2"]
    z: Float[Array, " pairs"]  # Of the strongest of the twins' four products; 0 where the pair was not kept.
    wanted: Int[Array, ""]  # The pairs that passed the screen. There may not be room for them all.


class Factors(NamedTuple):
    """What products and indicators are made of: U and V of each column's trend, and its own gaps."""

    middle: Float[Array, "p students"]
    contrast: Float[Array, "p students"]
    gaps: Float[Array, "p students"]


def own_gaps(context: Context) -> Float[Array, "p p"]:
    """Return the matrix that takes out of the gaps' indicators what several of them have in common.

    A tendency to skip questions follows the outcome and nulls alike, so holding it constant would tie them together.
    """
    shares, follows = context.weights / context.weights.sum(), context.terms.follows
    gaps = centre((~context.seen).astype(shares.dtype), shares)
    covariance = (gaps * shares) @ gaps.T
    varies = (jnp.diag(covariance) > 1e-6) & (True if follows is None else ~follows)
    sd = jnp.sqrt(jnp.where(varies, jnp.diag(covariance), 1))
    values, vectors = jnp.linalg.eigh(covariance * jnp.outer(varies / sd, varies / sd))
    by_chance = (1 + jnp.sqrt(varies.sum() * shares @ shares)) ** 2  # Marchenko and Pastur's edge.
    common = vectors * (values > by_chance + COMMON_MARGIN)
    return (jnp.eye(len(sd)) - common @ common.T) * jnp.outer(varies * sd, varies / sd)


def _regress(differences: Array, midpoints: Array, moments: Array, rows: Array) -> tuple[Array, Array]:
    """Return the residual of the response's ridge regression on all terms of both twins, and the slopes on U."""
    count = len(moments) - 1
    factor = jnp.linalg.cholesky(moments[:-1, :-1] + (count / 8 / rows + 5e-4) * jnp.eye(count))
    on_differences, on_midpoints = jnp.split(cho_solve((factor, True), moments[:-1, -1:])[:, 0], 2)
    return jnp.append(-on_midpoints, 1) @ midpoints - on_differences @ differences, on_midpoints


def _screen_products(factors: Factors, scores: Array, limit: Array, context: Context) -> tuple[Products, Array]:
    """Keep the pairs whose best product has a sandwich z over the limit, and return all four products of each."""
    (p, students), (u, v, _) = factors.middle.shape, factors
    uu, uv, vv = cross_products(u, scores), (u * scores) @ v.T, cross_products(v, scores)
    largest = jnp.maximum(jnp.abs(uu + vv) + jnp.abs(uv + uv.T), jnp.abs(uu - vv) + jnp.abs(uv - uv.T))
    z = largest * lax.rsqrt(cross_products(u**2 + v**2, scores**2) + 1e-30)
    # A product within a nominal predictor is one of its own terms.
    predictor = np.arange(p) if context.terms.follows is None else jnp.cumsum(~context.terms.follows)
    z = jnp.where((predictor[:, None] < predictor) & (z > limit), z, 0).ravel()
    room = min(max(students // STUDENTS_PER_PAIR, LEAST_PAIRS), MOST_PAIRS, max(p * (p - 1) // 2, 1))
    _, best = lax.top_k(z, room)
    first, second = (jnp.stack([u[own] + v[own], u[own] - v[own]]) for own in (best // p, best % p))
    products = first[:, None] * second * (z[best] > 0)[:, None]
    return Products(jnp.stack([best // p, best % p], 1), z[best], (z != 0).sum()), products.reshape(-1, students)


def _screen_gaps(
    gaps: Float[Array, "p students"], scores: Array, slopes: Array, limit: Array, shares: Array, context: Context
) -> Float[Array, "gaps students"]:
    """Keep an indicator only to move a true predictor's filled values: its effect must be one that a shift explains."""
    gaps, groups = centre(gaps, shares), context.groups
    effects = (groups.of_column[:, None] == groups.of_term) @ jnp.abs(slopes[: len(groups.of_term)])
    covariance = jnp.abs(gaps @ scores)
    z = covariance * lax.rsqrt(gaps**2 @ scores**2 + 1e-6 * scores @ scores)
    z = jnp.where(covariance < LARGEST_SHIFT * effects * (gaps**2 @ shares), z, 0)
    z, best = lax.top_k(z, min(len(gaps), max(len(scores) // STUDENTS_PER_PAIR, LEAST_PAIRS)))
    return gaps[best] * (z > limit)[:, None]


def partial_out(
    differences: Float[Array, "slots students"],
    midpoints: Float[Array, "slots_and_response students"],
    shares: Float[Array, " students"],
    rows: Float[Array, ""],
    factors: Factors,
    screens: Float[Array, "2"],
    context: Context,
) -> tuple[Float[Array, "columns columns"], Products]:
    """Return the moments of V, U and the response, given the products and the gaps that the response follows."""
    mixed = (differences * shares) @ midpoints.T
    moments = jnp.block([[cross_products(differences, shares), mixed], [mixed.T, cross_products(midpoints, shares)]])
    residual, slopes = _regress(differences, midpoints, moments, rows)
    scores = shares * residual
    kept, products = _screen_products(factors, scores, screens[0], context)
    nuisance = jnp.vstack([products, _screen_gaps(factors.gaps, scores, slopes, screens[1], shares, context)])

    def given_nuisance() -> Array:
        centred = centre(nuisance, shares, context.grouping)
        weighted = centred * shares
        own = weighted @ centred.T
        factor = jnp.linalg.cholesky(own + jnp.diag(1e-3 * jnp.diag(own) + 1 / rows))
        cross = jnp.hstack([weighted @ differences.T, weighted @ midpoints.T])
        explained = solve_triangular(factor, cross, lower=True)
        return moments - explained.T @ explained

    return lax.cond(nuisance.any(), given_nuisance, lambda: moments), kept
