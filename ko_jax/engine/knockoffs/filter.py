"""From a fit to every copy's statistics."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ko_jax.engine.fitting.fit import Fit
from ko_jax.engine.knockoffs.copies import knockoff_of, pair_up
from ko_jax.engine.knockoffs.levels import check_vote
from ko_jax.engine.knockoffs.quality import moment_gaps
from ko_jax.engine.knockoffs.sampler import Sampler, make_sampler
from ko_jax.engine.knockoffs.statistics.nuisance import Products
from ko_jax.engine.knockoffs.statistics.protocol import Context, Statistic, StatisticFunction, TwinModel, context_of
from ko_jax.engine.knockoffs.statistics.several import for_each_trait
from ko_jax.engine.knockoffs.statistics.table import in_stages
from ko_jax.engine.model.problem import Data, Parameters
from ko_jax.engine.runtime.compiling import Runs
from ko_jax.engine.runtime.devices import Batches, batches_of, is_accelerated
from ko_jax.engine.runtime.loops import Progress, fetched, scan, silent, stack, times
from ko_jax.engine.runtime.students import over_students
from ko_jax.engine.sampling.chain import Bounds, Chain, realign
from ko_jax.engine.sampling.draws import split_key
from ko_jax.engine.sampling.sweep import advance, sweeps
from ko_jax.engine.status import Status
from ko_jax.host import one_blas_thread

NEIGHBOURS = 4  # Copies this far apart have nearly independent latent originals.


class Copies(NamedTuple):
    """Everything here is stacked by copy."""

    statistics: Float[Array, "copies *traits tested"]
    moment_gaps: Float[Array, "copies terms terms"]
    products: Products | None  # Those that the statistic allowed for, if it screens any.


def twins_context(data: Data, parameters: Parameters, sampler: Sampler) -> Context:
    return context_of(data, TwinModel(data.columns, parameters.marginals, parameters.copula, sampler))


def _one_copy(
    key: PRNGKeyArray, chain: Chain, data: Data, parameters: Parameters, sampler: Sampler, prepared: Any, summarise: Any
) -> tuple[Array, Any]:
    (copy_key, statistic_key), context = jax.random.split(key), twins_context(data, parameters, sampler)
    pair = pair_up(data, knockoff_of(copy_key, chain, data, parameters, sampler))
    return moment_gaps(pair, context), summarise(statistic_key, pair, context, prepared)


# Given the chain so far and a batch's numbers, it returns the chain to go on from, and each copy's latent originals.
Originals = Callable[[Chain, Any], tuple[Chain, Chain]]


def _in_sequence(key: PRNGKeyArray, model: tuple[Data, Parameters, Bounds], apart: Any) -> Originals:
    """A CPU's route: one chain passes through all the copies. Any spacing is valid; only neighbours are alike."""

    def next_copy(chain: Chain, number: Any) -> tuple[Chain, Chain]:
        chain = sweeps(key, number, -(-apart // NEIGHBOURS), chain, *model)
        return chain, chain

    return lambda chain, numbers: scan(next_copy, chain, numbers)


def _one_sweep(key: PRNGKeyArray, chain: Chain, number: Array, *model: Any) -> Chain:
    return advance(key, number, chain, *model)[0]


def _in_branches(key: PRNGKeyArray, model: tuple[Data, Parameters, Bounds], apart: Any, batches: Batches) -> Originals:
    """An accelerator's route: the copies branch from the fit, and are swept together until they are apart."""
    model = batches.share(model)

    def branch(chain: Chain, numbers: Any) -> tuple[Chain, Chain]:
        def sweep(k: Any, chains: Chain) -> Chain:
            return batches.map(_one_sweep, key, numbers, (chains,), (k, *model), runs="throughout")

        return chain, times(apart, sweep, stack([chain] * len(numbers)))

    return branch


def run_copies(
    key: PRNGKeyArray,
    data: Data,
    fitted: Fit,
    sampler: Sampler,
    statistic: Statistic,
    numbers: range,
    progress: Progress = silent,
) -> Copies:
    """Draw the copies of these numbers and compute their statistics. Only the results come to the host."""
    (prepare_key, chain_key, copy_key, score_key), traits = split_key(key, 4), data.trait_shape
    summarise, score, prepare = for_each_trait(statistic, traits)
    prepared = prepare(prepare_key, twins_context(data, fitted.parameters, sampler))
    students, terms, apart = len(data.weights), len(data.terms.column), fetched(sampler.sweeps).clip(min=1)
    gram_cells = math.prod(traits) * (2 * (terms + len(data.terms.bent))) ** 2

    with over_students(students, (data, fitted.parameters, sampler, prepared)) as problem:
        batches = batches_of(numbers, students * terms, gram_cells if score else None)
        chain, bounds = realign(fitted.chain, problem[0], problem[1])
        model, problem = (problem[0], problem[1], bounds), batches.share(problem)
        if is_accelerated():
            originals = _in_branches(chain_key, model, apart, batches)
        else:
            originals = _in_sequence(chain_key, model, apart)
            if numbers.start:  # Pass the earlier copies by.
                chain = sweeps(chain_key, 0, numbers.start * -(-apart // NEIGHBOURS), chain, *model)

        def one_batch(chain: Chain, own: Any) -> tuple[Chain, Any]:
            progress("knockoff copies", own[0], numbers.stop)
            chain, chains = originals(chain, own)
            runs: Runs = "often" if score else "throughout"  # Without a score, the summary may hold the sweep.
            return chain, batches.map(_one_copy, copy_key, own, (chains,), problem, summarise, runs=runs)

        def one_round(chain: Chain, own: Any) -> tuple[Chain, Any]:
            chain, (gaps, summaries) = scan(one_batch, chain, own)
            values = (
                batches.map(score, score_key, own, (summaries,), problem[-1:], runs="often") if score else summaries
            )
            return chain, fetched((values, gaps, getattr(summaries, "products", None)))

        values, gaps, products = batches.collect(scan(one_round, chain, batches.numbers)[1])
    values, products = jax.tree.map(lambda x: x.reshape(len(x), *traits, *x.shape[2:]), (values, products))
    tested, tested_count = fetched((data.groups.tested, data.groups.tested_count))
    return Copies(values.__array_namespace__().where(tested < tested_count, values, 0), gaps, products)


def status_of(fitted: Fit, sampler: Sampler, statistics: Any) -> Int[Array, ""]:
    """Return the first thing that went wrong, or else the fit's own status."""
    xp, (fit_status, s) = statistics.__array_namespace__(), fetched((fitted.status, sampler.s))
    status = xp.where(xp.isfinite(statistics).all(), fit_status, Status.NOT_FINITE.value)
    status = xp.where(xp.isfinite(s).all(), status, Status.NO_S_MATRIX.value)
    return xp.where(fit_status == Status.BROKE_DOWN.value, fit_status, status)


@one_blas_thread
def knockoff_statistics(
    key: PRNGKeyArray,
    data: Data,
    fitted: Fit,
    copies: int = 31,
    statistic: str | StatisticFunction = "mlr",
    *,
    smatrix: str = "mvr",
    return_status: bool = False,
) -> Any:
    """Find S, draw the copies and return their statistics, as (copies, tested groups). Padding gets 0.

    It is pure. Where the host would raise, every statistic is NaN. `return_status` adds the `Status`.
    """
    check_vote(copies, 0.5)
    sampler = make_sampler(data, fitted, smatrix)
    values = run_copies(key, data, fitted, sampler, in_stages(statistic, data), range(int(copies))).statistics
    status, xp = status_of(fitted, sampler, values), values.__array_namespace__()
    values = xp.where(status < Status.BROKE_DOWN.value, values, xp.nan)
    return (values, status) if return_status else values
