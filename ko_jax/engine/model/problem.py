"""The two pytrees that the engine passes around: the encoded data and the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ko_jax.engine.model.copula import Copula
from ko_jax.engine.model.grouping import NO_SCHOOLS, Grouping, Schools
from ko_jax.engine.model.marginals import Cells, Columns, Marginals
from ko_jax.engine.model.measurement import Evidence, Items, posterior_mean
from ko_jax.engine.model.regression import Regression, Terms, code_terms, of_trait
from ko_jax.engine.runtime.compiling import compiled


class Scales(NamedTuple):
    """The latent predictors, stacked on a first axis. They are the first columns of the copula."""

    items: Items
    responses: Float[Array, "scales students items"]
    evidence: Evidence


class Groups(NamedTuple):
    """What is tested as one: a predictor, or several. Groups count from 0, controls come last, and −1 is padding."""

    of_column: Int[Array, " p"]
    of_term: Int[Array, " terms"]
    tested: Int[Array, " tested"]  # 0, 1, ...: the groups that get a statistic. Padded, it has one for each column.
    tested_count: Int[Array, ""]  # Without the padding.

    def tests(self, group: Int[Array, "*any"]) -> Bool[Array, "*any"]:
        return (group >= 0) & (group < self.tested_count)


class Ordered(NamedTuple):
    """A binary or ordinal outcome: the trait is known to lie between two of the regression's cuts."""

    level: Int[Array, " students"]
    scores: Float[Array, " students"]  # The standardised mean of a normal trait in each level.


class Plausible(NamedTuple):
    """Several plausible values of each student's trait."""

    mean: Float[Array, " students"]
    # What a statistic sees. It is not for the fit: its stretched residual holds whatever a gap hides of an effect.
    fair: Float[Array, " students"]


class Units(NamedTuple):
    """The way back from the terms to the caller's table."""

    predictor: Int[Array, " terms"]  # −1 for a tie, and for padding.
    value: Float[Array, " terms"]  # The SD of a continuous predictor, or the level that a dummy marks.
    origin: Float[Array, " predictors"]  # The mean, or the lowest level. Padded, it has one for each column.
    shape: Int[Array, " 2"]  # The students and the predictors, without the padding.


class Data(NamedTuple):
    cells: Cells
    columns: Columns
    terms: Terms
    groups: Groups
    scales: Scales | None
    outcome: Evidence | Ordered | Plausible | Float[Array, " students"]  # Standardised, and stacked by trait.
    weights: Float[Array, " students"]  # They sum to Kish's effective number of students; 0 marks padding.
    schools: Schools | None
    units: Units | None = None  # None in data that the engine made for itself.

    @property
    def scale_count(self) -> int:
        return 0 if self.scales is None else self.scales.evidence.pull.shape[-2]

    @property
    def grouping(self) -> Grouping:
        return self.schools or NO_SCHOOLS

    @property
    def trait_shape(self) -> tuple[int, ...]:
        """It is () for a lone trait."""
        return jax.tree.leaves(self.outcome)[-1].shape[:-1]

    def of_trait(self, trait: int) -> "Data":
        return self._replace(outcome=of_trait(self.outcome, self.trait_shape, trait))


class Parameters(NamedTuple):
    marginals: Marginals
    copula: Copula
    regression: Regression

    def of_trait(self, trait: int) -> "Parameters":
        return self._replace(regression=self.regression.of_trait(trait))


@compiled()
def observed_terms(
    data: Data, values: Float[Array, "p students"], scales: Scales | None
) -> tuple[Float[Array, "terms students"], Bool[Array, "terms students"]]:
    """Return the terms of these values and these scales' scores, 0 in the data's gaps, and where they are seen."""
    if scales is not None:
        values = values.at[: data.scale_count].set(posterior_mean(scales.evidence))
    seen = data.cells.seen[data.terms.column] & data.terms.present[:, None]
    return jnp.where(seen, code_terms(data.terms, values), 0), seen
