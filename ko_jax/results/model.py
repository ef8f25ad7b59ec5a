"""What `fit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ko_jax.report import of_fit
from ko_jax.results.fitted import Fitted
from ko_jax.results.shown import Result

DRAWS_FOR_MEANS = 20


class WithDraws(Result):
    """What is drawn from a fitted model, of one trait or of several together."""

    @property
    def _in_points(self) -> dict[str, Any]:
        """By trait. A single one has no name."""
        return {"": self.record.facts.in_points}

    def plausible_values(self, count: int = 5, seed: int = 0) -> pd.DataFrame:
        """Draw each student's trait as columns pv1, pv2, ..., each under its own draw of the regression.

        Several traits are drawn together, answered or not, as columns such as maths_pv1 and reading_pv1.
        """
        drawn = self._live_for("plausible_values").traits(count, seed)
        scaled = (scale(drawn[trait]).add_prefix(trait and f"{trait}_") for trait, scale in self._in_points.items())
        return pd.concat(scaled, axis=1)

    def imputations(self, count: int = 5, seed: int = 0) -> list[pd.DataFrame]:
        """Draw the predictors' gaps and the scales' traits. With one seed, draw k belongs with plausible value k."""
        return self._live_for("imputations").imputations(count, seed)

    def means(
        self,
        by: str | None = None,
        benchmarks: float | Sequence[float] | None = None,
        *,
        against: Any = None,
        count: int = DRAWS_FOR_MEANS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """By group: the mean with its error and 95% interval, the SD, and the share below each benchmark.

        `against` names a group, whose figures are then subtracted from the others'. With items they rest on `count`
        plausible values, and otherwise on the outcome's own columns. docs/scaling.md has the rest.
        """
        live = self._live_for("means")
        return live.means(self._in_points, count, seed, by=by, benchmarks=benchmarks, against=against)


@dataclass(frozen=True, eq=False)
class Model(Fitted, WithDraws):
    """The latent regression on the predictors that `ko.fit` was given."""

    live: Any = None

    KIND = "model"
    PLOTS = ("coefficients", "effects", "bends", "missing", "convergence")
    document = of_fit.document
