"""The whole method as pure functions: one iteration, any optimizer, a status, and stacks of padded data sets."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ko_jax as ko
from ko_jax import engine
from ko_jax.engine.fitting.convergence import effective_size, split_rhat
from ko_jax.engine.fitting.optimizers import hessian_diagonal
from ko_jax.engine.fitting.shrinkage import choose_shrinkage
from ko_jax.engine.model.copula import density_gradient, isolate, precision
from ko_jax.engine.runtime import buckets
from ko_jax.engine.runtime.devices import map_keys
from ko_jax.engine.sampling.draws import standard_key

KEY = jax.random.key(0)


def encoded(seed, students=250, p=7, **options):
    """The first two of p predictors have an effect."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(np.zeros(p), 0.4 + 0.6 * np.eye(p), students)
    y = x[:, 0] - x[:, 1] + 0.7 * rng.standard_normal(students)
    return engine.encode(np.where(rng.random(x.shape) < 0.2, np.nan, x), y, pad=True, **options)


def correlations(fitted, p):
    factor = np.asarray(fitted.parameters.copula.cholesky)
    return (factor @ factor.T)[np.triu_indices(p, 1)]


def test_fit_copies_and_vote_run_over_a_stack_in_one_compiled_call():
    def study(key, data, start):
        fit_key, copy_key = jax.random.split(key)
        fitted = engine.run(fit_key, data, start, steps=80)
        w, status = engine.knockoff_statistics(copy_key, data, fitted, copies=8, return_status=True)
        return engine.vote(w, pfer=1), status, fitted.parameters.regression.coefficients

    sets = [encoded(0), encoded(1, 230, 6, groups=[0, 1, 2, 2, 3, None]), encoded(2, 256, 8), encoded(3)]
    arguments = [(key, *each[:2]) for key, each in zip(jax.random.split(KEY, 4), sets, strict=True)]
    key, data, start = arguments[3]
    arguments[3] = key, data._replace(outcome=data.outcome * np.nan), start
    frequency, status, coefficients = jax.jit(jax.vmap(study))(*jax.tree.map(lambda *x: jnp.stack(x), *arguments))
    assert (frequency[:3, :2] == 1).all() and frequency[:3, 2:].sum() < 6 and not frequency[1, 4:].any()
    assert (status[:3] <= engine.Status.NOT_CONVERGED).all()
    assert status[3] == engine.Status.BROKE_DOWN and np.isnan(frequency[3]).all()

    plain = study(*arguments[0])
    np.testing.assert_allclose(coefficients[0], plain[2], atol=0.02)
    np.testing.assert_allclose(frequency[0], plain[0], atol=0.25)
    with pytest.raises(ko.FitError, match="broke down"):
        engine.fit(*arguments[3])


def test_fit_is_run_stopped_once_settled_and_both_are_the_one_step():
    data, start, _ = encoded(0)
    fitted = engine.fit(KEY, data, start)
    steps = len(fitted.history.traces)
    assert fitted.status == engine.Status.OK and (fitted.history.rhat < 1.2).all()
    jax.tree.map(np.testing.assert_array_equal, engine.run(KEY, data, start, steps), fitted)

    algorithm, key = engine.stochastic_em(), jax.random.split(KEY)[0]
    state = algorithm.init(data, start)
    for expected in fitted.history.traces[:12]:
        state, info = algorithm.step(key, state, data)
        np.testing.assert_array_equal(info.traces, expected)
    assert info.acceptance.trait == 1 and 0.5 < info.acceptance.predictors < 0.99


def test_a_fit_that_still_moves_says_so():
    data, start, _ = encoded(0)
    fitted = engine.run(KEY, data, start, 80, optax.sgd(0.003))
    assert fitted.status == engine.Status.NOT_CONVERGED and not fitted.history.converged
    assert fitted.history.rhat.max() > 2


def test_a_fit_that_diverges_is_an_error(survey):
    evidence = survey.data.outcome
    runaway = evidence._replace(table=np.outer(np.sign(evidence.pull), np.linspace(-60, 60, 81)).astype("float32"))
    with pytest.raises(ko.FitError, match="diverged"):
        engine.fit(KEY, survey.data._replace(outcome=runaway), survey.result.encoded.start)


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), engine.diagonal_newton()], ids=["adam", "Algorithm 4"])
def test_other_optimizers_reach_the_natural_gradients_copula(optimizer):
    data, start, _ = encoded(0)
    natural, other = engine.run(KEY, data, start, 400), engine.run(KEY, data, start, 600, optimizer)
    sampling_error = (1 - 0.4**2) / np.sqrt(250 * 0.8**2)
    assert correlations(natural, 7).mean() > 0.3
    np.testing.assert_allclose(correlations(other, 7), correlations(natural, 7), atol=sampling_error / 2)


def mean_log_density(cholesky, covariance):
    return -jnp.log(jnp.diag(cholesky)).sum() - jnp.vdot(precision(cholesky), covariance) / 2


def test_algorithm_4s_gradient_and_preconditioner_are_those_of_automatic_differentiation():
    rng = np.random.default_rng(0)
    cholesky, covariance = np.linalg.cholesky(np.corrcoef(rng.normal(size=(4, 9)))), np.cov(rng.normal(size=(4, 9)))
    hessian = jax.jit(jax.hessian(lambda factor: -mean_log_density(factor, covariance)))(cholesky)
    expected = np.tril(np.einsum("abab->ab", hessian))
    np.testing.assert_allclose(np.tril(jax.jit(hessian_diagonal)(cholesky, covariance)), expected, rtol=1e-3)
    gradient = np.tril(jax.jit(jax.grad(mean_log_density))(cholesky, covariance))
    np.testing.assert_allclose(jax.jit(density_gradient)(cholesky, covariance), gradient, atol=1e-4)


