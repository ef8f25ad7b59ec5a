"""One latent regression of all the traits, and each trait's part of it. A single outcome is the case of one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arrays import encode_dataset, to_indicators
from ko_jax.analysis.estimation import Estimation, estimate
from ko_jax.data.dataset import Dataset

Whole = TypeVar("Whole", engine.Fit, engine.Filtered)


@dataclass(frozen=True)
class Joint:
    dataset: Dataset
    encoded: engine.Encoded
    fit: engine.Fit
    each: Mapping[str, Estimation]  # By trait. A single outcome's name is "".

    @property
    def correlations(self) -> pd.DataFrame:
        names = list(self.each)
        return pd.DataFrame(self.fit.history.trait_correlations, pd.Index(names, name="trait"), names)


class EncodedTraits(NamedTuple):
    dataset: Dataset
    together: engine.Encoded
    each: list[engine.Encoded]

    def estimate(self, fitted: engine.Fit, seed: int, progress: engine.Progress, resamples: int = 0) -> Joint:
        each = {
            trait: estimate(alone, encoded, part_of(fitted, self.dataset, trait), seed, progress, resamples)
            for (trait, alone), encoded in zip(each_alone(self.dataset).items(), self.each, strict=True)
        }
        return Joint(self.dataset, self.together, fitted, each)


def each_alone(dataset: Dataset) -> dict[str, Dataset]:
    """Return the data set with each trait's items alone."""
    return {trait: replace(dataset, items=block, traits={}) for trait, block in dataset.traits.items()} or {"": dataset}


def part_of(whole: Whole, dataset: Dataset, trait: str) -> Whole:
    return whole.of_trait(list(dataset.traits).index(trait)) if dataset.traits else whole


def encode_traits(dataset: Dataset, marginals: str) -> EncodedTraits:
    encoded = encode_dataset(dataset, marginals)
    if not dataset.traits:
        return EncodedTraits(dataset, encoded, [encoded])
    data, start, each = engine.with_traits(encoded, list(map(to_indicators, dataset.traits.values())), pad=True)
    return EncodedTraits(dataset, encoded._replace(data=data, start=start), each)
