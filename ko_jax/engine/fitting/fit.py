"""The whole fit: `run` for a fixed number of iterations, and `fit`, which stops once they have settled."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Int, PRNGKeyArray

from ko_jax.engine.fitting.convergence import History, Windows, judge
from ko_jax.engine.fitting.iteration import Iteration, copula_step, stochastic_em
from ko_jax.engine.fitting.posterior import Posterior, average_posterior
from ko_jax.engine.fitting.regression_step import draw_regression
from ko_jax.engine.fitting.state import WINDOW, State
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.model.regression import of_trait
from ko_jax.engine.outcomes import outcome_of
from ko_jax.engine.runtime.ahead import compiling_ahead
from ko_jax.engine.runtime.compiling import compiled, on_device
from ko_jax.engine.runtime.loops import Progress, fetched, scan, silent, stack
from ko_jax.engine.runtime.students import gathered, over_students
from ko_jax.engine.sampling.chain import Chain, realign
from ko_jax.engine.sampling.draws import split_key
from ko_jax.engine.status import Status, raise_if_failed
from ko_jax.errors import FitError, InputError
from ko_jax.host import host, one_blas_thread

LEAST_STEPS = 40
DIVERGED = 9.0  # A variance of the drawn traits, where the items alone gave 1.
FIRST_VERDICT, VERDICT_EVERY, MOST_STEPS = 80, 20, 1000


class Fit(NamedTuple):
    parameters: Parameters  # With the ridge that serves the knockoffs; `estimate` gives coefficients to report.
    chain: Chain  # A draw at those parameters.
    posterior: Posterior
    history: History  # The traces, and whether the fit converged.
    status: Int[Array, ""]  # A `Status`.

    def of_trait(self, trait: int) -> "Fit":
        """Return one trait's part, as a fit of that trait alone."""
        return Fit(*_of_trait(self.parameters, self.chain, self.posterior, trait), self.history, self.status)


@compiled(runs="once")
def _of_trait(
    parameters: Parameters, chain: Chain, posterior: Posterior, k: int
) -> tuple[Parameters, Chain, Posterior]:
    return parameters.of_trait(k), chain.of_trait(k), of_trait(posterior, chain.trait.shape[:-1], k)


def _window(iteration: Iteration, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Windows]:
    """The host looks once a window, and only at that window's means and traces."""
    state, info = iteration.window(key, state, data)
    return state, fetched(Windows(state.iterate.mean_parameters, info))


def _is_finite(summary: object) -> Array:
    leaves = jax.tree.leaves(summary)
    xp = leaves[0].__array_namespace__()
    return xp.stack([xp.isfinite(leaf).all() for leaf in leaves]).all()


def _conclude(key: PRNGKeyArray, state: State, windows: Windows, data: Data, progress: Progress) -> Fit:
    xp, (parameters, history) = windows.info.traces.__array_namespace__(), judge(windows, state.iterate.shrinkage, data)
    placed = on_device(parameters)
    chain, posterior = average_posterior(key, state.chain, data, placed, len(history.traces), progress)
    variance, term_sds = fetched((posterior.trait_variance, posterior.term_sds))
    diverged = (variance >= DIVERGED).any() & outcome_of(data.outcome).has_free_variance
    status = xp.where(history.converged, Status.OK.value, Status.NOT_CONVERGED.value)
    status = xp.where(_is_finite((parameters, variance, term_sds)) & ~diverged, status, Status.BROKE_DOWN.value)
    chain, posterior, shrinkage = gathered((chain, posterior, history.shrinkage))
    return Fit(placed, chain, posterior, history._replace(shrinkage=shrinkage), status)


