"""An outcome like the user's own, on which only known predictors act, measured as the real one is."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from ko_jax import engine
from ko_jax.analysis.arguments import MOST_SEED, Stream, key_for
from ko_jax.analysis.checks.likeness import Likeness, fit_likeness, standardised
from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.joint import completed_values
from ko_jax.data.dataset import Dataset

LEAST_NOISE = 0.01  # Of the trait's variance. The test's error is estimated, and may seem to be all of the residual.


class Mould(NamedTuple):
    """What all the planted outcomes of one check share."""

    likeness: Likeness
    lines: list[list[np.ndarray]]  # By tested unit: the standardised columns on which a straight effect may fall.
    school: np.ndarray
    school_sd: float
    noise_sd: float

    def trait(self, units: np.ndarray, effects: dict[int, float], rng: np.random.Generator) -> np.ndarray:
        """Return the likeness on these units, plus straight effects on others, plus fresh intercepts and noise."""
        straight = sum(size * self.lines[unit][rng.integers(len(self.lines[unit]))] for unit, size in effects.items())
        signal, intercepts = self.likeness.on(units) + straight, rng.standard_normal(self.school.max() + 1)
        noise = self.school_sd * intercepts[self.school] + self.noise_sd * rng.standard_normal(signal.size)
        return signal - signal.mean() + noise


def real_score(dataset: Dataset, encoded: engine.Encoded) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised trait plus an error, and each row's weight: 0 where nothing measures it."""
    rows, known = len(dataset.index), jax.device_get(encoded.data.outcome)
    weights = np.asarray(encoded.data.weights, float)[:rows]
    if dataset.items:
        expected, weights = (known.pull / (1 + known.information))[:rows], weights * dataset.items.answered
    elif dataset.outcome_levels:
        level = np.sort(known.level[:rows])
        expected = (np.bincount(level, ndtri((np.arange(rows) + 0.5) / rows)) / np.bincount(level))[known.level[:rows]]
    else:
        expected = (known if encoded.layout.plausible_values is None else known.fair)[:rows]
    # The trait's expectation is shrunk by the reliability, which is also its variance.
    return expected / np.cov(expected, aweights=weights, ddof=0), weights


def noise_sds(score: np.ndarray, fit: np.ndarray, school: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the SDs of what a fit leaves of the trait: between schools, and within them without the score's error."""
    score_variance = np.cov(score, aweights=weights, ddof=0)
    residual, school, weights = (score - fit)[weights > 0], school[weights > 0], weights[weights > 0]
    ids, school = np.unique(school, return_inverse=True)
    centred = residual - (np.bincount(school, weights * residual) / np.bincount(school, weights))[school]
    within = np.average(centred**2, weights=weights) * residual.size / max(residual.size - ids.size, 1)
    between, error = np.cov(residual, aweights=weights, ddof=0) - within, score_variance - 1
    return np.sqrt(max(between, 0)), np.sqrt(max(within - error, LEAST_NOISE))


def mould_of(estimation: Estimation, rng: np.random.Generator) -> Mould:
    dataset, tested = estimation.dataset, list(estimation.encoded.layout.tested)
    values, rows = completed_values(estimation, estimation.fit.chain.values), []
    for each in dataset.predictors:
        own, seen = values[each.name], ~np.isnan(each.columns).all(axis=0)
        coded = [own == level for level in range(1, len(each.levels))] if each.type == "nominal" else [own]
        rows += [
            (standardised(column), seen, -1 if each.group is None else tested.index(each.group)) for column in coded
        ]
    columns, seen, owners = map(np.array, zip(*rows, strict=True))
    score, weights = real_score(dataset, estimation.encoded)
    school = np.zeros(score.size, int) if dataset.cluster is None else dataset.cluster
    likeness, units = fit_likeness(score, columns, seen, owners, school, weights, rng), np.arange(len(tested))
    lines = [list(columns[owners == unit]) for unit in units]
    return Mould(likeness, lines, school, *noise_sds(score, likeness.on(units), school, weights))


def with_outcome(dataset: Dataset, encoded: engine.Encoded, trait: np.ndarray, rng: np.random.Generator) -> Dataset:
    """Return the data set with this standardised trait, measured as the real one is."""
    traits = encoded.layout.items
    if dataset.outcome is not None and dataset.outcome_levels:  # The levels keep their shares.
        trait = np.sort(dataset.outcome[:, 0])[trait.argsort().argsort()]
    if dataset.items is None or traits is None:
        return replace(dataset, outcome=trait[:, None], outcome_names=("planted",))
    items, like = jax.tree.map(lambda stacked: np.asarray(stacked)[0], (traits.calibration.items, traits.responses))
    key, trait = key_for(int(rng.integers(MOST_SEED)), Stream.DRAWS), np.pad(trait, (0, len(like) - trait.size))
    drawn = np.asarray(engine.draw_responses(key, items, jax.device_put(trait), like))
    responses = (drawn * traits.answer_sd[0] + traits.answer_mean[0])[: len(dataset.index), : len(dataset.items.names)]
    # An item that is to be estimated needs two different answers, which a new draw may not give.
    usable = (np.nanmax(responses, axis=0) > np.nanmin(responses, axis=0)) | (dataset.items.parameters is not None)
    responses = np.where(usable, responses, dataset.items.responses)
    return replace(dataset, items=replace(dataset.items, responses=responses))
