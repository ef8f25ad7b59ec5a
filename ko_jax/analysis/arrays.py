"""From a screened data set to the engine's arrays."""

from typing import Any

import jax
import numpy as np

from ko_jax import engine
from ko_jax.data import dataset as labelled


def engine_order(dataset: labelled.Dataset) -> list[labelled.Predictor]:
    """The engine counts the scales after the other predictors. Groups play no part, so they do not change the fit."""
    return sorted(dataset.predictors, key=lambda predictor: (predictor.indicators is not None, predictor.position))


def to_indicators(block: labelled.ItemBlock, scaling: float = 1.0) -> engine.Indicators:
    table, continuous = block.parameters, block.categories == 0
    if table is None:
        return engine.Indicators(block.responses, block.model, block.categories)
    exists = np.arange(table.intercepts.shape[1]) < np.maximum(block.categories - 1, 1)[:, None]
    items = engine.make_items(
        scaling * table.slope,
        np.where(exists, scaling * table.intercepts, np.nan),
        guessing=table.guessing,
        residual_sd=np.where(continuous, table.residual_sd, np.nan),
        model=block.model,
    )
    return engine.Indicators(block.responses, items)


def _what_is_fitted(dataset: labelled.Dataset) -> dict[str, Any]:
    """Return the arguments of `engine.encode` on which the fit depends."""
    predictors = engine_order(dataset)
    observed = [predictor for predictor in predictors if predictor.values is not None]
    columns = np.array([predictor.values for predictor in observed]).reshape(len(observed), len(dataset.index))
    return {
        "predictors": columns.T,
        "outcome": dataset.outcome if dataset.items is None else to_indicators(dataset.items),
        "types": [predictor.type for predictor in observed],
        "scales": [to_indicators(predictor.indicators) for predictor in predictors if predictor.indicators is not None],
        "cluster": dataset.cluster,
        "weights": dataset.design.weights,
    }


def encode_dataset(dataset: labelled.Dataset, marginals: str) -> engine.Encoded:
    groups = [predictor.group for predictor in engine_order(dataset)]
    pad: Any = "coarse" if dataset.is_one_of_many else True
    encoded = engine.encode(**_what_is_fitted(dataset), groups=groups, marginals=marginals, pad=pad)
    if dataset.outcome is None or not dataset.outcome_levels:
        return encoded
    return engine.with_probit(encoded, dataset.outcome[:, 0])


def have_one_fit(first: labelled.Dataset, second: labelled.Dataset) -> bool:
    """Whether two data sets agree in all that the fit sees."""
    (ours, our_form), (theirs, their_form) = (
        jax.tree.flatten((_what_is_fitted(each), [*map(to_indicators, each.traits.values())], len(each.outcome_levels)))
        for each in (first, second)
    )
    same = (np.array_equal(a, b, equal_nan=not isinstance(a, str)) for a, b in zip(ours, theirs, strict=True))
    return our_form == their_form and all(same)  # type: ignore[operator]
