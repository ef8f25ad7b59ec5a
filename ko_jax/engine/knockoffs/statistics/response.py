"""The response of `mlr` and `lasso`, and its rows' weights. Both come from the twins' midpoint, and favour neither."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ko_jax.engine.knockoffs.statistics.protocol import Context
from ko_jax.engine.model.grouping import centre
from ko_jax.engine.model.sums import column_sums, cross_products
from ko_jax.engine.outcomes import outcome_of

OUTLYING = 3.5  # Residual SDs, beyond which an outcome counts for no more.
SPREAD_SHARES = np.array([0.0, 0.2, 0.4, 0.6, 0.8])  # How much of the residual variance may follow a row's spread.


def working_response(
    midpoint: Float[Array, "terms_and_bends students"],
    squares: Float[Array, "terms students"],
    seen: Bool[Array, "terms students"],
    context: Context,
    precision: Float[Array, "terms terms"],
) -> tuple[Float[Array, " students"], Float[Array, " students"]]:
    """Return the response, and each row's weight: one over its residual variance in a regression on the midpoint.

    That variance has three parts: the test's error, the gaps in predictors that matter, and a remainder that may
    grow with the row's spread, as it does under heavy tails.
    """
    response, error = outcome_of(context.outcome).response()
    weights = context.weights / (1 + 2 * error)
    response, midpoint = centre(response, weights, context.grouping), centre(midpoint, weights, context.grouping)
    ridge = (len(midpoint) + 1e-4 * weights.sum()) * jnp.eye(len(midpoint))
    factor = jnp.linalg.cholesky(cross_products(midpoint, weights) + ridge)
    slopes = jax.scipy.linalg.cho_solve((factor, True), midpoint @ (weights * response)[:, None])[:, 0]
    fitted = slopes @ midpoint
    residual = response - fitted

    known = error + (slopes[: len(seen)] ** 2 / jnp.diag(precision)) @ ~seen
    shares = context.weights / context.weights.sum()
    spread = (column_sums(squares) + 5) / (column_sums(seen.astype(squares.dtype)) + 5)
    shapes = 1 + SPREAD_SHARES[:, None] * (spread / (shares @ spread) - 1)

    def score_step(_: Array, level: Array) -> Array:
        leverage = shares * shapes / (known + level * shapes) ** 2
        update = (leverage * (residual**2 - known)).sum(1, keepdims=True) / (leverage * shapes).sum(1, keepdims=True)
        return jnp.maximum(update, 0.02)

    variances = known + shapes * lax.fori_loop(0, 3, score_step, jnp.full((len(shapes), 1), 0.5))
    variance = variances[jnp.argmin((jnp.log(variances) + residual**2 / variances) @ shares)]
    limit = OUTLYING * jnp.sqrt(variance)
    return fitted + jnp.clip(residual, -limit, limit), context.weights / variance
