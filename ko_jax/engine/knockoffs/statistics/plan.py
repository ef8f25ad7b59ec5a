"""What `mlr` and `lasso` prepare once: how to fill gaps, and the order and the priors of their own terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ko_jax.engine.knockoffs.statistics.nuisance import own_gaps
from ko_jax.engine.knockoffs.statistics.protocol import Context
from ko_jax.engine.model.copula import precision
from ko_jax.engine.model.marginals import decode
from ko_jax.engine.model.regression import code_terms
from ko_jax.engine.model.sums import row_sums
from ko_jax.engine.runtime.compiling import compiled
from ko_jax.engine.sampling.draws import normal, standard_key

MODEL_ROWS = 4096
GAP_Z = 2.5
TREND_SHARE = 0.7  # Of an ordinal's effect, expected to lie in its linear trend.


class Plan(NamedTuple):
    """The statistic's slots are the terms and then the bends, sorted so that each group's are adjacent."""

    precision: Float[Array, "terms terms"]  # Of the twins' midpoint.
    shift: Float[Array, " terms"]  # Added to what fills a gap; see `Sampler`.
    trends: Float[Array, "p terms"]  # Rows make each column's linear trend from its terms.
    own_gaps: Float[Array, "p p"]  # Rows make each column's indicator from those of all the columns.
    source: Int[Array, " slots"]  # Each slot's place before the sorting.
    group: Int[Array, " slots"]  # −1 for padding.
    is_bend: Bool[Array, " slots"]
    share: Float[Array, " slots"]  # Of its group's straight or bent effect, as expected beforehand.
    contrasts: Float[Array, "slots slots"]  # Rows recombine an ordinal's dummies so that its trend comes first.
    screens: Float[Array, "2"]  # The z-scores above which a product, and a gap's indicator, is allowed for.
    tested: Int[Array, " tested"]
    window: Int[Array, " width"]  # 0, 1, ...: as many slots as a predictor can have.


def _simulate(key: PRNGKeyArray, context: Context) -> tuple[Float[Array, "terms terms"], Float[Array, " terms"]]:
    """Return the midpoint's precision, and what the sampler's shifts of the latent columns come to in the terms."""
    assert context.model is not None
    columns, marginals, copula, sampler = context.model
    p, rows = len(sampler.s), max(MODEL_ROWS, 8 * len(context.terms.column))
    first, second = normal(standard_key(key), (2, p, rows))
    latent = copula.cholesky @ first
    latent = jnp.hstack([latent, sampler.keep @ latent + sampler.noise @ second])
    values, error = jax.vmap(decode, (0, 0, 0, None))(latent, columns, marginals, copula.tail), jnp.zeros(p)
    if context.reliability is not None:
        # A score is its trait, shrunk by the reliability, plus noise that is independent between the twins.
        count, reliability = len(context.reliability), context.reliability
        values = values.at[:count].multiply(reliability[:, None])
        error = error.at[:count].set(reliability * (1 - reliability) / 2)
    coded = code_terms(context.terms, values)
    covariance = jnp.atleast_2d(jnp.cov((coded[:, :rows] + coded[:, rows:]) / 2))
    column = context.terms.column
    slopes = row_sums(coded[:, :rows] * latent[column, :rows]) / rows
    return precision(jnp.linalg.cholesky(covariance + jnp.diag(error[column] + 0.02))), slopes * sampler.shift[column]


@compiled()
def prepare(key: PRNGKeyArray, context: Context) -> Plan:
    assert context.model is not None
    (midpoint, shift), terms, groups = _simulate(key, context), context.terms, context.groups
    width = max(context.model.marginals.cuts.shape[1], 2)  # An ordinal's steps, or a value and its bend.
    spread = jnp.where(terms.present, terms.spread, 0)
    own = spread * (terms.column == np.arange(len(groups.of_column))[:, None])
    trends = own / jnp.maximum(own.sum(1, keepdims=True), 1e-6)
    steps = (own > 0).sum(1)[terms.column]
    share = jnp.where(terms.level > 1, (1 - TREND_SHARE) / jnp.maximum(steps - 1, 1), TREND_SHARE) * steps
    contrasts = jnp.where(terms.level[:, None] == 1, trends[terms.column], np.eye(len(steps)))

    is_bend = np.arange(len(steps) + len(terms.bent)) >= len(steps)
    group = jnp.append(groups.of_term, jnp.where(terms.bent >= 0, groups.of_term[terms.bent], -1))
    share = jnp.append(jnp.where(steps > 1, share, 1), np.ones(len(terms.bent))) * (group >= 0)
    share /= ((group[:, None] == group) & (is_bend[:, None] == is_bend)).sum(1)
    contrasts = jax.scipy.linalg.block_diag(contrasts, jnp.eye(len(terms.bent)))
    source = jnp.argsort(jnp.where(group >= 0, group, len(group)), stable=True)
    pairs = jnp.maximum((groups.of_column >= 0).sum(), 6) ** 2
    screens = jnp.array([jnp.sqrt(2 * jnp.log(pairs)), GAP_Z])
    slots = group[source], source >= len(steps), share[source], contrasts[source][:, source]
    # A shift says where the missing values lie, so their indicator must not place them again.
    gaps = own_gaps(context) * (shift[(own > 0).argmax(1)] == 0)[:, None]
    return Plan(midpoint, shift, trends, gaps, source, *slots, screens, groups.tested, jnp.arange(width))
