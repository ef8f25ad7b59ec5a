"""Small seeded frames, and the invariants of a `Dataset`, for the tests of screening."""

import numpy as np
import pandas as pd
import pytest

from ko_jax.data.prepare import prepare
from ko_jax.data.spec import data_spec
from ko_jax.errors import InputError

N = 400


def noise(seed, rows=N):
    return np.random.default_rng(seed).normal(size=rows)


def likert(seed, levels=4, rows=N):
    return np.random.default_rng(seed).integers(1, levels + 1, rows).astype(float)


def survey(rows=N, **columns):
    """An outcome y, two predictors, and the given columns."""
    return pd.DataFrame({"y": noise(900, rows), "a": noise(901, rows), "b": likert(902, rows=rows), **columns})


def with_items(rows=N, count=6, **columns):
    """Binary items i0, i1, ..., two predictors, and the given columns."""
    rng = np.random.default_rng(903)
    right = 1.5 * rng.normal(size=(rows, 1)) + rng.logistic(size=(rows, count)) > 0
    items = {f"i{j}": right[:, j].astype(float) for j in range(count)}
    return survey(rows, **items | columns).drop(columns="y")


def put(values, **at):
    """Return a copy whose first `rows` cells hold `value`."""
    values = np.array(values, dtype=object if isinstance(at["value"], str) else float)
    values[: at["rows"]] = at["value"]
    return values


def prepared(frame, **arguments):
    if "items" not in arguments and "outcome" not in arguments:
        arguments |= {"outcome": "y"} if "y" in frame else {"items": "i?"}
    dataset = prepare(frame, data_spec(**arguments))
    check_invariants(dataset)
    return dataset


def refusal(frame, **arguments):
    with pytest.raises(InputError) as caught:
        prepared(frame, **arguments)
    return str(caught.value)


def by_name(dataset):
    return {predictor.name: predictor for predictor in dataset.predictors}


def noted(dataset, *words):
    return any(all(word in str(note) for word in words) for note in dataset.notes)


def check_invariants(dataset):
    rows = len(dataset.index)
    assert dataset.predictors and len(by_name(dataset)) == len(dataset.predictors)
    for predictor in dataset.predictors:
        if predictor.type == "scale":
            assert predictor.values is None
            _check_indicators(predictor.indicators, rows)
            continue
        assert predictor.values.shape == (rows,)
        distinct = np.unique(predictor.values[~np.isnan(predictor.values)])
        assert len(distinct) > 1 and np.isfinite(distinct).all()
        if predictor.type != "continuous":
            assert distinct.tolist() == list(range(len(set(predictor.levels))))
            assert (predictor.type == "binary") == (len(distinct) == 2)
        if predictor.type == "nominal":
            assert (np.diff([(predictor.values == code).sum() for code in distinct]) <= 0).all()
    groups = [predictor.group for predictor in dataset.predictors]
    runs = [group for k, group in enumerate(groups) if group and (k == 0 or groups[k - 1] != group)]
    assert len(runs) == len(set(runs))
    assert (dataset.items is None) != (dataset.outcome is None)
    if dataset.items:
        _check_indicators(dataset.items, rows)
        assert not np.isnan(dataset.items.responses).all(axis=1).any()
    else:
        assert dataset.outcome.shape == (rows, len(dataset.outcome_names)) and np.isfinite(dataset.outcome).all()
    if dataset.cluster is not None:
        assert dataset.cluster.tolist() == pd.factorize(dataset.cluster)[0].tolist() and len(dataset.cluster) == rows
    weights = dataset.design.weights
    assert weights.shape == (rows,) and (weights > 0).all() and np.isfinite(weights).all()


def _check_indicators(block, rows):
    assert block.responses.shape == (rows, len(block.names)) and not np.isinf(block.responses).any()
    for responses, categories in zip(block.responses.T, block.categories, strict=True):
        scores = set(responses[~np.isnan(responses)].tolist())
        if categories:
            assert categories > 1
            assert scores <= set(range(categories)) if block.parameters else scores == set(range(categories))
