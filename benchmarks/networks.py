"""Networks and `engine.completion`: what an overfitted one does to the bound.

Low outcomes bring gaps, mostly in the true predictors. Only the likelihood that fills the gaps
differs between the rows. The copula, the statistic (`mlr`) and the keys are the same. The networks are trained by
stochastic EM, from gaps that the copula alone filled.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.stats import norm
from scipy.linalg import toeplitz
from scipy.special import expit

from benchmarks.runner import Study, in_parts, main
from benchmarks.scoring import BOUND, score_statistics
from benchmarks.tables import Table, mean
from ko_jax import engine
from ko_jax.engine.knockoffs.filter import twins_context
from ko_jax.engine.knockoffs.statistics.table import STATISTICS

STUDENTS, P, TRUE, NOISE = 600, 20, np.arange(0, 18, 3), 0.6
COPIES, APART, ROUNDS, STEPS, HIDDEN = 7, 3, 20, 20, 32
PENALTIES = {
    "a well penalised network": 0.08,
    "a badly overfitted one": 0.01,
    "an unpenalised one": 0.0,
}
ROWS = ("the true likelihood", "the built-in regression", "the copula alone", *PENALTIES)
DEPENDENCE = 1.5  # Of a gap's log-odds on the outcome.
LOG_ODDS = np.where(np.isin(np.arange(P), TRUE), 0.0, -4.0)
OPTIMISER = optax.adam(0.02)


def true_mean(x):
    return 0.4 * (x[:, 0] - x[:, 3] + x[:, 6] - x[:, 9]) + 0.5 * (abs(x[:, 12]) - 0.8) + 0.5 * jnp.tanh(2 * x[:, 15])


def simulate(rng, students):
    complete = rng.multivariate_normal(np.zeros(P), toeplitz(0.6 ** np.arange(P)), students)
    return complete, np.asarray(true_mean(complete)) + NOISE * rng.standard_normal(students)


def network(weights, x):
    return jax.nn.relu(x @ weights["hidden"] + weights["bias"]) @ weights["output"] + weights["intercept"]


def log_likelihood(weights, outcome, x):
    """`share` mixes the true mean in, and an infinite SD says nothing, so that one program serves every row."""
    mean = weights["share"] * true_mean(x) + network(weights, x)
    return -(((outcome - mean) / weights["sd"]) ** 2) / 2


@jax.jit
def redraw(key, state, weights, outcome, data, parameters):
    return engine.completion(partial(log_likelihood, weights, outcome), data, parameters).step(key, state)[0]


@jax.jit
def learn(weights, moments, x, outcome, penalty):
    """Take steps of penalised least squares, and then the SD of the residuals that are left."""

    def loss(weights):
        size = jnp.sqrt((weights["hidden"] ** 2).sum(1) + 1e-6).sum() + (weights["output"] ** 2).sum() / 4
        return penalty * size - norm.logpdf(outcome, network(weights, x), NOISE).mean()

    def step(_, state):
        updates, moments = OPTIMISER.update(jax.grad(loss)(state[0]), state[1])
        return optax.apply_updates(state[0], updates), moments

    weights, moments = lax.fori_loop(0, STEPS, step, (weights, moments))
    return weights | {"sd": jnp.std(outcome - network(weights, x))}, moments


@jax.jit
def statistics_of(key, chain, data, parameters, sampler):
    copy_key, statistic_key = jax.random.split(key)
    pair = engine.pair_up(data, engine.draw_knockoff(copy_key, chain, data, parameters, sampler))
    return STATISTICS["mlr"](statistic_key, pair, twins_context(data, parameters, sampler))


def new_weights(rng, size, share, sd):
    shapes = {"hidden": (P, HIDDEN), "bias": HIDDEN, "output": HIDDEN, "intercept": ()}
    weights = {name: size * rng.standard_normal(shape) for name, shape in shapes.items()} | {"share": share, "sd": sd}
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, "float32"), weights)


def overfitting(seed):
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), 1 + 2 * ROUNDS + COPIES)
    (complete, outcome), fresh = simulate(rng, STUDENTS), simulate(rng, 5000)
    gaps = rng.random(complete.shape) < expit(LOG_ODDS - DEPENDENCE * outcome[:, None])
    data, start, _ = engine.encode(np.where(gaps, np.nan, complete), outcome, ties=False)
    fitted, row = engine.fit(keys[0], data, start), {}
    model, sampler = (data, fitted.parameters), engine.make_sampler(data, fitted)
    silent, burn_in = new_weights(rng, 0, 0, np.inf), keys[1 : 1 + ROUNDS]
    alone = engine.completion(jnp.zeros_like, *model).init(fitted.chain)
    for key in burn_in:
        alone = redraw(key, alone, silent, outcome, *model)

    for name in ROWS:
        state, weights = alone, new_weights(rng, 0, 1, NOISE) if name == "the true likelihood" else silent
        if name in PENALTIES:
            weights = new_weights(rng, 0.2, 0, 1)
        moments, statistics, is_built_in = OPTIMISER.init(weights), [], name == "the built-in regression"
        for key in keys[1 + ROUNDS : -COPIES][: 0 if is_built_in else None]:
            if name in PENALTIES:
                weights, moments = learn(weights, moments, state.values, outcome, PENALTIES[name])
            state = redraw(key, state, weights, outcome, *model)
        for key in keys[-COPIES:]:
            for number in range(0 if is_built_in else APART):
                state = redraw(jax.random.fold_in(key, 2 + number), state, weights, outcome, *model)
            statistics.append(statistics_of(key, fitted.chain if is_built_in else state.chain, *model, sampler))
        row |= in_parts(name, score_statistics(statistics, np.isin(np.arange(P), TRUE)))
        if name in PENALTIES:
            row |= {f"{name}:sd": weights["sd"], f"{name}:fresh": np.std(fresh[1] - network(weights, fresh[0]))}
    return row


STUDIES = {"overfitting": Study(overfitting, 100)}
TABLES = [
    Table(
        "overfitting",
        "gaps filled under",
        {"residual SD": mean("sd"), "on new rows": mean("fresh")} | BOUND,
        {name: f"overfitting:{name}" for name in ROWS},
    ),
]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
