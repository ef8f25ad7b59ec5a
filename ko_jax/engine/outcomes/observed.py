"""An observed outcome is its own trait. It is the plainest kind, and the others replace the steps that they need to."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ko_jax.engine.model.regression import Regression

ByTrait = Float[Array, "traits students"]
ByStudent = Float[Array, " students"]


class Outcome:
    is_measured = False  # Whether the trait is drawn by Metropolis steps, under a likelihood.
    has_free_variance = True  # Whether the data set the trait's scale, so that its variance is estimated.

    def __init__(self, known: Any) -> None:
        self.known = known

    def start(self) -> Float[Array, "*traits students"]:
        """Return a first value of the trait, which owes nothing to the predictors."""
        return self.known

    def draw(
        self, uniforms: Float[Array, "traits_and_1 students"], traits: ByTrait, mean: ByTrait, regression: Regression
    ) -> ByTrait:
        """Return the traits after a step that keeps their posterior under this normal prior."""
        return traits

    def update(
        self, traits: ByTrait, mean: ByTrait, weights: ByStudent, regression: Regression
    ) -> tuple[ByTrait, Regression]:
        """Move the outcome's own parameters, after the regression's step."""
        return traits, regression

    def moments(self, drawn: ByStudent, mean: ByStudent, variance: Float[Array, ""]) -> tuple[ByStudent, ByStudent]:
        """Return one trait's posterior mean and variance under this prior, or a draw that is right on average."""
        return drawn, jnp.zeros_like(drawn)

    def shown(self) -> Any:
        """Return what a statistic is given."""
        return self.known

    def response(self) -> tuple[ByStudent, ByStudent]:
        """Return a number that is one trait plus an error, and that error's variance."""
        return self.start(), jnp.zeros_like(self.start())

    def answered(self) -> Bool[Array, " students"] | bool:
        """Return whose data speak of one trait."""
        return True
