"""The tables and figures of one fit, on its reporting scale."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from ko_jax.record import FitRecord, with_points
from ko_jax.results.contrast import contrast
from ko_jax.results.shown import Result


@dataclass(frozen=True, eq=False)
class Fitted(Result):
    """What a fitted model and a selection share."""

    record: FitRecord

    @property
    def coefficients(self) -> pd.DataFrame:
        """By term: predictor, estimate, standardized, se, standardized_se and the 95% interval, lower to upper."""
        return with_points(self.record.coefficients, self.record.facts.points_per_unit).rename_axis("term")

    @property
    def effects(self) -> pd.DataFrame:
        """By predictor: label, comparison, effect, se, the simultaneous interval lower to upper, p and share.

        A selection's are in the order of its table, and add `selected` and the least pfer that selects.
        """
        self.record.facts.require("effects")
        return self._effects()

    def _effects(self) -> pd.DataFrame:
        return with_points(self.record.effects, self.record.facts.points_per_unit).rename_axis("predictor")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients' `estimate`, terms by terms."""
        self.record.facts.require("covariance")
        return self.record.covariance * self.record.facts.points_per_unit**2

    @property
    def r_squared(self) -> float:
        """The share of the outcome's variance that the coefficients explain, within schools if they are compared so."""
        return self.record.facts.r_squared

    def contrast(self, weights: Mapping[str, float]) -> pd.Series:
        """Return the estimate, se and p of a weighted sum of terms, such as {"books>=3": 1, "books>=4": 1}."""
        self.record.facts.require("covariance")
        return contrast(self.record, weights)

    @property
    def intercept(self) -> float:
        return self.record.facts.in_points(self.record.facts.intercept)

    @property
    def residual_variance(self) -> float:
        return self.record.facts.residual_variance * self.record.facts.points_per_unit**2

    @property
    def thresholds(self) -> pd.Series | None:
        """With the probit link, the cut below each of the outcome's levels but the first. The first cut is 0."""
        if (cuts := self.record.facts.thresholds) is None:
            return None
        return self.record.facts.in_points(pd.Series(cuts, name="threshold").rename_axis("level"))

    @property
    def icc(self) -> float | None:
        """The intercepts' share of the variance that the predictors leave. None without `cluster`."""
        return self.record.facts.icc

    @property
    def predictors(self) -> pd.DataFrame:
        """By predictor: type, tested_as (empty for a control), missing, label, and its effect's direction and shape."""
        return self.record.own_predictors

    @property
    def items(self) -> pd.DataFrame:
        """By item or indicator: its trait, its parameters as slope·θ + intercept, and its misfit."""
        return self.record.items.rename_axis("item")

    @property
    def traces(self) -> pd.DataFrame:
        """The monitored quantities by iteration of the fit."""
        return self.record.traces.rename_axis("iteration")

    @property
    def convergence(self) -> pd.DataFrame:
        """R-hat and effective sample size by monitored quantity."""
        return self.record.convergence.rename_axis("quantity")
