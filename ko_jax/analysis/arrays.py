"""From a screened data set to the engine's arrays, and the map back to names and units."""

from dataclasses import astuple
from typing import NamedTuple

import numpy as np
import pandas as pd

from ko_jax import engine
from ko_jax.data import dataset as labelled


class TermMap(NamedTuple):
    """The reported terms, in the order of the user's predictors, as linear functions of the engine's."""

    names: pd.Index
    predictors: list[str]
    to_estimate: np.ndarray  # (reported, engine's)
    continuous: np.ndarray  # The engine's index of each reported term that is continuous, else −1.
    unit: np.ndarray  # By engine's term: its change for one of the user's units.
    origin: np.ndarray  # By engine's term: its value where the user's is zero.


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


def encode_dataset(dataset: labelled.Dataset, marginals: str) -> engine.Encoded:
    predictors = engine_order(dataset)
    observed = [predictor for predictor in predictors if predictor.values is not None]
    columns = np.array([predictor.values for predictor in observed]).reshape(len(observed), len(dataset.index))
    encoded = engine.encode(
        columns.T,
        dataset.outcome if dataset.items is None else to_indicators(dataset.items),
        types=[predictor.type for predictor in observed],
        scales=[to_indicators(predictor.indicators) for predictor in predictors if predictor.indicators is not None],
        groups=[predictor.group for predictor in predictors],
        cluster=dataset.cluster,
        weights=dataset.weights,
        marginals=marginals,
        pad="coarse" if dataset.is_one_of_many else True,
    )
    if dataset.outcome is None or not dataset.outcome_levels:
        return encoded
    return engine.with_probit(encoded, dataset.outcome[:, 0])


def have_one_fit(first: labelled.Dataset, second: labelled.Dataset) -> bool:
    """Whether two data sets agree in all that the fit sees."""

    def arrays(dataset: labelled.Dataset) -> list:
        predictors = engine_order(dataset)
        blocks = [each for each in (dataset.items, *(each.indicators for each in predictors)) if each is not None]
        tables = [part for each in blocks for part in (astuple(each.parameters) if each.parameters else [None])]
        answers = [
            part for each in blocks for part in (each.responses, each.categories, np.array(each.model == "graded"))
        ]
        return [
            dataset.outcome,
            np.array(len(dataset.outcome_levels)),
            dataset.cluster,
            dataset.weights,
            *(each.values for each in predictors),
            *answers,
            *tables,
        ]

    def same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
        return a is b if a is None or b is None else np.array_equal(a, b, equal_nan=True)

    ours, theirs = arrays(first), arrays(second)
    same_types = [each.type for each in engine_order(first)] == [each.type for each in engine_order(second)]
    return same_types and len(ours) == len(theirs) and all(map(same, ours, theirs))


def names_its_level(predictor: labelled.Predictor) -> bool:
    """Whether this is a binary of which the name alone does not say what counts as 1."""
    return predictor.type == "binary" and tuple(predictor.levels) not in (("0", "1"), ("False", "True"))


def term_map(dataset: labelled.Dataset, encoded: engine.Encoded) -> TermMap:
    layout, count = encoded.layout, len(encoded.layout.term_predictor)
    column, centre, spread = (
        np.asarray(getattr(encoded.data.terms, name))[:count] for name in ("column", "centre", "spread")
    )
    unit = 1 / (layout.column_sd[column] * spread)
    origin = -(layout.column_mean[column] / layout.column_sd[column] + centre) / spread
    number = {predictor.name: k for k, predictor in enumerate(engine_order(dataset))}
    rows = []
    for predictor in dataset.predictors:
        own = np.flatnonzero(layout.term_predictor == number[predictor.name])
        for k, term in enumerate(own):
            name, parts = predictor.name, [term]
            if predictor.type == "ordinal":
                name += f">={predictor.levels[k + 1]}"
            elif predictor.type == "nominal":  # Each level against the first, from the steps between them.
                name, parts = f"{name}={predictor.levels[k + 1]}", list(own[: k + 1])
            elif names_its_level(predictor):
                name += f"={predictor.levels[1]}"
            weights = np.isin(np.arange(count), parts) * unit * layout.outcome_sd
            rows.append((name, predictor.name, weights, term if predictor.type in ("continuous", "scale") else -1))
    names, owners, matrix, continuous = zip(*rows, strict=True)
    return TermMap(pd.Index(names, name="term"), list(owners), np.array(matrix), np.array(continuous), unit, origin)
