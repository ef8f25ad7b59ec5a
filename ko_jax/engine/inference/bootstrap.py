"""The paper's nonparametric bootstrap: refit on resampled students, or on resampled schools."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ko_jax.design import Design
from ko_jax.engine.fitting.fit import Fit
from ko_jax.engine.fitting.iteration import Iteration, copula_step
from ko_jax.engine.fitting.regression_step import NEGLIGIBLE_RIDGE, maximise_coefficients
from ko_jax.engine.fitting.shrinkage import Shrinkage
from ko_jax.engine.fitting.state import State
from ko_jax.engine.inference.sandwich import power
from ko_jax.engine.model.grouping import centre
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.model.regression import bend, code_terms
from ko_jax.engine.model.sums import cross_products
from ko_jax.engine.runtime.compiling import on_device
from ko_jax.engine.runtime.devices import map_keys
from ko_jax.engine.runtime.loops import Progress
from ko_jax.engine.sampling.chain import Chain
from ko_jax.errors import FitError

BURN_IN, HALF, PAUSE = 10, 12, 4
ROUNDING = 1e-12  # Of the largest variance.
FEWEST_TO_PART = 50  # Resamples. With fewer, taking off the chains' noise makes tests reject too often.


def _terms_and_bends(chain: Chain, data: Data) -> Float[Array, "terms+bends students"]:
    terms, bent = code_terms(data.terms, chain.values), data.terms.bent
    return centre(jnp.vstack([terms, bend(terms[bent]) * (bent >= 0)[:, None]]), data.weights, data.grouping)


def _resample(
    key: PRNGKeyArray, chain: Chain, data: Data, parameters: Parameters, shrinkage: Shrinkage, units: Array
) -> tuple[Float[Array, "2 terms"], Float[Array, "2 terms+bends"]]:
    """Return the unpenalised coefficients, and the move that bends would add were the drawn values observed.

    Each is averaged twice, over stretches of the chain that lie apart.
    """
    count_key, chain_key = jax.random.split(key)
    count = units.max() + 1
    drawn = jax.random.randint(count_key, units.shape, 0, count)
    counts = jnp.zeros(units.shape).at[drawn].add(np.arange(units.size) < count)
    data = data._replace(weights=data.weights * counts[units])
    iteration = Iteration((maximise_coefficients, copula_step()))

    def step(state: State, _: None) -> tuple[State, tuple[Array, Array]]:
        state, info = iteration.step(chain_key, state, data)
        terms, coefficients = _terms_and_bends(state.chain, data), info.coefficients
        residual = state.chain.trait - coefficients @ terms[: coefficients.size]
        return state, (coefficients, terms @ (data.weights * residual))

    state = iteration.init(data, parameters)
    state = state._replace(chain=chain, iterate=state.iterate._replace(shrinkage=shrinkage))
    state, traces = lax.scan(step, state, length=BURN_IN + 2 * HALF + PAUSE)
    coefficients, scores = (jnp.stack([x[BURN_IN : BURN_IN + HALF].mean(0), x[-HALF:].mean(0)]) for x in traces)
    gram = cross_products(_terms_and_bends(state.chain, data), data.weights)
    ridge = NEGLIGIBLE_RIDGE + 1e-5 * jnp.diag(gram)  # Keeps collinear terms within float32's reach.
    return coefficients, jnp.linalg.solve(gram + jnp.diag(ridge), scores.T).T


def covariance_of_halves(halves: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Return the covariance of (resamples, 2, terms) estimates between the stretches, which their noise does not enter.

    That can be indefinite, and dropping its negative eigenvalues would add to every variance. So they are dropped from
    the correlations between predictors, and the covariance of each one's own terms is kept.
    """
    first, second = np.moveaxis(halves - halves.mean(axis=0), 1, 0)
    both, divisor = (first + second) / 2, len(halves) - 1
    with_noise = both.T @ both / divisor
    if len(halves) < FEWEST_TO_PART:
        return with_noise
    covariance = (first.T @ second + second.T @ first) / (2 * divisor)
    same_owner = owners[:, None] == owners
    for block in (np.ix_(own, own) for own in np.unique(same_owner, axis=0)):
        if np.linalg.eigvalsh(covariance[block])[0] <= 0:  # The noise has drowned it.
            covariance[block] = with_noise[block]
    whiten = power(covariance * same_owner, -0.5, ROUNDING * covariance.max())
    correlations = power(whiten @ covariance @ whiten, 1)
    restore = power(covariance * same_owner, 0.5) @ power(correlations * same_owner, -0.5, ROUNDING)
    return restore @ correlations @ restore.T


def bootstrap(
    key: PRNGKeyArray, data: Data, fitted: Fit, design: Design, resamples: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fit's resampled coefficients and the moves that bends would add, each as (resamples, 2, terms).

    Item parameters are held at their values.
    """
    chain, parameters = fitted.chain, fitted.parameters
    (p, students), report = chain.within.shape, partial(progress, "bootstrap")
    units = np.arange(design.weights.size) if design.units is None else design.units
    shared = chain, data, parameters, fitted.history.shrinkage, on_device(np.pad(units, (0, students - units.size)))
    straight, moves = map_keys(_resample, key, resamples, shared, p * students, report)
    if not (np.isfinite(straight).all() and np.isfinite(moves).all()):
        raise FitError(
            "A bootstrap resample could not be fitted. Merge rare categories, or use the quick standard errors."
        )
    return straight[..., np.asarray(data.terms.present)].astype(float), moves
