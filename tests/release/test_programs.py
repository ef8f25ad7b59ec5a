"""Programs written from the release's manual. They use every attribute that it documents."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ko_jax as ko
from ko_jax import engine

STUDENTS, TYPES = 256, ["continuous"] * 5 + ["binary"]
KEY = jax.random.key(0)
FITTED = {
    "coefficients": ["predictor", "estimate", "standardized", "se", "standardized_se", "lower", "upper"],
    "predictors": ["type", "tested_as", "missing", "label", "direction"],
    "items": ["trait", "slope", "intercept1", "misfit"],
    "convergence": ["rhat", "ess"],
    "traces": ["residual variance", "explained variance", "copula log-determinant", "mean correlation"],
}
SELECTED = {
    "table": ["type", "frequency", "selected", "direction", "borderline", "statistic", "s", "label"],
    "quality": ["s", "exchangeability", "too_close"],
    "statistics": ["x1", "x6"],
}


def draw(seed):
    """x1 raises the trait and x2 lowers it."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(STUDENTS, 6))
    x[:, 5] = x[:, 5] > 0
    trait = x[:, 0] - x[:, 1] + 0.5 * rng.normal(size=STUDENTS)
    answers = (trait[:, None] + rng.logistic(size=(STUDENTS, 10)) > 0) * 1.0
    return np.where(rng.random(x.shape) < 0.1, np.nan, x), trait, answers


def frame(seed):
    x, _, answers = draw(seed)
    return pd.DataFrame(np.c_[x, answers], columns=[f"x{n}" for n in range(1, 7)] + [f"q{n}" for n in range(10)])


def has_columns(result, tables):
    return all(set(columns) <= set(getattr(result, name)) for name, columns in tables.items())


@pytest.fixture(scope="module")
def result():
    return ko.select(frame(0), items="q*", progress=False)


def test_a_selection(result, tmp_path):
    assert isinstance(result, ko.Selection) and {"x1", "x2"} <= set(result.selected)
    assert has_columns(result, FITTED | SELECTED) and isinstance(result.notes, list)
    assert result.bound == 1 and result.at(pfer=2).bound == 2 and result.at(fdr=0.5).bound == 0.5
    assert result.at(kfwer=(5, 0.2), vote=0.5).bound <= 0.2
    scaled = result.on_scale(100, per="unit", origin=500)
    assert scaled.intercept == pytest.approx(500 + 100 * result.intercept)
    assert scaled.residual_variance == pytest.approx(1e4 * result.residual_variance)
    assert all(result.plot(kind).axes for kind in ("frequencies", "coefficients", "missing", "convergence", "quality"))
    for table in ("selection", "coefficients", "quality", "predictors", "items", "convergence", "settings"):
        assert len(pd.read_csv(result.export(tmp_path / "table.csv", table=table)))
    assert "longtable" in result.export(tmp_path / "effects.tex", "coefficients").read_text(encoding="utf-8")
    assert ko.load(result.save(tmp_path / "result.kojax")).selected == result.selected


def test_a_refit_a_model_and_a_check(result):
    model = result.refit(bootstrap=0)
    assert isinstance(model, ko.Model) and has_columns(model, FITTED)
    assert model.plausible_values(count=2, seed=1).shape == (STUDENTS, 2)
    assert [each.notna().all(axis=None) for each in model.imputations(count=2, seed=1)] == [True, True]
    check = result.check(replications=2, effects=(0.5,), seed=1)
    assert {"one copy", "vote"} <= set(check.false_selections.index) and check.power["found"].max() > 0


def test_a_study(tmp_path):
    data = pd.concat([frame(0).assign(CNT="A"), frame(1).assign(CNT="B")], ignore_index=True)
    study = ko.select(data, items="q*", by="CNT", out=tmp_path)
    assert list(study.results) == ["A", "B"] and not study.failures and isinstance(study.notes, list)
    assert (study.frequencies.loc["x1"] == 1).all() and study.at(pfer=2).table.loc["B", "x2"]["selected"]
    assert study.on_scale(100).coefficients.loc["A", "x1"]["estimate"] > 30
    for table in ("selection", "frequencies", "overview", "coefficients"):
        assert len(pd.read_csv(study.export(tmp_path / "table.csv", table)))
    assert ko.load(tmp_path / "CNT-A.kojax").selected == study.results["A"].selected


