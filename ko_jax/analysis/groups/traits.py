"""What a result of several traits draws from their joint model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arguments import Stream, check_count, key_for
from ko_jax.analysis.drawing import Drawing, imputation
from ko_jax.analysis.joint import Joint
from ko_jax.analysis.means import ask, means_table, with_notes


@dataclass(frozen=True)
class TraitDrawing:
    joint: Joint
    update: Callable[..., Any] | None = None  # A study's, as `Live.update` is a selection's.

    def _chains(self, count: int, seed: int) -> Any:
        check_count("count", count, 1)
        key, estimates = key_for(seed, Stream.DRAWS), [each.estimates for each in self.joint.each.values()]
        return engine.posterior_draws(key, self.joint.encoded.data, self.joint.fit, estimates, count, with_error=True)

    def traits(self, count: int, seed: int) -> dict[str, pd.DataFrame]:
        drawn = np.array([chain.trait for chain in self._chains(count, seed)], float)
        return {trait: Drawing(each).in_units(drawn[:, k]) for k, (trait, each) in enumerate(self.joint.each.items())}

    def means(self, in_points: Mapping[str, Callable[[Any], Any]], count: int, seed: int, **asked: Any) -> pd.DataFrame:
        dataset = next(iter(self.joint.each.values())).dataset  # The traits share their students and predictors.
        question = ask(dataset, **asked)
        check_count("count", count, 2)
        drawn = self.traits(count, seed)
        found = [means_table(question, dataset, values.to_numpy(), in_points[trait]) for trait, values in drawn.items()]
        tables, notes = zip(*found, strict=True)
        return with_notes(pd.concat(tables, keys=list(drawn), names=["trait"]), notes[0])

    def imputations(self, count: int, seed: int) -> list[pd.DataFrame]:
        return [imputation(next(iter(self.joint.each.values())), chain.values) for chain in self._chains(count, seed)]
