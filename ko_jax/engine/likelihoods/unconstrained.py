"""The parameters as free real numbers, for optimisers and samplers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ko_jax.engine.model.copula import Copula
from ko_jax.engine.model.marginals import Marginals
from ko_jax.engine.model.normal import OPEN_END
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.model.regression import Regression
from ko_jax.engine.runtime.compiling import compiled, on_device
from ko_jax.errors import InputError
from ko_jax.host import host

NO_SCHOOLS = "Unconstrained parameters and their likelihoods do not cover schools. Encode the data without cluster."


class Unconstrained(NamedTuple):
    """Any finite values are a valid model. An entry that its column has no use for is 0, and so is its gradient."""

    below_diagonal: Float[Array, " pairs"]  # The Cholesky factor's entries over their row's diagonal, row by row.
    thresholds: Float[Array, "p steps"]  # A discrete column's first threshold, then the logarithms of the gaps.
    offset: Float[Array, " p"]  # Any other column's latent value is offset + exp(log_slope)·score.
    log_slope: Float[Array, " p"]
    intercept: Float[Array, ""]
    coefficients: Float[Array, " terms"]
    log_variance: Float[Array, ""]


@host("Call it once outside, and pass its result in. `constrain`, its inverse, is pure.")
def unconstrain(parameters: Parameters) -> Unconstrained:
    """Return the same model in free numbers. It must have a Gaussian copula and no schools."""
    if parameters.copula.between is not None:
        raise InputError(NO_SCHOOLS)
    (cuts, offset, slope), (cholesky, _, tail), regression = jax.tree.map(lambda x: np.asarray(x, float), parameters)
    if tail > 0:
        raise InputError(
            "Unconstrained parameters and their likelihoods do not cover a t copula. Fit with tails=False."
        )
    # A discrete column's offset and slope only repeat its thresholds, so they are folded into them.
    real, edges = cuts < OPEN_END, offset[:, None] + slope[:, None] * cuts
    thresholds = np.column_stack([edges[:, 0], np.log(np.where(real[:, 1:], np.diff(edges), 1))]) * real
    below_diagonal = (cholesky / np.diag(cholesky)[:, None])[np.tril_indices(len(cholesky), -1)]
    linear = offset * ~real[:, 0], np.log(slope) * ~real[:, 0]
    return Unconstrained(
        *on_device((below_diagonal, thresholds, *linear, *regression[:2], np.log(regression.variance)))
    )


@compiled()
def constrain(free: Unconstrained, data: Data) -> Parameters:
    """Return the parameters that `free` stands for. `data` says which columns have thresholds, and how many."""
    if data.schools is not None:
        raise InputError(NO_SCHOOLS)
    (p, steps), discrete = free.thresholds.shape, data.columns.discrete
    rows = jnp.eye(p).at[np.tril_indices(p, -1)].set(free.below_diagonal)
    real = discrete[:, None] & (np.arange(steps) < data.cells.values.max(axis=1, keepdims=True))
    used = jnp.where(real, free.thresholds, 0)
    edges = jnp.cumsum(used.at[:, 1:].set(jnp.exp(used[:, 1:])), axis=1)
    offset, log_slope = jnp.where(discrete, 0, free.offset), jnp.where(discrete, 0, free.log_slope)
    return Parameters(
        Marginals(jnp.where(real, edges, OPEN_END), offset, jnp.exp(log_slope)),
        Copula(rows / jnp.linalg.norm(rows, axis=1, keepdims=True), None, jnp.zeros((), rows.dtype)),
        Regression(free.intercept, free.coefficients, jnp.exp(free.log_variance), jnp.zeros_like(free.intercept)),
    )
