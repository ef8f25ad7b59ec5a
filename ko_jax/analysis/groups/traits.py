"""Several traits: one latent regression with correlated residuals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arguments import Stream, check_count, key_for
from ko_jax.analysis.arrays import encode_dataset, to_indicators
from ko_jax.analysis.drawing import Drawing, imputation
from ko_jax.analysis.estimation import Estimation, estimate
from ko_jax.analysis.means import ask, means_table, warn_of
from ko_jax.data.dataset import Dataset


class EncodedTraits(NamedTuple):
    together: engine.Encoded
    each: dict[str, tuple[Dataset, engine.Encoded]]

    def estimate(
        self, fitted: engine.Fit, seed: int, progress: engine.Progress, resamples: int = 0
    ) -> "JointEstimation":
        each = {
            trait: estimate(dataset, encoded, fitted.of_trait(k), seed, progress, resamples)
            for k, (trait, (dataset, encoded)) in enumerate(self.each.items())
        }
        return JointEstimation(self.together, fitted, each)


@dataclass(frozen=True)
class JointEstimation:
    """What a result of several traits needs beyond its tables."""

    encoded: engine.Encoded
    fit: engine.Fit
    each: Mapping[str, Estimation]

    @property
    def correlations(self) -> pd.DataFrame:
        names = list(self.each)
        return pd.DataFrame(self.fit.history.trait_correlations, pd.Index(names, name="trait"), names)

    def _chains(self, count: int, seed: int) -> Any:
        check_count("count", count, 1)
        key, estimates = key_for(seed, Stream.DRAWS), [each.estimates for each in self.each.values()]
        return engine.posterior_draws(key, self.encoded.data, self.fit, estimates, count, with_error=True)

    def traits(self, count: int, seed: int) -> dict[str, pd.DataFrame]:
        drawn = np.array([chain.trait for chain in self._chains(count, seed)], float)
        return {trait: Drawing(each).in_units(drawn[:, k]) for k, (trait, each) in enumerate(self.each.items())}

    def means(self, in_points: Mapping[str, Callable[[Any], Any]], count: int, seed: int, **asked: Any) -> pd.DataFrame:
        dataset = next(iter(self.each.values())).dataset  # The traits share their students and predictors.
        question = ask(dataset, **asked)
        check_count("count", count, 2)
        tables = {
            trait: means_table(question, dataset, drawn.to_numpy(), in_points[trait])
            for trait, drawn in self.traits(count, seed).items()
        }
        table = pd.concat(tables, names=["trait"])
        table.attrs["notes"] = next(iter(tables.values())).attrs["notes"]
        return warn_of(table)

    def imputations(self, count: int, seed: int) -> list[pd.DataFrame]:
        return [imputation(next(iter(self.each.values())), chain.values) for chain in self._chains(count, seed)]


def encode_traits(dataset: Dataset, marginals: str) -> EncodedTraits:
    predictors = encode_dataset(dataset, marginals)
    data, start, each = engine.with_traits(predictors, list(map(to_indicators, dataset.traits.values())), pad=True)
    alone = (replace(dataset, items=block, traits={}) for block in dataset.traits.values())
    by_trait = dict(zip(dataset.traits, zip(alone, each, strict=True), strict=True))
    return EncodedTraits(predictors._replace(data=data, start=start), by_trait)
