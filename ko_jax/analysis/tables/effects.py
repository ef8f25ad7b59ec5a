"""One row a predictor: its effect with a simultaneous interval, a test of all its terms, and its share."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.tables.comparisons import comparisons
from ko_jax.analysis.terms import PredictorTerms

COVERAGE = 0.95  # Of all the intervals at once.
TURNS = ("hump", "dip")
CURVE_POINTS, CURVE_RANGE = 25, (0.02, 0.98)


def _tests(estimation: Estimation, each: list[PredictorTerms]) -> list[float]:
    """Return Wald tests, with Hotelling's distribution on the degrees of freedom that the terms have on average."""
    bent, whitened = estimation.estimates.bent, []
    for terms in each:
        values, vectors = np.linalg.eigh(bent.covariance[np.ix_(terms.own, terms.own)])
        known = values > 1e-12 * values.max()
        whitened.append(np.zeros((known.sum(), terms.size)))
        whitened[-1][:, terms.own] = (vectors[:, known] / np.sqrt(values[known])).T
    z, _, degrees = bent.contrast(np.vstack(whitened))
    tests = []
    for own in np.split(np.arange(z.size), np.cumsum([len(rows) for rows in whitened])[:-1]):
        free = max(own.size / (1 / degrees[own]).sum(), own.size)
        left = free - own.size + 1
        tests.append(float(fdtrc(own.size, left, z[own] @ z[own] * left / (free * own.size))))
    return tests


def _shares(estimation: Estimation, each: list[PredictorTerms], gram: np.ndarray) -> list[float]:
    """Return what the explained share of the variance would lose without each predictor, less its estimates' noise."""
    estimates, inverse, shares = estimation.estimates, np.linalg.inv(gram + 1e-6 * np.eye(len(gram))), []
    bent, count = estimates.bent, estimates.centred_count
    for terms in each:
        block, estimate = np.ix_(terms.own, terms.own), bent.estimate[terms.own]
        squares = np.outer(estimate, estimate) - bent.covariance[block]
        # By chance, each of the other terms explains one student's part of this predictor's variance.
        unexplained = np.linalg.inv(inverse[block]) * count / max(count - (len(gram) - terms.own.size), 1)
        shares.append(float(np.clip(np.vdot(unexplained, squares) / estimates.bent_variance, 0, 1)))
    return shares


def effect_table(estimation: Estimation, predictors: pd.DataFrame) -> pd.DataFrame:
    """The intervals are Šidák's, over every comparison that could have been shown."""
    each, gram = list(estimation.terms.of.values()), estimation.estimates.term_covariance
    sds, unit = np.asarray(estimation.fit.posterior.term_sds, float), estimation.encoded.layout.outcome_sd
    found = [
        (terms.predictor.name, *one)
        for terms in each
        for one in comparisons(terms, sds, gram, predictors["towards"][terms.predictor.name])
    ]
    names, words, weights, of_a_turn = map(np.array, zip(*found, strict=True))
    effect = estimation.estimates.bent.contrast(weights * unit)
    interval = effect.interval(COVERAGE ** (1 / len(found)))
    table = pd.DataFrame({"comparison": words, "effect": effect.estimate, "se": effect.se, **interval}, names)
    fits = of_a_turn == predictors["shape"].isin(TURNS)[names].to_numpy()
    table = table.iloc[np.lexsort((-effect.z, ~fits))]
    table = table[~table.index.duplicated()].reindex(list(estimation.terms.of))
    table = table.assign(p=_tests(estimation, each), share=_shares(estimation, each, gram))
    table.insert(0, "label", [terms.predictor.label for terms in each])
    return table.reindex(predictors.index)


def curve_table(estimation: Estimation, predictors: pd.DataFrame) -> pd.DataFrame:
    """Return each effect that bends, against its middle value, with pointwise 95% intervals."""
    bent, tables = estimation.estimates.bent, []
    for terms in estimation.terms.of.values():
        name, levels = terms.predictor.name, terms.predictor.levels
        if predictors["shape"][name]:
            low, high = terms.quantiles(*CURVE_RANGE)
            values = np.arange(len(levels)) if levels else np.linspace(low, high, CURVE_POINTS)
            weights = terms.at(values) * estimation.encoded.layout.outcome_sd
            effect = bent.contrast(weights - weights[len(values) // 2])
            columns = {"predictor": name, "value": values.astype(float), "level": levels or ""}
            tables.append(pd.DataFrame(columns).assign(effect=effect.estimate, **effect.interval()))
    empty = pd.DataFrame(columns=["predictor", "value", "level", "effect", "lower", "upper"])
    return pd.concat(tables, ignore_index=True) if tables else empty
