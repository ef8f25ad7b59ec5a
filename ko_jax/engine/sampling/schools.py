"""The school level of the sweep: each school's latent means and its intercepts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ko_jax.engine.model.copula import Copula
from ko_jax.engine.model.grouping import Grouping
from ko_jax.engine.model.problem import Data
from ko_jax.engine.model.regression import Regression, code_terms, independent_basis
from ko_jax.engine.sampling.chain import Chain


def draw_school_means(key: PRNGKeyArray, chain: Chain, data: Data, copula: Copula) -> Chain:
    """One eigendecomposition serves every school size."""
    if copula.between is None:
        return chain
    grouping, basis = data.grouping, independent_basis(copula.cholesky, copula.between)
    latent, precision = chain.latent(grouping), (data.weights > 0) / chain.row_scale**2
    variance = basis.between[:, None] / (1 + basis.between[:, None] * grouping.totals(precision))
    mean = variance * (basis.forward @ grouping.totals(latent, precision))
    means = basis.back @ (mean + jnp.sqrt(variance) * jax.random.normal(key, mean.shape))
    return chain._replace(within=latent - grouping.to_students(means), school_means=means)


def intercepts_given(
    residuals: Float[Array, "traits students"], between: Float[Array, " traits"], weights: Array, grouping: Grouping
) -> tuple[Float[Array, "traits schools"], Float[Array, "traits schools"]]:
    """Return the mean and the variance of each school's intercepts, given independent residuals of variance 1."""
    total, squares = grouping.totals(weights), grouping.totals(weights**2)
    to_count = total / jnp.where(squares > 0, squares, 1)  # So that a school's weights sum to Kish's count.
    variance = between[:, None] / (1 + between[:, None] * total * to_count)
    return variance * grouping.totals(residuals, weights) * to_count, variance


def draw_mean_traits(
    key: PRNGKeyArray, chain: Chain, data: Data, regression: Regression
) -> Float[Array, "traits students"]:
    """Return what the regression, with a trait axis, expects of each student under a draw of the school's intercept."""
    mean = regression.intercept[:, None] + regression.coefficients @ code_terms(data.terms, chain.values)
    if data.schools is None:  # The draw would be 0, and its sums would make sharded students wait for each other.
        return mean
    basis = regression.basis()
    residuals = basis.forward @ (chain.traits - mean)
    means, variances = intercepts_given(residuals, basis.between, data.weights, data.grouping)
    intercepts = basis.back @ (means + jnp.sqrt(variances) * jax.random.normal(key, means.shape))
    return mean + data.grouping.to_students(intercepts)
