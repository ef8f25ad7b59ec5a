"""What the fit chooses again after each window: the shrinkage, the copula's tails and the ordinals' thresholds."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ko_jax.engine.fitting.shrinkage import choose_shrinkage
from ko_jax.engine.fitting.state import WINDOW, Iterate, State
from ko_jax.engine.model.copula import Copula, correlation, isolate, precision
from ko_jax.engine.model.marginals import stretch, unstretch
from ko_jax.engine.model.normal import OPEN_END
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.model.sums import row_sums
from ko_jax.engine.runtime.compiling import compiled
from ko_jax.engine.sampling.chain import Chain, realign

LEAST_TAIL, MOST_TAIL = 1 / 50, 1 / 3
LEAST_COLUMNS_FOR_TAILS = 8
EARLY = 2 * WINDOW  # Iterations. The first window has no shrinkage, and the second undoes its overfitting.
TAILS_FIXED_AFTER = 40  # Iterations. No earlier one is averaged.


def adapt(state: State, data: Data, tails: bool) -> State:
    iterate = _adapt(state.iterate, state.window_start, state.chain, data, tails)
    chain, bounds = realign(state.chain, data, iterate.parameters)
    return State(iterate, chain, bounds, chain)


@compiled()
def _adapt(iterate: Iterate, first: Chain, last: Chain, data: Data, tails: ArrayLike) -> Iterate:
    (marginals, copula, regression), present, rows = iterate.parameters, data.columns.present, data.weights.sum()
    inverse = precision(copula.cholesky)
    before, after = (inverse @ chain.within / chain.row_scale for chain in (first, last))

    # The more of a column's residual the data fix, the more two draws of it agree.
    asked = jnp.where(data.columns.discrete[:, None], data.cells.pinned, data.cells.seen).astype(before.dtype)
    seen = data.weights * asked
    fixed = jnp.clip(2 * row_sums(seen * before * after) / (row_sums(seen * (before**2 + after**2)) + 1e-6), 0.05, 1)
    information = jnp.maximum(jnp.outer(fixed, fixed) * (seen @ asked.T) / rows, 1e-3)
    information = jnp.fill_diagonal(information, jnp.maximum(fixed * row_sums(seen) / rows, 1e-3), inplace=False)
    current = correlation(iterate.mean_parameters.copula.cholesky)
    is_early = iterate.done <= EARLY
    chosen = choose_shrinkage(iterate.mean_covariance, current, information, present, rows, WINDOW, is_early)
    # The amount reacts to its own last change, and would swing without this damping.
    earlier = iterate.shrinkage.pseudo_rows
    earlier = jnp.where(earlier > 0, earlier, jnp.minimum(chosen.pseudo_rows, present.sum()))
    shrinkage = chosen._replace(pseudo_rows=jnp.sqrt(chosen.pseudo_rows * earlier))

    free = tails & (iterate.done <= TAILS_FIXED_AFTER) & (data.columns.ranked | data.columns.discrete).any()
    tail = jnp.where(free, _choose_tail(last, copula, data), copula.tail)
    if marginals.cuts.shape[1] > 2:  # The offset and the slope already free two thresholds.
        marginals = marginals._replace(cuts=_better_cuts(last, data, iterate.parameters, inverse))
    return iterate._replace(
        parameters=Parameters(marginals, copula._replace(tail=tail), regression), shrinkage=shrinkage
    )


def _choose_tail(chain: Chain, copula: Copula, data: Data) -> Float[Array, ""]:
    """Return one over the t copula's degrees of freedom, or 0 unless the rows clearly differ in spread.

    The logarithm of a row's Mahalanobis distance has variance trigamma(p / 2) + trigamma(df / 2), and trigamma(n / 2)
    is about 2/n + 2/n² + 4/3n³.
    """
    counted = data.columns.present & ~data.columns.tie  # A square has a heavy tail where its parent has none.
    inverse = precision(jnp.linalg.cholesky(isolate(copula.cholesky @ copula.cholesky.T, counted)))
    distance = counted @ (inverse @ chain.within * chain.within)
    p, rows, logarithm = counted.sum(dtype=distance.dtype), data.weights.sum(), jnp.log(distance + 1e-6)
    gaussian = 2 / p + 2 / p**2 + 4 / (3 * p**3)
    excess = data.weights @ (logarithm - data.weights @ logarithm / rows) ** 2 / rows - gaussian
    tail = (jnp.sqrt(1 + 2 * jnp.maximum(excess, 0)) - 1) / 2
    clear = (p >= LEAST_COLUMNS_FOR_TAILS) & (excess >= 4 * gaussian * jnp.sqrt(3 / rows)) & (tail > LEAST_TAIL)
    return jnp.where(clear, jnp.minimum(tail, MOST_TAIL), 0)


def _better_cuts(chain: Chain, data: Data, parameters: Parameters, precision: Float[Array, "p p"]) -> Array:
    """Return the thresholds after a Newton step that matches each cumulative count to its expectation.

    Each cell's own coordinate is integrated out: given it, the thresholds could not move past any student.
    """
    marginals, tail, diagonal = parameters.marginals, parameters.copula.tail, jnp.diag(precision)[:, None]
    mean = chain.latent(data.grouping) - precision @ chain.within / diagonal
    mean = (mean - marginals.offset[:, None]) / marginals.slope[:, None]
    sd = chain.row_scale / jnp.sqrt(diagonal) / marginals.slope[:, None]
    weights = data.weights * data.cells.pinned

    def newton(threshold: tuple[Array, Array]) -> Array:
        level, cut = threshold
        position = stretch(cut, tail)
        distance = (position[:, None] - mean) / sd
        surplus = (weights * ((data.cells.values <= level) - ndtr(distance))).sum(1)
        move = surplus / ((weights * norm.pdf(distance) / sd).sum(1) + 1)
        return jnp.where(cut < OPEN_END, unstretch(position + jnp.clip(move, -0.2, 0.2), tail), cut)

    levels = jnp.arange(marginals.cuts.shape[1])
    cuts = jax.lax.map(newton, (levels, marginals.cuts.T)).T
    least_gaps = 1e-4 * levels
    return jnp.where(cuts < OPEN_END, jax.lax.cummax(cuts - least_gaps, axis=1) + least_gaps, cuts)
