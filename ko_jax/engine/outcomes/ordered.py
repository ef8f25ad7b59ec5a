"""A binary or ordinal outcome under the probit link. Its trait has a residual variance of 1, and its first cut at 0."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array

from ko_jax.engine.model.normal import OPEN_END, cdf
from ko_jax.engine.model.problem import Ordered
from ko_jax.engine.model.regression import Regression
from ko_jax.engine.outcomes.observed import ByStudent, ByTrait, Outcome
from ko_jax.engine.sampling.draws import truncated_normal

MOST_MOVE, LEAST_GAP = 0.2, 1e-4


class OrderedOutcome(Outcome):
    known: Ordered
    has_free_variance = False

    def start(self) -> ByStudent:
        return self.known.scores

    shown = start

    def draw(self, uniforms: Array, traits: ByTrait, mean: ByTrait, regression: Regression) -> ByTrait:
        assert regression.cuts is not None
        ends, sd = jnp.pad(regression.cuts, 1, constant_values=(-OPEN_END, OPEN_END)), jnp.sqrt(regression.variance)
        lower, upper = ((ends[self.known.level + end] - mean) / sd for end in (0, 1))
        return mean + sd * truncated_normal(uniforms[:1], lower, upper)

    def update(
        self, traits: ByTrait, mean: ByTrait, weights: ByStudent, regression: Regression
    ) -> tuple[ByTrait, Regression]:
        """Take a Newton step that matches each cumulative count to its expectation, with the trait integrated out.

        The variance was left free in the regression's step, and is scaled away here. That is parameter expansion.
        """
        assert regression.cuts is not None
        sd, levels = jnp.sqrt(regression.variance[0, 0]), jnp.arange(len(regression.cuts))
        distance = (regression.cuts[:, None] - mean) / sd
        surplus = ((self.known.level <= levels[:, None]) - cdf(distance)) @ weights
        cuts = regression.cuts / sd + jnp.clip(surplus / (norm.pdf(distance) @ weights + 1), -MOST_MOVE, MOST_MOVE)
        cuts = lax.cummax(cuts - LEAST_GAP * levels) + LEAST_GAP * levels
        return traits / sd - cuts[0], Regression(
            regression.intercept / sd - cuts[0],
            regression.coefficients / sd,
            jnp.ones_like(regression.variance),
            regression.school_variance / regression.variance,
            cuts - cuts[0],
        )
