"""Sweeps at the fitted parameters: they give each student's score, and ready the chain for the knockoffs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ko_jax.engine.model.grouping import centre, centred_count
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.model.regression import Regression, bend, code_terms
from ko_jax.engine.model.sums import column_sums, cross_products
from ko_jax.engine.outcomes import outcome_of
from ko_jax.engine.runtime.compiling import compiled
from ko_jax.engine.runtime.loops import Progress, stack, times
from ko_jax.engine.sampling.chain import Chain, realign
from ko_jax.engine.sampling.draws import split_key
from ko_jax.engine.sampling.sweep import advance, sweeps

DRAWS = 24
STEPS_PER_SPACING = 64
SETTLING = 6  # Sweeps, from the last iteration's parameters to the mean ones.
REMAINING_CORRELATION = 0.2  # Between two draws that count as apart, in the slowest column.
LEAST_APART, MOST_APART = 2, 30


class Posterior(NamedTuple):
    """Means over sweeps, with the trait integrated out. The bends follow the terms. All are centred, by school if any.

    A student's score is that of the regression's mean: the expected residual over the residual variance.
    """

    terms: Float[Array, "terms students"]
    term_scores: Float[Array, "terms students"]  # By Fisher's identity.
    scores: Float[Array, " students"]
    squared_scores: Float[Array, " students"]  # Free of Monte Carlo noise, on average.
    information: Float[Array, " students"]  # Of each score, by Louis's formula. Noise can take it below 0.
    score_variances: Float[Array, " students"]  # Over the draws of the gaps.
    left_by_centring: Float[Array, " students"]  # The share of a score's variance.
    term_variance: Float[Array, " students"]  # That the gaps leave, summed over the terms.
    traits: Float[Array, " students"]
    trait_variances: Float[Array, " students"]
    term_means: Float[Array, " terms"]
    term_sds: Float[Array, " terms"]
    gram: Float[Array, "terms terms"]  # Weighted sums of products.
    centred_variance: Float[Array, ""]  # Of the trait.
    trait_mean: Float[Array, ""]
    trait_variance: Float[Array, ""]
    sweeps_apart: Int[Array, ""]  # For two draws to be nearly independent.

    @property
    def mixes_slowly(self) -> bool:
        return int(self.sweeps_apart) >= MOST_APART


class _ByStudent(NamedTuple):
    score: Float[Array, " students"]
    signed_score: Float[Array, " students"]  # Added in the first half of the sweeps, and subtracted in the second.
    squared_score: Float[Array, " students"]
    information: Float[Array, " students"]  # Were the gaps known.
    squared_terms: Float[Array, " students"]
    trait: Float[Array, " students"]
    squared_trait: Float[Array, " students"]


class _Totals(NamedTuple):
    terms: Float[Array, "terms students"]
    term_scores: Float[Array, "terms students"]
    by_student: Float[Array, "fields students"]  # Of `_ByStudent`.
    latent: Float[Array, "p students"]
    gram: Float[Array, "terms terms"]
    # The rest are means over the students.
    term_means: Float[Array, " terms"]
    squared_terms: Float[Array, " terms"]
    centred_variance: Float[Array, ""]
    squared_latent: Float[Array, " p"]
    squared_jump: Float[Array, " p"]


@compiled()
def _of_one_draw(number: Array, old: Chain, chain: Chain, data: Data, regression: Regression) -> _Totals:
    straight, weights, variance = code_terms(data.terms, chain.values), data.weights, regression.variance
    terms, shares = jnp.vstack([straight, bend(straight[data.terms.bent])]), weights / weights.sum()
    centred, residual = centre(terms, weights, data.grouping), chain.trait - regression.coefficients @ straight
    mean = chain.trait - centre(residual, weights, data.grouping)
    trait, trait_variance = outcome_of(data.outcome).moments(chain.trait, mean, variance)
    score = centre(trait - mean, weights, data.grouping) / variance
    by_student = _ByStudent(
        score=score,
        signed_score=jnp.where(number < DRAWS // 2, score, -score),
        squared_score=score**2,
        information=(1 - trait_variance / variance) / variance,
        squared_terms=column_sums(centred[: len(straight)] ** 2),
        trait=trait,
        squared_trait=trait**2 + trait_variance,
    )
    squared_trait = centre(chain.trait, weights, data.grouping) ** 2 @ weights
    return _Totals(
        terms=centred,
        term_scores=centred * score,
        by_student=jnp.stack(by_student),
        latent=chain.within,
        gram=cross_products(centred, weights),
        term_means=terms @ shares,
        squared_terms=terms**2 @ shares,
        centred_variance=squared_trait / centred_count(weights, data.grouping),
        squared_latent=chain.within**2 @ shares,
        squared_jump=(chain.within - old.within) ** 2 @ shares,
    )


@compiled(runs="once")
def _no_totals(chain: Chain, data: Data, regression: Regression) -> _Totals:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(_of_one_draw, jnp.uint32(0), chain, chain, data, regression))


@compiled()
def _accumulate(totals: _Totals, *draw: Any) -> _Totals:
    return jax.tree.map(jnp.add, totals, _of_one_draw(*draw))


def _left_by_centring(data: Data) -> Float[Array, " students"]:
    """Return the share of a student's own variance that is left once the mean is taken off: 0 in a school of one."""
    total, squares = data.grouping.to_students(data.grouping.totals(jnp.stack([data.weights, data.weights**2])))
    return 1 - 2 * data.weights / total + squares / total**2