def test_reading_and_simulating():
    sim = ko.simulate(students=50, seed=1, latent_predictors=True)
    assert len(sim.data) == 50 and set(sim.truth) == set(sim.effects.index[sim.effects != 0])
    assert set(sim.scales["x001"]) <= set(sim.item_params.index)
    table = ko.inspect(frame(0), items="q*")
    assert {"role", "type", "gaps", "distinct", "label", "doubts"} <= set(table) and "notes" in table.attrs
    assert {"notes", "labels", "value_labels", "measures"} <= set(ko.read(frame(0), columns="x*").attrs)
    assert ko.score(pd.DataFrame({"q": ["A", "B"]}), "q", {"q": "B"})["q"].tolist() == [0, 1]
    assert issubclass(ko.InputError, ValueError) and issubclass(ko.FitError, RuntimeError)


def covariance_gain(key, pair, data):
    """The manual's statistic, which here also reads everything else that the manual allows."""
    assert data.schools is None and pair.seen.shape == pair.original.shape
    original, knockoff = (jnp.abs((data.weights * data.outcome) @ twin) for twin in (pair.original, pair.knockoff))
    return jax.ops.segment_sum(original - knockoff, data.groups.of_term, len(data.groups.tested))


def test_the_engine_with_a_statistic_of_ones_own():
    x, trait, _ = draw(0)
    result = engine.select(KEY, x, trait, types=TYPES, statistic=covariance_gain)
    assert result.selected[:2].all() and result.frequency.shape == (6,) and result.statistics.shape == (31, 6)
    assert result.bound == 1 and result.fit.history.converged

    data, start, layout = engine.encode(x, trait, types=TYPES)
    assert layout.tested == tuple(layout.column_predictor) == tuple(layout.term_predictor) == tuple(range(6))
    fitted = engine.fit(KEY, data, start, joint=False, tails=False)
    assert fitted.history.converged
    chain = engine.sweep(KEY, engine.init_chain(data, start), data, fitted.parameters)
    for model in (start, fitted):
        sampler = engine.make_sampler(data, model, method="mvr")
    pair = engine.pair_up(data, engine.draw_knockoff(KEY, chain, data, fitted.parameters, sampler))
    engine.check_flip_sign(KEY, covariance_gain, pair, data)
    assert np.asarray(covariance_gain(KEY, engine.Pair(pair.knockoff, pair.original, pair.seen), data))[0] < 0

    (w,) = engine.knockoff_statistics(KEY, data, fitted, copies=1, statistic="lasso")
    votes = engine.aggregate(w[None], engine.error_level(pfer=1), vote=0.5)
    assert votes.selected[:2].all() and votes.bound == 1
    np.testing.assert_array_equal(votes.frequency, w > engine.pfer_threshold(w, 1))

    free = engine.unconstrain(fitted.parameters)
    assert isinstance(free, engine.Unconstrained) and engine.constrain(free, data) is not None
    assert np.isfinite(data.weights @ engine.surrogate_log_likelihood(free, fitted.chain, data))
    s = engine.s_matrix(np.eye(2), groups=None, method="equi")
    assert s.dtype == np.float64 and np.allclose(s, np.eye(2), atol=0.01)


def test_items_and_schools_as_a_statistic_reads_them():
    x, _, answers = draw(0)
    items = engine.make_items(np.ones(10), np.zeros(10), guessing=np.zeros(10), residual_sd=None)
    data, _, _ = engine.encode(x, engine.Indicators(answers, items), cluster=np.arange(STUDENTS) // 8)
    assert np.corrcoef(data.outcome.pull / (1 + data.outcome.information), answers.sum(axis=1))[0, 1] > 0.95
    assert data.schools.of_student[8] == 1
    assert engine.item_log_likelihood(0.0, 1.0, items._replace(slope=2 * items.slope), answers).shape == (STUDENTS,)
