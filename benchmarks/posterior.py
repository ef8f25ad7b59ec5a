"""How much wider the whole posterior is than the sandwich, which holds the items fixed, on short tests."""

from functools import partial

import jax
import numpy as np
from scipy.special import expit

from benchmarks.runner import Study, main
from benchmarks.tables import Table, largest, mean
from ko_jax import engine

EFFECTS = np.array([0.4, -0.3, 0.2, 0.1, 0, 0])


def compare(seed: int, encoded: engine.Encoded, truth: np.ndarray) -> dict[str, float]:
    fit_key, estimate_key, posterior_key = jax.random.split(jax.random.key(seed), 3)
    fitted = engine.fit(fit_key, encoded.data, encoded.start)
    sandwich = engine.estimate(estimate_key, encoded, fitted).straight
    result = engine.posterior(posterior_key, encoded, fitted, chains=2, draws=400, warmup=100)
    draws, errors = np.concatenate(result.draws["coefficients"]), np.sqrt(np.diag(sandwich.covariance))
    widths = draws.std(axis=0) / errors
    row = {"width": widths.mean(), "of_largest": widths[np.abs(sandwich.estimate).argmax()]}
    row["rhat"] = max(np.nanmax(each) for each in result.rhat.values())
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    row["posterior"] = 100 * np.mean((lower < truth) & (truth < upper))
    row["sandwich"] = 100 * np.mean(np.abs(sandwich.estimate - truth) < 1.96 * errors)
    return row


def short_test(schools: bool, seed: int, students: int = 500, items: int = 5) -> dict[str, float]:
    """A fifth of the predictors' cells are missing. Schools differ in the first predictor, and in more beside it."""
    rng, school = np.random.default_rng(seed), np.arange(students) // 20
    x, level = rng.standard_normal((students, EFFECTS.size)), schools * rng.standard_normal(students)[school]
    x[:, 0] += 0.5 * level
    trait = x @ EFFECTS + 0.4 * level + 0.8 * rng.standard_normal(students)
    chance = expit(np.linspace(1, 1.8, items) * trait[:, None] + np.linspace(-1, 1, items))
    answers = engine.Indicators(rng.random(chance.shape) < chance, shared=0)
    gaps = np.where(rng.random(x.shape) < 0.2, np.nan, x)
    encoded = engine.encode(gaps, answers, cluster=school if schools else None, ties=False)
    truth = EFFECTS * encoded.layout.column_sd * np.asarray(encoded.data.terms.spread) / trait.std()
    return compare(seed, encoded, truth)


STUDIES = {
    "short": Study(partial(short_test, False)),
    "schools": Study(partial(short_test, True), 30),
}
COLUMNS = {
    "posterior SD over standard error": mean("width"),
    "for the largest effect": mean("of_largest"),
    "posterior covers %": mean("posterior", 1),
    "sandwich covers %": mean("sandwich", 1),
    "largest R-hat": largest("rhat", 3),
}
TABLES = [Table("posterior", "design", COLUMNS, {"short test": "short", "in 25 schools": "schools"})]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
