"""How the students are grouped: in schools, or trivially, all in one group that has no effect of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ko_jax.engine.model.sums import row_sums


class Schools(NamedTuple):
    of_student: Int[Array, " students"]
    size: Float[Array, " schools"]  # 0 for padding.

    @property
    def present(self) -> Bool[Array, " schools"]:
        return self.size > 0

    def totals(self, rows: Float[Array, "*k students"], weights: ArrayLike = 1.0) -> Float[Array, "*k schools"]:
        return jax.ops.segment_sum((rows * weights).T, self.of_student, len(self.size)).T

    def to_students(self, values: Float[Array, "*k schools"]) -> Float[Array, "*k students"]:
        return values[..., self.of_student]


class NoSchools:
    present: Any = np.zeros(1, bool)

    def totals(self, rows: Float[Array, "*k students"], weights: ArrayLike = 1.0) -> Float[Array, "*k 1"]:
        return (rows @ weights if np.ndim(weights) == 1 else row_sums(rows * weights))[..., None]

    def to_students(self, values: Float[Array, "*k 1"]) -> Float[Array, "*k 1"]:
        return values


Grouping = Schools | NoSchools
NO_SCHOOLS = NoSchools()


def centre(
    rows: Float[Array, "*k students"], weights: Float[Array, "*k students"], grouping: Grouping = NO_SCHOOLS
) -> Float[Array, "*k students"]:
    """Subtract each group's weighted mean."""
    means = grouping.totals(rows, weights) / (grouping.totals(weights) + jnp.finfo(rows.dtype).tiny)
    return rows - grouping.to_students(means)


def centred_count(weights: Float[Array, " students"], grouping: Grouping) -> Float[Array, ""]:
    """Return the total weight less the degrees of freedom that `centre` takes."""
    totals = grouping.totals(weights)
    return weights.sum() - (grouping.totals(weights**2) / jnp.where(totals > 0, totals, 1)).sum()