def test_padding_changes_no_shrinkage():
    rng = np.random.default_rng(0)
    covariance = np.corrcoef(rng.normal(size=(13, 300)) + rng.normal(size=(2, 300))[np.arange(13) % 2])
    matrices, present = (covariance, 0.1 * np.eye(13) + 0.9 * covariance, np.full((13, 13), 0.6)), np.arange(16) >= 3
    choose = jax.jit(choose_shrinkage)
    plain = choose(*matrices, present[3:], 300.0, 10)
    padded = [isolate(np.pad(each, (3, 0)), present) for each in matrices]
    padded = choose(*padded[:2], np.maximum(padded[2], 1e-3), present, 300.0, 10)
    assert np.abs(plain.target - covariance).max() > 0.05
    np.testing.assert_allclose(padded.target[3:, 3:], plain.target, atol=1e-4)
    assert float(padded.pseudo_rows) == pytest.approx(float(plain.pseudo_rows), rel=1e-3)


@pytest.mark.parametrize("has_index", [False, True])
def test_in_a_wide_sample_noise_is_shrunk_in_every_direction_and_an_index_is_not(has_index):
    """With three rows a column, chance alone leaves some direction a fifth of its variance."""
    table = np.random.default_rng(0).standard_normal((100, 300))
    table[0] = table[1:13].sum(axis=0) / np.sqrt(12) if has_index else table[0]
    covariance = np.corrcoef(table)
    chosen = jax.jit(choose_shrinkage)(covariance, covariance, np.full((100, 100), 0.5), np.ones(100, bool), 300.0, 10)
    least = np.linalg.eigvalsh(chosen.target)[:2]
    assert (least[0] < 0.001) == has_index and least[1] > 0.3 > np.linalg.eigvalsh(covariance)[1]


def test_padding_changes_no_answer_beyond_monte_carlo_error(survey):
    padded = engine.select(KEY, *survey.arrays, **survey.options, pad=True)
    assert padded.encoded.data.cells.seen.shape == (10, 1024) and survey.data.cells.seen.shape == (6, 1000)
    ours, theirs = (engine.estimate(KEY, each.encoded, each.fit).straight for each in (padded, survey.result))
    errors = np.sqrt(np.diag(theirs.covariance))
    np.testing.assert_allclose(ours.estimate / errors, theirs.estimate / errors, atol=0.4)
    np.testing.assert_allclose(np.sqrt(np.diag(ours.covariance)), errors, rtol=0.08)
    np.testing.assert_allclose(padded.frequency, survey.result.frequency, atol=0.3)
    np.testing.assert_allclose(*(each.statistics.mean(0)[survey.effects] for each in (padded, survey.result)), rtol=0.2)


def test_coarse_padding_gives_unlike_samples_one_shape():
    table = np.random.default_rng(0).standard_normal((760, 3))
    rows = [[len(engine.encode(table[:n], pad=pad).data.weights) for n in (520, 760)] for pad in (True, "coarse")]
    assert rows == [[640, 768], [768, 768]]


def test_buckets_waste_little_and_are_few():
    students = np.arange(1000, 20_000)
    sizes = np.array([buckets.STUDENTS.size(int(count)) for count in students])
    assert (sizes / students).min() >= 1 and (sizes / students).max() < 1.125 and len(set(sizes)) < 40


def test_rhat_and_effective_size_agree_with_blackjax():
    trace = np.random.default_rng(0).standard_normal(4000)
    for k in range(1, trace.size):
        trace[k] += 0.8 * trace[k - 1]
    drifting = trace[:100] + np.arange(100) / 20
    theirs = float(jax.jit(blackjax.diagnostics.potential_scale_reduction)(drifting.reshape(2, 50)))
    assert split_rhat(drifting[:, None])[0] == pytest.approx(theirs, rel=1e-4) and theirs > 1.2
    assert effective_size(trace) == pytest.approx(
        float(jax.jit(blackjax.diagnostics.effective_sample_size)(trace[None])), rel=0.05
    )


@pytest.mark.optimised
def test_a_wide_fit_settles_though_shrinking_steps_raise_its_log_determinant():
    rng = np.random.default_rng(2)
    table = rng.standard_normal((3000, 192)) + 0.8 * rng.standard_normal((3000, 5))[:, np.arange(192) % 5]
    table[:, 1::2] = table[:, 1::2] > 0
    data, start, _ = engine.encode(table, rng.standard_normal(3000))
    history = engine.run(jax.random.key(2), data, start, 160).history
    assert split_rhat(history.traces[80:])[2] > 1.2
    assert history.rhat[2] < 1.2


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda x: engine.fit(KEY, x, x), "`run`"),
        (lambda x: engine.select(KEY, x, x), "engine.knockoff_statistics"),
        (lambda x: engine.encode(x), "pad=True"),
        (lambda x: engine.aggregate(x, engine.error_level()), "`vote`"),
        (engine.s_matrix, "make_sampler"),
        (lambda x: ko.select(x, outcome="y"), "engine.run"),
        (lambda x: ko.fit(x, outcome="y"), "engine.run"),
    ],
)
@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap])
def test_a_host_function_under_a_transformation_names_the_pure_one(call, cure, transformation):
    with pytest.raises(ko.InputError, match=f"runs on the host.*{cure}"):
        transformation(call)(np.eye(2))


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg", "threefry4x32"])
def test_runs_get_their_keys_whatever_the_default_generator_is(kind):
    with jax.default_prng_impl(kind):
        key = standard_key(jax.random.PRNGKey(0))
        drawn = map_keys(jax.random.uniform, key, 3, (), 1, lambda *_: None)
    np.testing.assert_allclose(drawn, [jax.random.uniform(jax.random.fold_in(key, k)) for k in range(3)])
