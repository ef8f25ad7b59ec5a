"""What `fit` and `select` share: the engine's arrays, and each trait's estimates."""

from dataclasses import dataclass
from typing import Any

from ko_jax import engine
from ko_jax.analysis.arguments import Stream, key_for
from ko_jax.analysis.arrays import encode_dataset, to_indicators
from ko_jax.analysis.terms import TermTable, term_table
from ko_jax.data.dataset import Dataset


@dataclass(frozen=True)
class Estimation:
    dataset: Dataset
    encoded: engine.Encoded
    terms: TermTable
    fit: engine.Fit
    estimates: engine.Estimates
    resamples: int


def encode_traits(dataset: Dataset, marginals: str) -> tuple[engine.Encoded, list[engine.Encoded]]:
    """Return the arrays of all the traits together, and of each alone."""
    encoded = encode_dataset(dataset, marginals)
    if not dataset.traits:
        return encoded, [encoded]
    data, start, each = engine.with_traits(encoded, list(map(to_indicators, dataset.traits.values())), pad=True)
    return encoded._replace(data=data, start=start), each


def estimate_traits(
    dataset: Dataset, encoded: list[engine.Encoded], fitted: engine.Fit, seed: int, progress: Any, resamples: int = 0
) -> dict[str, Estimation]:
    key, each = key_for(seed, Stream.ESTIMATES), {}
    for place, (trait, alone) in enumerate(dataset.by_trait.items()):
        arrays, own = encoded[place], fitted.of_trait(place) if dataset.traits else fitted
        estimates = engine.estimate(key, arrays, own, design=dataset.design, resamples=resamples, progress=progress)
        each[trait] = Estimation(alone, arrays, term_table(alone, arrays), own, estimates, resamples)
    return each
