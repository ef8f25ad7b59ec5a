"""What `fit` and `select` share: a fitted model with its estimates."""

from dataclasses import dataclass

import jax

from ko_jax import engine
from ko_jax.analysis.arguments import Stream, key_for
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


def fit_encoded(encoded: engine.Encoded, marginals: str, seed: int, progress: engine.Progress) -> engine.Fit:
    key, _ = jax.random.split(key_for(seed, Stream.FILTER))  # As `knockoff_filter` does, so a selection agrees.
    return engine.fit(key, encoded.data, encoded.start, tails=marginals == "empirical", progress=progress)


def estimate(
    dataset: Dataset,
    encoded: engine.Encoded,
    fitted: engine.Fit,
    seed: int,
    progress: engine.Progress,
    resamples: int = 0,
) -> Estimation:
    key = key_for(seed, Stream.ESTIMATES)
    estimates = engine.estimate(key, encoded, fitted, design=dataset.design, resamples=resamples, progress=progress)
    return Estimation(dataset, encoded, term_table(dataset, encoded), fitted, estimates, resamples)
