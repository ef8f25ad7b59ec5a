"""What `fit` and `select` share: a fitted model with its estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arguments import Stream, key_for
from ko_jax.analysis.arrays import encode_dataset, to_indicators
from ko_jax.analysis.terms import TermTable, term_table
from ko_jax.data.dataset import Dataset

Whole = TypeVar("Whole", engine.Fit, engine.Filtered)


@dataclass(frozen=True)
class Estimation:
    dataset: Dataset
    encoded: engine.Encoded
    terms: TermTable
    fit: engine.Fit
    estimates: engine.Estimates
    resamples: int


@dataclass(frozen=True)
class Joint:
    """One latent regression of all the traits. A single outcome is the case of one, and its name is empty."""

    dataset: Dataset
    encoded: engine.Encoded
    fit: engine.Fit
    each: Mapping[str, Estimation]  # By trait.

    @property
    def correlations(self) -> pd.DataFrame:
        names = list(self.each)
        return pd.DataFrame(self.fit.history.trait_correlations, pd.Index(names, name="trait"), names)


class EncodedTraits(NamedTuple):
    dataset: Dataset
    together: engine.Encoded
    each: list[engine.Encoded]

    def estimate(self, fitted: engine.Fit, seed: int, progress: engine.Progress, resamples: int = 0) -> Joint:
        key, design, each = key_for(seed, Stream.ESTIMATES), self.dataset.design, {}
        for (trait, alone), encoded in zip(self.dataset.by_trait.items(), self.each, strict=True):
            own = part_of(fitted, self.dataset, trait)
            estimates = engine.estimate(key, encoded, own, design=design, resamples=resamples, progress=progress)
            each[trait] = Estimation(alone, encoded, term_table(alone, encoded), own, estimates, resamples)
        return Joint(self.dataset, self.together, fitted, each)


def part_of(whole: Whole, dataset: Dataset, trait: str) -> Whole:
    return whole.of_trait(list(dataset.traits).index(trait)) if dataset.traits else whole


def encode_traits(dataset: Dataset, marginals: str) -> EncodedTraits:
    encoded = encode_dataset(dataset, marginals)
    if not dataset.traits:
        return EncodedTraits(dataset, encoded, [encoded])
    data, start, each = engine.with_traits(encoded, list(map(to_indicators, dataset.traits.values())), pad=True)
    return EncodedTraits(dataset, encoded._replace(data=data, start=start), each)
