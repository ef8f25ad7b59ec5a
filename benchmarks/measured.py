"""`engine.Measured`: the bound and the power for counts and for censored waiting times, beside each as a number."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, ndtr

from benchmarks.runner import Study, main
from benchmarks.scoring import BOUND, COVER, score_statistics
from benchmarks.tables import Table, mean
from ko_jax import engine

ROWS, P, EFFECTS, SIZE, UNEVEN = 1000, 30, 10, 0.16, 0.4


def poisson(p, trait, row):
    count, exposure = row
    return jax.scipy.stats.poisson.logpmf(count, exposure * jnp.exp(p["level"] + p["slope"] * trait))


def exponential(p, trait, row):
    time, ended = row
    log_hazard = p["level"] + p["slope"] * trait
    return ended * log_hazard - time * jnp.exp(log_hazard)


def counts(rng, trait, followed):
    """Return the observations, the rows that have more gaps, and the outcome as a number, plain and adapted."""
    exposure = 0.2 + 1.8 * followed
    count = rng.poisson(exposure * np.exp(0.5 + trait))
    return (count, exposure), count > 2, {"number": count, "adapted": np.log((count + 0.5) / exposure)}


def waits(rng, trait, followed):
    """About half are censored, each at a time of its own."""
    wait = rng.exponential(np.exp(-1.5 * trait))
    time, ended = np.minimum(wait, 1.6 * followed), wait < 1.6 * followed
    order = time.argsort()
    hazard = np.cumsum(ended[order] / np.arange(ROWS, 0, -1))[order.argsort()]  # Nelson and Aalen's.
    return (time, ended), ended, {"number": time, "adapted": ended - hazard}  # The martingale residual.


def replicate(log_likelihood, observe, seed: int) -> dict[str, float]:
    """Ten effects among predictors that correlate. A cell is a gap in 12% or 27% of the rows, by their outcome.

    Three nulls each have the effect `UNEVEN` on how long a row is followed.
    """
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    correlation = 0.5 ** np.abs(np.subtract.outer(range(P), range(P)))
    x = rng.multivariate_normal(np.zeros(P), correlation, ROWS)
    effects = rng.permutation(np.append(rng.choice([-SIZE, SIZE], EFFECTS), np.zeros(P - EFFECTS)))
    trait = x @ effects + np.sqrt(1 - effects @ correlation @ effects) * rng.standard_normal(ROWS)
    followed = UNEVEN * x[:, effects == 0][:, ::7].sum(axis=1) + rng.standard_normal(ROWS)
    observations, high, as_numbers = observe(rng, trait, ndtr(followed / followed.std()))
    x[rng.random(x.shape) < expit(-2 + high)[:, None]] = np.nan
    outcome, true = engine.Measured(log_likelihood, {"level": 0.0, "slope": 1.0}, observations), effects != 0
    result = engine.select(key, x, outcome, pad=True)
    straight = engine.estimate(key, result.encoded, result.fit).straight
    covered = np.abs(straight.estimate - effects) < 1.96 * np.sqrt(np.diag(straight.covariance))
    row = score_statistics(result.statistics, true) | {"coverage": 100 * covered.mean()}
    for name, numbers in as_numbers.items():
        found = score_statistics(engine.select(key, x, numbers, pad=True).statistics, true)
        row |= {f"{name}_{measure}": value for measure, value in found.items()}
    return row


STUDIES = {"counts": Study(partial(replicate, poisson, counts)), "waits": Study(partial(replicate, exponential, waits))}
OTHERWISE = {
    "as a number: one copy": mean("number_one"),
    "as a number: found %": mean("number_found", 1),
    "adapted: one copy": mean("adapted_one"),
    "adapted: found %": mean("adapted_found", 1),
}
TABLES = [Table("measured", "outcome", BOUND | COVER | OTHERWISE, {name: name for name in STUDIES})]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
