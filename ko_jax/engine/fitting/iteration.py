"""The one iteration: a Gibbs sweep, and then updates of the parameters.

The fit, the bootstrap and the `likelihood` statistic differ only in their updates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ko_jax.engine.fitting.adaptation import adapt
from ko_jax.engine.fitting.copula_step import CopulaStep
from ko_jax.engine.fitting.optimizers import natural_gradient
from ko_jax.engine.fitting.regression_step import draw_regression
from ko_jax.engine.fitting.shrinkage import no_shrinkage
from ko_jax.engine.fitting.state import WINDOW, Info, Iterate, State, Update
from ko_jax.engine.model.grouping import centre, centred_count
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.runtime.compiling import compiled
from ko_jax.engine.runtime.loops import scan
from ko_jax.engine.sampling.chain import Bounds, Chain, bounds_of, init_chain
from ko_jax.engine.sampling.draws import standard_key
from ko_jax.engine.sampling.sweep import advance

STARTING_PRIOR_VARIANCE = 0.01


class Iteration(NamedTuple):
    """`init` and `step`, as in blackjax. Both are pure."""

    updates: tuple[Update, ...]
    adapts: bool = False  # Chooses the shrinkage and the thresholds again after each window.
    tails: bool = False  # And may turn to a t copula.

    def init(self, data: Data, start: Parameters) -> State:
        iterate, chain, bounds = _init(data, start, self.updates)
        return State(iterate, chain, bounds, chain)

    def step(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
        """Take one iteration. Its number is folded into the key, so one key may serve them all."""
        state, info = self._move(key, state, data)
        return _adapt_if_due(state, data, self.tails) if self.adapts else state, info

    def window(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
        """Take the steps of a whole window. It is known beforehand which of them adapts."""
        state, info = scan(lambda state, _: self._move(key, state, data), state, np.arange(WINDOW))
        return adapt(state, data, self.tails) if self.adapts else state, info

    def _move(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Info]:
        chain, acceptance = advance(key, state.iterate.done, state.chain, data, state.parameters, state.bounds)
        chain, iterate, traces = _update(key, chain, state.iterate, data, self.updates)
        info = Info(acceptance, iterate.parameters.regression.coefficients, traces)
        return state._replace(iterate=iterate, chain=chain), info


@compiled()
def _adapt_if_due(state: State, data: Data, tails: bool) -> State:
    return lax.cond(state.iterate.done % WINDOW == 0, lambda: adapt(state, data, tails), lambda: state)


def copula_step(optimizer: optax.GradientTransformation | None = None) -> CopulaStep:
    return CopulaStep(natural_gradient() if optimizer is None else optimizer)


def stochastic_em(optimizer: optax.GradientTransformation | None = None, *, tails: bool = True) -> Iteration:
    """Return the fit's iteration: the regression's step (Algorithm 5) and the copula's (Algorithm 4) after each sweep.

    `optimizer` is any optax transformation, for the copula's Cholesky factor. `tails` allows a t copula.
    """
    return Iteration((draw_regression, copula_step(optimizer)), adapts=True, tails=tails)


@compiled("updates", runs="once")
def _init(data: Data, start: Parameters, updates: tuple[Update, ...]) -> tuple[Iterate, Chain, Bounds]:
    cholesky = start.copula.cholesky
    covariance, steps = cholesky @ cholesky.T, [each for each in updates if isinstance(each, CopulaStep)]
    iterate = Iterate(
        done=jnp.zeros((), jnp.uint32),
        parameters=start,
        covariance=covariance,
        prior_variance=jnp.full_like(start.regression.by_trait().coefficients, STARTING_PRIOR_VARIANCE),
        optimizer_state=steps[0].optimizer.init(cholesky) if steps else optax.EmptyState(),
        shrinkage=no_shrinkage(covariance),
        mean_parameters=start,
        mean_covariance=covariance,
    )
    return iterate, init_chain(data, start), bounds_of(data, start)


@compiled("updates")
def _update(
    key: PRNGKeyArray, chain: Chain, iterate: Iterate, data: Data, updates: tuple[Update, ...]
) -> tuple[Chain, Iterate, Float[Array, " traces"]]:
    # Sweeps fold in the numbers from 0 upwards, and updates those from the top downwards.
    keys = jax.random.split(jax.random.fold_in(standard_key(key), ~iterate.done), len(updates))
    for update, own_key in zip(updates, keys, strict=True):
        chain, iterate = update(own_key, chain, iterate, data)
    latest, means = (iterate.parameters, iterate.covariance), (iterate.mean_parameters, iterate.mean_covariance)
    means = optax.incremental_update(latest, means, 1 / (iterate.done % WINDOW + 1).astype(chain.trait.dtype))
    iterate = iterate._replace(done=iterate.done + 1, mean_parameters=means[0], mean_covariance=means[1])
    return chain, iterate, _traces(chain, iterate.parameters, data)


def _traces(chain: Chain, parameters: Parameters, data: Data) -> Float[Array, " traces"]:
    cholesky, regression, present = parameters.copula.cholesky, parameters.regression, data.columns.present
    traits, shares = chain.traits, data.weights / data.weights.sum()
    total = centre(traits, data.weights, data.grouping) ** 2 @ data.weights / centred_count(data.weights, data.grouping)
    residual = jnp.diag(regression.by_trait().variance).mean()
    explained = 1 - residual / total.mean()
    log_determinant = 2 * jnp.log(jnp.diag(cholesky)).sum()
    mean_correlation = ((present @ cholesky / present.sum()) ** 2).sum()
    centred = centre(traits, data.weights)
    centred /= jnp.sqrt(centred**2 @ shares)[:, None]
    pairs = ((centred * shares) @ centred.T)[np.triu_indices(len(centred), 1)]
    return jnp.append(jnp.stack([residual, explained, log_determinant, mean_correlation]), pairs)
