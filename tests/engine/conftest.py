"""Two data shapes serve most of these tests, since each new one is compiled afresh."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.special import expit

from ko_jax import engine


def with_gaps(rng, values, share):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def answer(rng, items, trait):
    chance = expit(trait[:, None] * items.slope + items.intercepts[:, 0])
    return with_gaps(rng, rng.random(chance.shape) < chance, 0.1)


@pytest.fixture(scope="session")
def survey():
    """Three continuous predictors, a binary, an ordinal and a scale, with gaps, and an outcome measured by items."""
    rng, students = np.random.default_rng(0), 1000
    latent = rng.multivariate_normal(np.zeros(6), 0.3 + 0.7 * np.eye(6), students)
    values = np.column_stack([latent[:, :2], np.exp(latent[:, 2] / 2), latent[:, 3] > 0.3])
    values = np.column_stack([values, np.digitize(latent[:, 4], [-0.7, 0, 0.9])])
    trait = 0.4 * values[:, 0] - 0.3 * (values[:, 4] - 1.5) + 0.4 * latent[:, 5] + 0.7 * rng.standard_normal(students)
    test = engine.make_items(np.linspace(0.8, 2, 12), np.linspace(-1, 1, 12))
    questions = engine.make_items(np.linspace(1.5, 2.5, 5), np.linspace(1, -1, 5))
    arrays = with_gaps(rng, values, 0.15), engine.Indicators(answer(rng, test, trait), test)
    options = {
        "types": ["continuous"] * 3 + ["binary", "ordinal"],
        "scales": [engine.Indicators(answer(rng, questions, latent[:, 5]), questions)],
    }
    result = engine.select(jax.random.key(0), *arrays, **options)
    data, fit = result.encoded.data, result.fit
    sampler = engine.make_sampler(data, fit)
    draw = jax.jit(jax.vmap(lambda key: engine.draw_knockoff(key, fit.chain, data, fit.parameters, sampler)))
    knockoffs = jax.device_get(draw(jax.random.split(jax.random.key(1), 8)))
    knockoff = jax.tree.map(lambda stacked: stacked[0], knockoffs)
    return SimpleNamespace(
        arrays=arrays,
        options=options,
        effects=[0, 4, 5],
        result=result,
        data=data,
        parameters=fit.parameters,
        chain=fit.chain,
        sampler=sampler,
        knockoffs=knockoffs,
        knockoff=knockoff,
        pair=engine.pair_up(data, knockoff),
    )


@pytest.fixture(scope="session")
def trio():
    """A continuous, a binary and an ordinal predictor with gaps, an observed outcome, and the true parameters."""
    rng, students = np.random.default_rng(1), 3000
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
    thresholds = [0.4], [-0.8, 0.1, 1.0]
    latent = rng.multivariate_normal(np.zeros(3), correlation, students)
    values = np.column_stack([latent[:, 0], *map(np.digitize, latent.T[1:], thresholds)])
    outcome = 0.5 * values[:, 0] + 0.9 * values[:, 1] + 0.6 * rng.standard_normal(students)
    values, types = with_gaps(rng, values, 0.25), ["continuous", "binary", "ordinal"]
    data, start, _ = engine.encode(values, outcome, types=types, marginals="normal")
    # Near the truth but not at the maximum, so that no score averages zero.
    free = engine.Unconstrained(
        below_diagonal=np.array([0.45, -0.3, 0.6]),
        thresholds=np.array([[0, 0, 0], [0.3, 0, 0], [-0.7, -0.2, 0.1]]),
        offset=np.array([0.1, 0, 0]),
        log_slope=np.array([-0.1, 0, 0]),
        intercept=np.array(0.1),
        coefficients=np.array([0.4, 0.5, 0.1, -0.2, 0.1]),
        log_variance=np.array(-1.0),
    )
    return SimpleNamespace(
        values=values,
        outcome=outcome,
        types=types,
        correlation=correlation,
        thresholds=thresholds,
        data=data,
        start=start,
        free=free,
        parameters=engine.constrain(free, data),
    )
