"""The fit: Gibbs sweeps alternate with steps for the copula and the regression, in compiled chunks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ko_jax.errors import FitError
from ko_jax.fitting.copula_step import update_copula, update_cuts
from ko_jax.fitting.regression_step import draw_regression
from ko_jax.fitting.shrinkage import Shrinkage, choose_shrinkage, choose_tail
from ko_jax.model.compiling import compiled, on_device
from ko_jax.model.copula import precision
from ko_jax.model.problem import Data, Parameters
from ko_jax.sampling.draws import standard_key
from ko_jax.sampling.sweep import Chain, advance, bounds_of, conditionals, decode_all, init, student_means

CHUNK = 10
CHECKPOINTS = (80, 160, 320)  # At each, the later half of the iterations is averaged if it has settled.
DRIFT_TOLERANCE = 1.0  # In standard errors, between the two halves of what is averaged.
TRACES = ("residual variance", "explained variance", "copula log-determinant", "mean correlation")

Progress = Callable[[str, int, int], None]  # Told the stage, the steps done and the steps expected.


class Fit(NamedTuple):
    parameters: Parameters  # Averaged over the later half of the iterations.
    chain: Chain
    shrinkage: Shrinkage
    traces: np.ndarray  # By iteration and TRACES.
    drift: float
    converged: bool


class _State(NamedTuple):
    chain: Chain
    parameters: Parameters
    prior_variance: Float[Array, ""]


class _Tuning(NamedTuple):
    chunk: int
    shrinkage: Shrinkage
    step: float  # For the copula; 0 holds it.
    outcome: float  # 1 lets the outcome inform the predictors' draws; 0 does not.


class _Summary(NamedTuple):
    parameters: Parameters  # The chunk's mean.
    completed: Float[Array, "p p"]
    information: Float[Array, " p"]  # The share of a seen cell's residual that the data determine.
    log_distance_variance: Float[Array, ""]
    coefficients: Float[Array, "iterations terms"]
    traces: Float[Array, "iterations traces"]


def silent(stage: str, done: int, total: int) -> None:
    """Report no progress."""


def settle(chain: Chain, data: Data, parameters: Parameters) -> Chain:
    """Bring the filled-in values into line with the latent draws, after the marginals have been changed."""
    values = decode_all(chain.within + student_means(data, chain), data, parameters)
    return chain._replace(values=jnp.where(data.cells.pinned, data.cells.values, values))


@compiled()
def _run_chunk(key: PRNGKeyArray, state: _State, data: Data, tuning: _Tuning) -> tuple[_State, _Summary]:
    bounds = bounds_of(data, state.parameters)
    state = state._replace(chain=settle(state.chain, data, state.parameters))

    def iterate(carry: tuple[_State, Any], count: Array) -> tuple[tuple[_State, Any], tuple[Array, Array]]:
        (chain, parameters, prior_variance), means = carry
        sweep_key, regression_key = jax.random.split(jax.random.fold_in(key, tuning.chunk * CHUNK + count))
        given = conditionals(data, parameters)
        chain = advance(sweep_key, chain, data, parameters, given._replace(effects=given.effects * tuning.outcome), bounds)
        regression, prior_variance = draw_regression(regression_key, chain, data, parameters.regression, prior_variance)
        parameters = parameters._replace(regression=regression)
        chain, parameters, completed = update_copula(chain, data, parameters, *tuning.shrinkage, tuning.step)  # type: ignore[arg-type]
        means = optax.incremental_update((parameters, completed), means, 1 / count)
        cholesky = parameters.copula.cholesky
        trait_variance = data.weights @ (chain.trait - regression.intercept) ** 2 / data.weights.sum()
        traces = jnp.stack(
            [
                regression.variance,
                trait_variance - regression.variance,
                2 * jnp.log(jnp.diag(cholesky)).sum(),
                (cholesky.mean(0) ** 2).sum(),
            ]
        )
        return (_State(chain, parameters, prior_variance), means), (regression.coefficients, traces)

    start = state, (state.parameters, state.parameters.copula.cholesky)
    (end, means), history = lax.scan(iterate, start, jnp.arange(1, CHUNK + 1))

    inverse = precision(end.parameters.copula.cholesky)
    before, after = (inverse @ chain.within / chain.row_scale for chain in (state.chain, end.chain))
    seen = data.weights * data.cells.seen
    information = 2 * (seen * before * after).sum(1) / (seen * (before**2 + after**2)).sum(1)
    log_distance = jnp.log((after * end.chain.within).sum(0) * end.chain.row_scale + 1e-6)
    shares = data.weights / data.weights.sum()
    spread = shares @ (log_distance - shares @ log_distance) ** 2
    if end.parameters.marginals.cuts.shape[1] > 2:  # The offset and the slope already free two thresholds.
        marginals = end.parameters.marginals
        cuts = marginals.cuts + tuning.step * (update_cuts(end.chain, data, end.parameters, inverse) - marginals.cuts)
        end = end._replace(parameters=end.parameters._replace(marginals=marginals._replace(cuts=cuts)))
    return end, _Summary(*means, information, spread, *history)


def _correlation(parameters: Parameters) -> np.ndarray:
    factor = np.asarray(parameters.copula.cholesky, float)
    factor = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def _average(summaries: list[_Summary]) -> Parameters:
    mean = jax.tree.map(lambda *leaves: np.mean(leaves, axis=0, dtype=float), *(s.parameters for s in summaries))
    factor = mean.copula.cholesky
    return mean._replace(copula=mean.copula._replace(cholesky=factor / np.linalg.norm(factor, axis=1, keepdims=True)))


def _drift(kept: list[_Summary], rows: float) -> float:
    """Return the larger of the correlations' and the coefficients' RMS change, each in standard errors."""
    early, late = _average(kept[: len(kept) // 2]), _average(kept[len(kept) // 2 :])
    correlations = (_correlation(late) - _correlation(early)) * np.sqrt(rows)
    draws = np.concatenate([summary.coefficients for summary in kept])
    coefficients = (late.regression.coefficients - early.regression.coefficients) / draws.std(axis=0)
    return float(np.sqrt(max(np.mean(correlations**2), np.mean(coefficients**2))))


def fit_model(
    key: PRNGKeyArray, data: Data, start: Parameters, *, joint: bool = True, tails: bool = True, progress: Progress = silent
) -> Fit:
    """Fit the copula and the latent regression. Python drives the chunks, so this cannot itself be compiled.

    `joint` keeps the outcome in the sweep while the copula is fitted, which is what allows for gaps that depend on
    proficiency; without it the two are fitted in turn, as in the paper. `tails` allows a t copula.
    """
    key = standard_key(key)
    seen, weights = np.asarray(data.cells.seen), np.asarray(data.weights)
    p, rows = len(seen), float(weights.sum())
    overlap = (seen * weights) @ seen.T.astype(weights.dtype) / rows
    tails = tails and bool(np.any(np.asarray(data.columns.ranked) | np.asarray(data.columns.discrete)))
    state = on_device(_State(init(data, start), start, np.asarray(0.01)))  # type: ignore[arg-type]
    shrinkage, summaries = Shrinkage(np.eye(p), min(p, rows / 2)), list[_Summary]()

    def run(step: float, outcome: float, adapt: bool) -> None:
        nonlocal state, shrinkage
        state, summary = _run_chunk(key, state, data, on_device(_Tuning(len(summaries), shrinkage, step, outcome)))
        summary = jax.device_get(summary)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(summary)):
            raise FitError("The fit broke down. Look for predictors that repeat each other or the outcome.")
        summaries.append(summary)
        if step > 0:
            shares = np.clip(summary.information, 0.05, 1)
            information = np.maximum(np.outer(shares, shares) * overlap, 1e-3)
            current = _correlation(summary.parameters)
            shrinkage = choose_shrinkage(summary.completed.astype(float), current, information, rows, CHUNK)
        if step > 0 and adapt and tails:
            tail = on_device(choose_tail(float(summary.log_distance_variance), p, rows))
            parameters = state.parameters._replace(copula=state.parameters.copula._replace(tail=tail))
            state = state._replace(parameters=parameters)

    if not joint:
        for chunk in range(CHECKPOINTS[0] // CHUNK):
            run(1.0, 0.0, adapt=chunk < CHECKPOINTS[0] // CHUNK // 2)
        state = state._replace(parameters=on_device(_average(summaries[len(summaries) // 2 :])))
    first = len(summaries)
    for iterations in CHECKPOINTS:
        for chunk in range(len(summaries) - first, iterations // CHUNK):
            progress("fitting", chunk * CHUNK, iterations)
            # The paper's steps fall as (t + 100)^-0.51; preconditioned by the information, they can start at 1.
            run(joint * (1 + chunk * CHUNK / 100) ** -0.51, 1.0, adapt=chunk < CHECKPOINTS[0] // CHUNK // 2)
        kept = summaries[-iterations // CHUNK // 2 :]
        drift = _drift(kept, rows)
        if drift < DRIFT_TOLERANCE:
            break
    traces = np.concatenate([summary.traces for summary in summaries[first:]])
    return Fit(on_device(_average(kept)), state.chain, shrinkage, traces, drift, drift < DRIFT_TOLERANCE)
