"""What one iteration of the fit hands to the next, and what it tells the caller."""

from collections.abc import Callable
from typing import NamedTuple

import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ko_jax.engine.fitting.shrinkage import Shrinkage
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.sampling.chain import Bounds, Chain
from ko_jax.engine.sampling.sweep import Acceptance

WINDOW = 10  # Iterations between two adaptations.
# The explained variance is a share, within schools if there are any, as R-squared is.
TRACES = ("residual variance", "explained variance", "copula log-determinant", "mean correlation")


class Iterate(NamedTuple):
    """All that the updates move."""

    done: Int[Array, ""]  # Iterations.
    parameters: Parameters
    covariance: Float[Array, "p p"]  # Of the latest latent draws.
    prior_variance: Float[Array, "traits terms"]  # The scale of each coefficient's prior.
    optimizer_state: optax.OptState
    shrinkage: Shrinkage
    mean_parameters: Parameters  # Over the window so far.
    mean_covariance: Float[Array, "p p"]


class State(NamedTuple):
    iterate: Iterate
    chain: Chain
    bounds: Bounds  # The cells' intervals, which change only when the fit adapts.
    window_start: Chain

    @property
    def parameters(self) -> Parameters:
        return self.iterate.parameters


class Info(NamedTuple):
    acceptance: Acceptance
    coefficients: Float[Array, " terms"]
    traces: Float[Array, " traces"]  # In the order of TRACES, and then the correlation of each pair of traits.


# What follows a sweep. It may rescale the chain along with the parameters.
Update = Callable[[PRNGKeyArray, Chain, Iterate, Data], tuple[Chain, Iterate]]
