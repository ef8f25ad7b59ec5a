"""An outcome with known effects, planted on a fitted data set's own predictors, gaps, schools and items."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from ko_jax import engine
from ko_jax.analysis.arguments import MOST_SEED, Stream, key_for
from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.joint import completed_values
from ko_jax.data.dataset import Dataset

CURVED_EFFECT = 0.15  # In SDs of the outcome, for one SD of a bend or a product.


class Planted(NamedTuple):
    straight: dict[str, float]
    curved: list[str]  # Each of these bends, if it can, and interacts with its neighbour in the list.


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def _signal(estimation: Estimation, planted: Planted) -> np.ndarray:
    values = completed_values(estimation, estimation.fit.chain.values)
    types = {each.name: each.type for each in estimation.dataset.predictors}
    acting = {
        name: _standardised(values[name] > 0 if types[name] == "nominal" else values[name])
        for name in (*planted.straight, *planted.curved)
    }
    # A kink is not the curve that the statistic allows for, as a real bend will not be.
    bends = [np.abs(acting[name]) for name in planted.curved]
    products = [acting[first] * acting[second] for first, second in pairwise(planted.curved)][::2]
    straight = sum(effect * acting[name] for name, effect in planted.straight.items())
    return straight - CURVED_EFFECT * sum(map(_standardised, bends + products), np.zeros(len(estimation.dataset.index)))


def plant(estimation: Estimation, planted: Planted, rng: np.random.Generator) -> Dataset:
    """Return the data set with an outcome of variance about 1 on which only these predictors act."""
    dataset, traits, fitted = estimation.dataset, estimation.encoded.layout.items, estimation.fit
    signal = _signal(estimation, planted)
    if dataset.cluster is not None:
        school_sd = np.sqrt(np.asarray(fitted.parameters.regression.school_variance))
        signal += school_sd * rng.standard_normal(dataset.cluster.max() + 1)[dataset.cluster]
    trait = signal + np.sqrt(max(1 - signal.var(), 0.2)) * rng.standard_normal(signal.size)
    if dataset.outcome is not None and dataset.outcome_levels:  # The levels keep their shares.
        trait = np.sort(dataset.outcome[:, 0])[trait.argsort().argsort()]
    if dataset.items is None or traits is None:
        return replace(dataset, outcome=trait[:, None], outcome_names=("planted",))
    items, like = jax.tree.map(lambda stacked: np.asarray(stacked)[0], (traits.calibration.items, traits.responses))
    key, trait = key_for(int(rng.integers(MOST_SEED)), Stream.DRAWS), np.pad(trait, (0, len(like) - trait.size))
    drawn = np.asarray(engine.draw_responses(key, items, jax.device_put(trait), like))
    responses = (drawn * traits.answer_sd[0] + traits.answer_mean[0])[: signal.size, : len(dataset.items.names)]
    # An item that is to be estimated needs two different answers, which a new draw may not give.
    usable = (np.nanmax(responses, axis=0) > np.nanmin(responses, axis=0)) | (dataset.items.parameters is not None)
    responses = np.where(usable, responses, dataset.items.responses)
    return replace(dataset, items=replace(dataset.items, responses=responses))
