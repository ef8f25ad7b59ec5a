"""Students' columns as predictors of their schools: a mean, which measures the school's own with a known error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ko_jax.analysis.estimation import Estimation
from ko_jax.data.dataset import ItemBlock, ItemTable, Predictor

LEAST_RELIABILITY = 0.3  # Below it, the schools' own means are too faint to be modelled.
LEAST_ERROR = 0.15  # In SDs of the schools' own means: the engine's grid resolves nothing finer.
MOST_BANDS, FEWEST_IN_BAND = 8, 10


class Means(NamedTuple):
    """By school, with NaN where no student has a value."""

    values: np.ndarray
    error_variance: np.ndarray
    between: float  # The variance of the schools' own means, which sampling has not blurred.

    @property
    def reliability(self) -> float:
        return self.between / (self.between + float(np.nanmedian(self.error_variance)) + np.finfo(float).tiny)


def school_means(values: np.ndarray, weights: np.ndarray, school: np.ndarray) -> Means:
    """Average the observed cells, and split the means' variance by the method of moments."""
    weights, values = weights * ~np.isnan(values), np.nan_to_num(values)
    total = np.bincount(school, weights)
    seen, total = total > 0, np.where(total > 0, total, np.nan)
    means, count = np.bincount(school, weights * values) / total, total**2 / np.bincount(school, weights**2)
    spread = np.bincount(school, weights * (values - means[school]) ** 2) / total
    within = np.nansum(count * spread) / max(np.nansum(count - 1), 1)
    # Weighting by size keeps the smallest schools' noise from deciding the variance between them.
    shares = count[seen] / count[seen].sum()
    excess = shares @ (means[seen] - shares @ means[seen]) ** 2 - within * (seen.sum() - 1) / count[seen].sum()
    return Means(means, within / count, max(float(excess), 0) / max(1 - shares @ shares, 1e-6))


def as_predictor(name: str, means: Means, group: str | None, label: str, position: int) -> Predictor:
    """Return the school's own mean as a latent predictor, so that a null cannot stand in for what noise hides of it.

    An indicator has one error variance. So schools are banded by theirs, and each answers its band's indicator only.
    """
    seen = np.flatnonzero(~np.isnan(means.values))
    by_error = seen[np.argsort(means.error_variance[seen], kind="stable")]
    for count in range(min(seen.size // FEWEST_IN_BAND, MOST_BANDS) * (means.reliability >= LEAST_RELIABILITY), 0, -1):
        bands = np.array_split(by_error, count)
        if all(np.ptp(means.values[band]) > 0 for band in bands):
            responses = np.full((means.values.size, count), np.nan)
            for place, band in enumerate(bands):
                responses[band, place] = means.values[band]
            errors = np.array([means.error_variance[band].mean() for band in bands])
            errors = np.sqrt(np.maximum(errors, LEAST_ERROR**2 * means.between))
            table = ItemTable(np.ones(count), np.zeros((count, 1)), np.zeros(count), errors)
            names = tuple(f"{name}, band {place + 1}" for place in range(count))
            indicators = ItemBlock(names, responses, np.zeros(count, int), table)
            return Predictor(name, "scale", None, (), indicators, group, label, position)
    return Predictor(name, "continuous", means.values, (), None, group, label, position)


def averaged_columns(estimation: Estimation, predictor: Predictor) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the names and the students' values of what stands for a predictor between schools. Gaps stay gaps."""
    if predictor.values is None:
        yield f"mean({predictor.name})", _scale_scores(estimation, predictor)
    elif predictor.type == "nominal":
        gaps = 0 * predictor.values
        for code, level in enumerate(predictor.levels[1:], 1):
            yield f"mean({predictor.name}={level})", gaps + (predictor.values == code)
    else:
        yield f"mean({predictor.name})", predictor.values


def _scale_scores(estimation: Estimation, scale: Predictor) -> np.ndarray:
    """Return a scale's scores from its answers alone, with their average shrinkage undone."""
    traits, students = estimation.encoded.layout.scales, len(estimation.dataset.index)
    assert traits is not None and scale.indicators is not None
    place = list(estimation.terms.scales).index(scale.name)
    evidence, answered = traits.calibration.evidence, ~np.isnan(scale.indicators.responses).all(axis=1)
    pull, information = (np.asarray(each, float)[place, :students] for each in (evidence.pull, evidence.information))
    scores = pull / (1 + information) / np.mean(information / (1 + information), where=answered)
    mean, sd = (float(np.asarray(each)[place]) for each in (traits.calibration.mean, traits.calibration.sd))
    return np.where(answered, mean + sd * scores, np.nan)
