"""A statistic that the caller wrote: how it is called, and the check that it flips sign."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ko_jax.engine.knockoffs.statistics.protocol import Context, Pair, StatisticFunction, context_of, swap
from ko_jax.engine.model.grouping import Schools
from ko_jax.engine.model.problem import Data
from ko_jax.errors import InputError
from ko_jax.host import host, tracing


class Sizes(NamedTuple):
    students: int
    terms: int
    tested: int
    schools: int


def sizes_of(data: Data) -> Sizes:
    """Return the sizes without their padding, or with it under a transformation, where it cannot be counted."""
    schools = data.schools.size if data.schools else np.empty(0)
    if tracing():
        return Sizes(len(data.weights), len(data.terms.column), len(data.groups.tested), len(schools))
    weights, of_term, tested = jax.device_get((data.weights, data.groups.of_term, data.groups.tested_count))
    students = int(np.flatnonzero(weights)[-1]) + 1
    return Sizes(students, int((of_term >= 0).sum()), int(tested), int(np.count_nonzero(schools)))


@dataclass(frozen=True)
class Unpadded:
    """Calls a function of (key, pair, context) on arrays of these sizes, so that it need not know of padding."""

    function: StatisticFunction
    sizes: Sizes

    def __call__(self, key: PRNGKeyArray, pair: Pair, context: Context, prepared: None = None) -> Array:
        (students, terms, tested, schools), groups = self.sizes, context.groups
        original, knockoff, seen = (cells[:students, :terms] for cells in (pair.original, pair.knockoff, pair.seen))
        pair = Pair(original, knockoff, seen, jax.tree.map(lambda by_scale: by_scale[:, :students], pair.evidence))
        context = context._replace(
            outcome=jax.tree.map(lambda by_student: by_student[:students], context.outcome),
            weights=context.weights[:students],
            schools=context.schools and Schools(context.schools.of_student[:students], context.schools.size[:schools]),
            seen=context.seen[:, :students],
            terms=context.terms.first(terms),
            groups=groups._replace(of_term=groups.of_term[:terms], tested=groups.tested[:tested]),
        )
        values = jnp.asarray(self.function(key, pair, context), float)
        if values.shape != (tested,):
            raise InputError(f"The statistic must return one number for each of {tested} groups; got {values.shape}.")
        return jnp.pad(values, (0, len(groups.tested) - tested))


@host("Check the statistic once outside. Inside, `knockoff_statistics` takes it as it is.")
def check_flip_sign(
    key: PRNGKeyArray,
    statistic: StatisticFunction,
    pair: Pair,
    data: Data | Context,
    *,
    swaps: int = 4,
    tolerance: float = 1e-4,
) -> None:
    """Raise InputError unless swapping random groups with their knockoffs negates their statistics and no other.

    The error bound holds only for a statistic that passes. The same key is used throughout.
    """
    context = context_of(data)
    before = np.asarray(statistic(key, pair, context))
    for number in range(swaps):
        # Each random set is followed by its complement, so that every group is seen both ways.
        swapped = (np.random.default_rng(number // 2).random(len(context.groups.of_column)) < 0.5) ^ bool(number % 2)
        after = np.asarray(statistic(key, swap(pair, context.groups, jnp.asarray(swapped)), context))
        gap = np.abs(after - np.where(swapped[: before.size], -before, before))
        if not gap.max() <= tolerance * np.abs(before).max():
            raise InputError(
                f"The statistic does not flip sign under a swap: group {gap.argmax()} is off by {gap.max():.3g}. "
                "Treat the two twins alike, or order them first with engine.order_twins."
            )