@one_blas_thread
def run(
    key: PRNGKeyArray,
    data: Data,
    start: Parameters,
    steps: int = 160,
    optimizer: optax.GradientTransformation | None = None,
    *,
    tails: bool = True,
) -> Fit:
    """Take `steps` iterations of `stochastic_em`, rounded up to a multiple of 20, and average the later half.

    It is pure. Where `fit` would raise or go on, the result's `status` says so.
    """
    if not isinstance(steps, int | np.integer) or steps < LEAST_STEPS:
        raise InputError(f"steps must be a whole number, {LEAST_STEPS} or more, that jit does not trace; got {steps}.")
    iteration, (step_key, posterior_key) = stochastic_em(optimizer, tails=tails), split_key(key, 2)
    numbers = np.arange(2 * -(-steps // (2 * WINDOW)))
    with over_students(len(data.weights), data) as data:
        state = iteration.init(data, start)
        state, windows = scan(lambda state, _: _window(iteration, step_key, state, data), state, numbers)
        return _conclude(posterior_key, state, windows, data, silent)


def _until_settled(
    iteration: Iteration, key: PRNGKeyArray, state: State, data: Data, progress: Progress, most_steps: int = MOST_STEPS
) -> tuple[State, Windows]:
    windows = []
    for done in range(WINDOW, most_steps + 1, WINDOW):
        progress("fitting", done - WINDOW, max(FIRST_VERDICT, done + -done % VERDICT_EVERY))
        state, latest = _window(iteration, key, state, data)
        windows.append(latest)
        raise_if_failed(Status.OK if _is_finite(latest) else Status.BROKE_DOWN)
        is_due = done >= FIRST_VERDICT and done % VERDICT_EVERY == 0
        if is_due and judge(stack(windows), state.iterate.shrinkage, data)[1].converged:
            break
    return state, stack(windows)


def dry_fit(key: PRNGKeyArray, data: Data, start: Parameters, iteration: Iteration) -> Fit:
    """Call each of `fit`'s programs, for `compiling_ahead`."""
    key, _ = split_key(key, 2)
    state, windows = _until_settled(iteration, key, iteration.init(data, start), data, silent, LEAST_STEPS)
    return _conclude(key, state, windows, data, silent)


@host("Use `run`, which takes a fixed number of the same steps.")
def fit(
    key: PRNGKeyArray,
    data: Data,
    start: Parameters,
    *,
    joint: bool = True,
    tails: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    progress: Progress = silent,
) -> Fit:
    """Iterate until the later half has settled, and average it. The result is `run`'s for that number of steps.

    `joint` keeps the outcome in the sweep while the copula is fitted, which allows for gaps that depend on
    proficiency; without it the two are fitted in turn, as in the paper. `tails` allows a t copula.
    """
    iteration, (step_key, posterior_key) = stochastic_em(optimizer, tails=tails), split_key(key, 2)
    ahead = compiling_ahead(partial(dry_fit, key, data, start, iteration), (data, start), optimizer)
    with ahead, over_students(len(data.weights), data) as data:
        if joint:
            state = iteration.init(data, start)
        else:
            copula_key, step_key = split_key(step_key, 2)
            first, iteration = iteration._replace(updates=(copula_step(optimizer),)), Iteration((draw_regression,))
            state = _after_the_copula_alone(first, iteration, copula_key, data, start, progress)
        state, windows = _until_settled(iteration, step_key, state, data, progress)
        fitted = _conclude(posterior_key, state, windows, data, progress)
    raise_if_failed(fitted.status)
    return fitted._replace(history=fitted.history._replace(outcome_leverage=joint * fitted.history.outcome_leverage))


def _after_the_copula_alone(
    first: Iteration, second: Iteration, key: PRNGKeyArray, data: Data, start: Parameters, progress: Progress
) -> State:
    """Fit the copula with no coefficients, so that the outcome says nothing, and start the second stage from it."""
    flat = start.regression._replace(coefficients=on_device(np.zeros(start.regression.coefficients.shape)))
    state, windows = _until_settled(first, key, first.init(data, start._replace(regression=flat)), data, progress)
    parameters, history = judge(windows, state.iterate.shrinkage, data)
    if not history.converged:
        raise FitError(
            f"The copula had not settled after {MOST_STEPS} iterations. Fit with joint=True to see its traces."
        )
    parameters = on_device(parameters)
    iterate = second.init(data, parameters).iterate._replace(shrinkage=history.shrinkage)
    chain, bounds = realign(state.chain, data, parameters)
    return State(iterate, chain, bounds, chain)
