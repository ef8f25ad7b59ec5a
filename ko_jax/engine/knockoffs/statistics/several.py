"""A statistic for each trait, from one set of copies."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ko_jax.engine.knockoffs.statistics.protocol import Context, Pair, Statistic
from ko_jax.engine.model.regression import of_trait
from ko_jax.engine.outcomes import outcome_of
from ko_jax.engine.runtime.compiling import compiled
from ko_jax.engine.runtime.loops import stack


@compiled("traits", runs="once")
def _own_data(outcome: Any, weights: Array, trait: int, traits: tuple[int, ...]) -> tuple[Any, Array]:
    own = of_trait(outcome, traits, trait)
    return own, weights * outcome_of(own).answered()


def own_context(context: Context, traits: tuple[int, ...], trait: Any) -> Context:
    """A trait's statistic sees its own items alone, so a student who answered none of them does not count."""
    outcome, weights = _own_data(context.outcome, context.weights, trait, traits=traits)
    return context._replace(outcome=outcome, weights=weights)


def _map(function: Callable, key: PRNGKeyArray, traits: tuple[int, ...], *stacked: Any) -> Any:
    numbers = np.arange(math.prod(traits), dtype=np.int32)
    return lax.map(lambda own: function(jax.random.fold_in(key, own[0]), *own), (numbers, *stacked))


@cache  # Compiled code is kept by function, so a stage must always give the same one.
def _summarising(stage: Callable, traits: tuple[int, ...]) -> Callable:
    def summarise(key: PRNGKeyArray, pair: Pair, context: Context, prepared: Any) -> Any:
        return _map(lambda key, k, own: stage(key, pair, own_context(context, traits, k), own), key, traits, prepared)

    return summarise


@cache
def _scoring(stage: Callable, traits: tuple[int, ...]) -> Callable:
    def score(key: PRNGKeyArray, summary: Any, prepared: Any) -> Array:
        return _map(lambda key, _, *own: stage(key, *own), key, traits, summary, prepared)

    return score


def for_each_trait(statistic: Statistic, traits: tuple[int, ...]) -> Statistic:
    """Return stages whose results have a first axis for the traits."""

    def prepare(key: PRNGKeyArray, context: Context) -> Any:
        return stack([statistic.prepare(key, own_context(context, traits, k)) for k in range(math.prod(traits))])

    score = None if statistic.score is None else _scoring(statistic.score, traits)
    return Statistic(_summarising(statistic.summarise, traits), score, prepare)