@compiled(runs="once")
def _summarise(totals: _Totals, data: Data) -> Posterior:
    means = jax.tree.map(lambda total: total / DRAWS, totals)
    each, shares = _ByStudent(*means.by_student), data.weights / data.weights.sum()
    squared_scores = each.score**2 - each.signed_score**2  # The product of the two halves' means.
    left = _left_by_centring(data)
    # The floor keeps a column that is all but pinned from counting, however slowly it moves.
    unobserved = means.squared_latent - means.latent**2 @ shares + 1e-2
    autocorrelation = data.columns.present * (1 - (means.squared_jump / 2 + 1e-2) / unobserved)
    apart = jnp.ceil(jnp.log(REMAINING_CORRELATION) / jnp.log(jnp.clip(autocorrelation.max(), 0.01, 0.999)))
    return Posterior(
        terms=means.terms,
        term_scores=means.term_scores,
        scores=each.score,
        squared_scores=squared_scores,
        information=each.information - (each.squared_score - squared_scores) / jnp.where(left > 1e-4, left, 1),
        score_variances=jnp.maximum(each.squared_score - each.score**2, 0),
        left_by_centring=left,
        term_variance=jnp.maximum(each.squared_terms - column_sums(means.terms[: len(data.terms.column)] ** 2), 0),
        traits=each.trait,
        trait_variances=jnp.maximum(each.squared_trait - each.trait**2, 0),
        term_means=means.term_means,
        term_sds=jnp.sqrt(jnp.maximum(means.squared_terms - means.term_means**2, 0)),
        gram=means.gram,
        centred_variance=means.centred_variance,
        trait_mean=each.trait @ shares,
        trait_variance=each.squared_trait @ shares - (each.trait @ shares) ** 2,
        sweeps_apart=jnp.clip(jnp.nan_to_num(apart), LEAST_APART, MOST_APART).astype(int),
    )


@compiled(runs="once")
def _of_trait(chain: Chain, data: Data, parameters: Parameters, trait: int) -> tuple[Chain, Data, Parameters]:
    return chain.of_trait(trait), data.of_trait(trait), parameters.of_trait(trait)


def average_posterior(
    key: PRNGKeyArray, chain: Chain, data: Data, parameters: Parameters, steps: int, progress: Progress
) -> tuple[Chain, Posterior]:
    """Return a draw at these parameters, and each trait's posterior given its own items.

    A fit that took many `steps` to settle mixes slowly, so its draws are taken further apart.
    """
    (chain, bounds), spacing = realign(chain, data, parameters), max(steps // STEPS_PER_SPACING, 2)
    if data.trait_shape:
        key, *keys = split_key(key, len(chain.trait) + 1)
        chain = sweeps(key, 0, SETTLING, chain, data, parameters, bounds)
        alone = [(own_key, *_of_trait(chain, data, parameters, k)) for k, own_key in enumerate(keys)]
        return chain, stack([average_posterior(*own, steps, progress)[1] for own in alone])

    def draw(number: Any, carry: tuple[Chain, _Totals]) -> tuple[Chain, _Totals]:
        progress("standard errors", number, DRAWS)

        def sweep(k: Array, chains: tuple[Chain, Chain]) -> tuple[Chain, Chain]:
            return chains[1], advance(key, spacing * number + k, chains[1], data, parameters, bounds)[0]

        old, chain = times(spacing, sweep, (carry[0], carry[0]))
        return chain, _accumulate(carry[1], number, old, chain, data, parameters.regression)

    chain, totals = times(DRAWS, draw, (chain, _no_totals(chain, data, parameters.regression)))
    return chain, _summarise(totals, data)
