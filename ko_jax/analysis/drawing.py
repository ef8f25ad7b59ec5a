"""What a fitted model can draw: the traits, and the predictors' gaps."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arguments import Stream, check_count, key_for
from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.means import ask, means_table, with_notes
from ko_jax.data.dataset import Predictor
from ko_jax.errors import InputError


def completed_values(estimation: Estimation, standardised: Any) -> dict[str, np.ndarray]:
    """Return each predictor's codes, or values in the user's units, with the gaps filled from a chain's values."""
    values, filled = np.asarray(standardised)[:, : len(estimation.dataset.index)], {}
    for name, terms in estimation.terms.of.items():
        drawn, known = terms.mean + terms.sd * terms.drawn(values), terms.predictor.values
        filled[name] = drawn if known is None else np.where(np.isnan(known), drawn, known)
    return filled


def _labelled(predictor: Predictor, values: np.ndarray) -> np.ndarray | pd.Categorical:
    if predictor.type in ("continuous", "scale"):
        return values
    with suppress(ValueError):
        return np.array(predictor.levels, float)[values.astype(int)]
    return pd.Categorical.from_codes(values.astype(int), predictor.levels, ordered=predictor.type == "ordinal")


def imputation(estimation: Estimation, standardised: Any) -> pd.DataFrame:
    dataset, values = estimation.dataset, completed_values(estimation, standardised)
    return pd.DataFrame(
        {each.name: _labelled(each, values[each.name]) for each in dataset.predictors}, dataset.students
    )


@dataclass(frozen=True)
class Drawing:
    """What a `Model` needs beyond its tables."""

    estimation: Estimation

    def _chains(self, count: int, seed: int) -> Iterator[Any]:
        check_count("count", count, 1)
        key, estimation = key_for(seed, Stream.DRAWS), self.estimation
        data = estimation.encoded.data
        return engine.posterior_draws(key, data, estimation.fit, estimation.estimates, count, with_error=True)

    def traits(self, count: int, seed: int) -> pd.DataFrame:
        if self.estimation.dataset.items is None:
            raise InputError("Plausible values need a trait that items measure. This model's outcome is observed.")
        return self.in_units(np.array([chain.trait for chain in self._chains(count, seed)], float))

    def in_units(self, draws: np.ndarray) -> pd.DataFrame:
        index, layout = self.estimation.dataset.students, self.estimation.encoded.layout
        columns = [f"pv{k + 1}" for k in range(len(draws))]
        return pd.DataFrame(layout.outcome_mean + layout.outcome_sd * draws.T[: len(index)], index, columns)

    def means(self, in_points: Callable[[Any], Any], count: int, seed: int, **asked: Any) -> pd.DataFrame:
        dataset = self.estimation.dataset
        question = ask(dataset, **asked)
        check_count("count", count, 2)
        drawn = None if dataset.items is None else self.traits(count, seed).to_numpy()
        return with_notes(*means_table(question, dataset, drawn, in_points))

    def imputations(self, count: int, seed: int) -> list[pd.DataFrame]:
        return [imputation(self.estimation, chain.values) for chain in self._chains(count, seed)]
