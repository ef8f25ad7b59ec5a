"""A result's statistics with one safeguard turned off, from the same fit and the same random numbers."""

from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

import jax.numpy as jnp

import ko_jax as ko
from ko_jax import engine
from ko_jax.analysis.filtering import run_filter
from ko_jax.engine.knockoffs.statistics.table import STATISTICS

SAFEGUARDS = ("bends", "products", "gaps", "noise")


def _noiseless(*arguments):
    sampler = engine.make_sampler(*arguments)
    return sampler._replace(error_sd=0 * sampler.error_sd)


def without_safeguards(result: ko.Selection, *names: str) -> ko.Selection:
    analysis, mlr = result.live.analysis, STATISTICS["mlr"]

    def prepare(key, context):
        plan = mlr.prepare(key, context)
        screens = jnp.where(jnp.array(["products" in names, "gaps" in names]), jnp.inf, plan.screens)
        return plan._replace(screens=screens, share=plan.share * ~(plan.is_bend & ("bends" in names)))

    method = replace(analysis.method, statistic=mlr._replace(prepare=prepare))
    with mock.patch("ko_jax.engine.pipeline.make_sampler", _noiseless) if "noise" in names else nullcontext():
        filtered = run_filter(method, analysis.estimation.encoded, analysis.estimation.fit)
    analysis = replace(analysis, method=method, together=filtered)
    return replace(result, statistics=analysis.statistics, live=replace(result.live, analysis=analysis))
