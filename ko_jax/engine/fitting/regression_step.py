"""Algorithm 5 of the paper: the M-step of stochastic EM for the latent regression, in three forms."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ko_jax.engine.fitting.state import Iterate
from ko_jax.engine.model.grouping import centre, centred_count
from ko_jax.engine.model.problem import Data
from ko_jax.engine.model.regression import Regression, code_terms
from ko_jax.engine.model.sums import cross_products
from ko_jax.engine.outcomes import outcome_of
from ko_jax.engine.sampling.chain import Chain
from ko_jax.engine.sampling.schools import draw_mean_traits, intercepts_given

PRIOR_DEGREES = 2
LEAST_PRIOR_VARIANCE = 0.1  # In sampling variances of a coefficient. At 0 the prior could never widen again.
LEAST_VARIANCE = 1e-4  # Of the standardised trait.
NEGLIGIBLE_RIDGE = 0.1  # In students.


def _regress(chain: Chain, data: Data, current: Regression, ridge: ArrayLike, noise: ArrayLike = 0.0) -> Regression:
    """Return the ridge regressions of the drawn traits on the completed terms, within schools.

    `noise` (normal, with the residuals' covariance) turns the coefficients into a draw from their posterior. The
    residual variance at such a draw is not lowered by overfitting, as it is at the maximum.
    """
    terms, weights, grouping = code_terms(data.terms, chain.values), data.weights, data.grouping
    centred = centre(terms, weights, grouping)
    gram, moments = cross_products(centred, weights), (centre(chain.traits, weights, grouping) * weights) @ centred.T

    def solve(moments: Array, ridge: Array, noise: Array) -> Array:
        # The small multiple of the diagonal keeps collinear terms within float32's reach.
        factor = jnp.linalg.cholesky(gram + jnp.diag(ridge + 1e-5 * jnp.diag(gram) + 1e-3))
        half = solve_triangular(factor, moments, lower=True)
        return data.terms.present * solve_triangular(factor, half + noise, lower=True, trans="T")

    coefficients = jax.vmap(solve)(*jnp.broadcast_arrays(moments, ridge, noise))
    residuals, floor = chain.traits - coefficients @ terms, LEAST_VARIANCE * jnp.eye(len(moments))
    intercept = residuals @ weights / weights.sum()
    variance = cross_products(centre(residuals, weights, grouping), weights) / centred_count(weights, grouping)
    new = current._replace(intercept=intercept, coefficients=coefficients, variance=variance + floor)

    basis, present = new.basis(), grouping.present
    independent = basis.forward @ (residuals - intercept[:, None])
    means, variances = intercepts_given(independent, basis.between, weights, grouping)
    between = ((means * present) @ means.T + jnp.diag(variances @ present)) / jnp.maximum(present.sum(), 1)
    return new._replace(school_variance=basis.back @ between @ basis.back.T + floor * present.any())


def _with(iterate: Iterate, regression: Regression) -> Iterate:
    regression = jax.tree.map(lambda new, old: new.reshape(old.shape), regression, iterate.parameters.regression)
    return iterate._replace(parameters=iterate.parameters._replace(regression=regression))


def draw_regression(key: PRNGKeyArray, chain: Chain, iterate: Iterate, data: Data) -> tuple[Chain, Iterate]:
    """Draw the coefficients under a t prior, a ridge that spares large effects, and update that prior's scale.

    Traits that share their terms have each its own least squares, with errors that correlate as the residuals do.
    """
    current, present = iterate.parameters.regression.by_trait(), data.terms.present
    variance = jnp.diag(current.variance)[:, None]
    normals = jax.random.normal(key, (PRIOR_DEGREES + 2, *current.coefficients.shape))
    precision = (normals[1:] ** 2).sum(0) / (PRIOR_DEGREES * iterate.prior_variance + current.coefficients**2)
    drawn = _regress(chain, data, current, precision * variance, jnp.linalg.cholesky(current.variance) @ normals[0])
    least = LEAST_PRIOR_VARIANCE * variance / data.weights.sum()
    scale = jnp.maximum(present.sum() / (precision @ present)[:, None], least)

    mean = draw_mean_traits(jax.random.fold_in(key, 1), chain, data, drawn)
    traits, drawn = outcome_of(data.outcome).update(chain.traits, mean, data.weights, drawn)
    iterate = iterate._replace(prior_variance=jnp.broadcast_to(scale, precision.shape))
    return chain.with_traits(traits), _with(iterate, drawn)


def maximise_with_ridge(key: PRNGKeyArray, chain: Chain, iterate: Iterate, data: Data) -> tuple[Chain, Iterate]:
    """Maximise under a fixed normal prior, as the paper's statistic does."""
    current = iterate.parameters.regression.by_trait()
    ridge = jnp.diag(current.variance)[:, None] / iterate.prior_variance
    return chain, _with(iterate, _regress(chain, data, current, ridge))


def maximise_coefficients(key: PRNGKeyArray, chain: Chain, iterate: Iterate, data: Data) -> tuple[Chain, Iterate]:
    """Maximise with the variance held, so that a resample's repeated rows do not fit themselves ever more closely."""
    current = iterate.parameters.regression.by_trait()
    return chain, _with(iterate, _regress(chain, data, current, NEGLIGIBLE_RIDGE)._replace(variance=current.variance))
