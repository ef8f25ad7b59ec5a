"""The sweep, the copies and the statistics under jit and vmap, with any key, in float64 and lowered for CUDA."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from ko_jax import engine
from ko_jax.engine.items import calibration
from ko_jax.engine.knockoffs.filter import twins_context
from ko_jax.engine.knockoffs.statistics.table import STATISTICS

KEY = jax.random.key(5)


def in_float64(*trees):
    return jax.tree.map(lambda leaf: np.array(leaf, float if leaf.dtype == np.float32 else leaf.dtype), trees)


def copy_statistics(key, data, parameters, sampler):
    keys = jax.random.split(key)
    chain = engine.init_chain(data, parameters)
    pair = engine.pair_up(data, engine.draw_knockoff(keys[0], chain, data, parameters, sampler))
    return [STATISTICS[name](keys[1], pair, twins_context(data, parameters, sampler)) for name in ("mlr", "lasso")]


def test_the_whole_path_runs_in_float64_under_jit_and_vmap(survey):
    with jax.enable_x64(True):
        wide = in_float64(survey.data, survey.parameters, survey.sampler)
        batched = jax.jit(jax.vmap(copy_statistics, (0, None, None, None)))
        statistics = np.array(batched(jax.random.split(jax.random.PRNGKey(0), 2), *wide))
    assert statistics.dtype == np.float64 and (statistics[:, 0] != statistics[:, 1]).any()
    assert (np.sort(np.argsort(statistics)[..., -3:]) == survey.effects).all()
    np.testing.assert_allclose(
        statistics[0].mean(0)[survey.effects], survey.result.statistics.mean(0)[survey.effects], 0.5
    )


def test_vmapped_sweeps_equal_single_ones_and_any_key_or_precision_serves(trio):
    chain = engine.init_chain(trio.data, trio.parameters)

    def sweep(key):
        return engine.sweep(key, chain, trio.data, trio.parameters).within

    batched = np.asarray(jax.jit(jax.vmap(sweep))(jax.random.split(jax.random.PRNGKey(5))))
    for within, key in zip(batched, jax.random.split(KEY), strict=True):
        assert np.mean(np.abs(within - sweep(key)) < 1e-4) > 0.999
    with jax.enable_x64(True):
        arguments = in_float64(chain, trio.data, trio.parameters)
        wide = np.asarray(engine.sweep(jax.random.key(5, impl="threefry4x32"), *arguments).within)
    assert wide.dtype == np.float64
    np.testing.assert_allclose(np.cov(wide), np.cov(batched[0]), atol=0.05)


@pytest.mark.parametrize("stage", ["calibration", "pipeline", "likelihood", "items", "surrogate"])
def test_stages_lower_for_cuda_with_full_precision_products(survey, stage):
    data, parameters, chain = survey.data, survey.parameters, survey.chain
    one, scales, items = np.ones(1, np.float32), data.scales, survey.arrays[1]

    def pipeline(key, data, start, statistic="mlr"):
        return engine.vote(engine.knockoff_statistics(key, data, engine.run(key, data, start), statistic=statistic))

    function, *arguments = {
        "calibration": (
            partial(calibration._em_chunk, estimating=True),
            *((scales.items, one, one), scales.responses, data.weights, one > 0),
        ),
        "pipeline": (jax.vmap(pipeline), *jax.tree.map(lambda x: x[None], (KEY, data, parameters))),
        "likelihood": (partial(pipeline, statistic="likelihood"), KEY, data, parameters),
        "items": (jax.grad(lambda *given: engine.item_log_likelihood(*given).sum()), 0.0, 1.0, *items[1::-1]),
        "surrogate": (
            jax.grad(lambda *given: engine.surrogate_log_likelihood(*given).sum()),
            *(engine.unconstrain(parameters), chain, data),
        ),
    }[stage]
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "lapack" not in module and "callback" not in module
