"""Schools, weights, nominals, controls and groups, with an observed outcome and no gaps: there statsmodels is exact."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense_sandwich import cr2

import ko_jax as ko
from ko_jax.engine.encoding.plausible_values import undo_shrinkage
from ko_jax.report import methods

ARGUMENTS = {
    "outcome": "score",
    "predictors": ["a", "b", "c", "d", "books", "language"],
    "adjust": "age",
    "groups": {"pair": ["c", "d"]},
    "cluster": "school",
    "weights": "weight",
    "copies": 8,
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(30), [1, 1, 2, *range(10, 37)])
    rows = len(school)
    frame = pd.DataFrame(
        rng.standard_normal((rows, 5)) + rng.standard_normal((30, 5))[school], columns=[*"abcd", "age"]
    )
    frame["d"] = frame["c"] + 0.2 * rng.standard_normal(rows)
    frame["books"] = rng.integers(1, 4, rows)
    frame["language"] = rng.choice(["fr", "en", "de"], rows, p=[0.5, 0.2, 0.3])
    effect = 20 * frame["a"] + 15 * frame["c"] + 10 * frame["age"] + 40 * (frame["language"] == "en")
    frame["score"] = 500 + effect + 30 * rng.standard_normal(30)[school] + 40 * rng.standard_normal(rows)
    return frame.assign(school=school, weight=rng.uniform(1, 4, rows))


@pytest.fixture(scope="module")
def result(data):
    return ko.select(data, **ARGUMENTS)


def within_schools(data, outcome="score", weight="weight"):
    dummies = {f"books>={k}": data["books"] >= k for k in (2, 3)}
    dummies |= {f"language={name}": data["language"] == name for name in ("de", "en")}
    columns = data[[*"abcd", "age", outcome]].assign(**dummies).astype(float)
    totals = columns.mul(data[weight], axis=0).groupby(data["school"]).transform("sum")
    centred = columns - totals.div(data[weight].groupby(data["school"]).transform("sum"), axis=0)
    return sm.WLS(centred[outcome], centred.drop(columns=outcome), data[weight]).fit()


def doubted(result):
    return {note.check for note in result.record.notes if note.is_doubt}


def cr2_errors(fit, units):
    return pd.Series(np.sqrt(np.diag(cr2(fit.model.wexog, fit.wresid.to_numpy(), units.to_numpy()))), fit.params.index)


def test_coefficients_agree_with_statsmodels_and_errors_with_the_dense_formula(data, result):
    exact, terms = within_schools(data), result.coefficients
    assert set(terms.index) == set(exact.params.index)
    np.testing.assert_allclose(terms["estimate"], exact.params[terms.index], rtol=1e-3, atol=1e-2)
    np.testing.assert_allclose(terms["se"], cr2_errors(exact, data["school"])[terms.index], rtol=2e-3)


def test_unadjusted_effects_and_the_description_are_weighted_and_across_schools(data, result):
    effects, described = result.on_scale(2).effects, result.describe()
    for name in ("a", "books"):
        own = sm.stats.DescrStatsW(data[name], data["weight"])
        slope = sm.WLS(data["score"], sm.add_constant(data[name]), data["weight"]).fit().params[name]
        assert effects["unadjusted"][name] == pytest.approx(2 * slope * own.std, rel=1e-4)
    totals = data.assign(score=data["score"] * data["weight"]).groupby("language")[["score", "weight"]].sum()
    means = totals["score"] / totals["weight"]
    assert effects["unadjusted"]["language"] == pytest.approx(2 * (means["en"] - means["fr"]))
    age, levels = sm.stats.DescrStatsW(data["age"], data["weight"]), described.loc["language"].set_index("level")
    assert described.loc["age", ["n", "gaps", "mean", "sd"]].tolist() == pytest.approx(
        [len(data), 0, age.mean, age.std]
    )
    np.testing.assert_allclose(levels["share"][totals.index], totals["weight"] / data["weight"].sum())
    assert levels["n"].to_dict() == {"": len(data), **data["language"].value_counts()}


def test_a_study_of_patients_speaks_of_neither_students_nor_schools(data, tmp_path):
    result = ko.select(
        data.rename(columns={"school": "site"}), **ARGUMENTS | {"cluster": "site", "units": ("patient", "clinic")}
    )
    result = ko.load(result.save(tmp_path / "a.kojax"))
    said = " ".join([str(result), *result.notes, *methods.paragraphs(result)])
    said += " ".join(table.title + table.caption for table in result.document().tables.values())
    assert f"{len(data)} patients in 30 clinics" in said and not re.search("(?i)student|school", said)


def test_groups_are_shown_and_compared_by_their_labels(data, result, tmp_path, monkeypatch):
    monkeypatch.setattr("ko_jax.analysis.groups.study._select_part", lambda *_, **__: replace(result, live=None))
    both = pd.concat([data.assign(sex=1), data.assign(sex=2)], ignore_index=True)
    both.attrs["value_labels"] = {"sex": {1: "Female", 2: "Male"}}
    study = ko.load(ko.select(both, **ARGUMENTS, by="sex").save(tmp_path / "a.kojax"))
    assert list(study.results) == [1, 2] and "sex=Female: Selected" in str(study) and "sex=1" not in str(study)
    assert "sex=Male less those for sex=Female" in study.compare("Male", 1).attrs["headline"]
    assert "\nFemale & " in study.export(tmp_path / "a.tex", "effects").read_text("utf-8")


def test_the_residual_variance_is_that_of_least_squares_within_schools(data):
    even = data.assign(weight=1.0)
    exact = within_schools(even)
    assert ko.select(even, **ARGUMENTS).residual_variance == pytest.approx(exact.ssr / (exact.df_resid - 30), rel=2e-3)


def test_an_outcome_that_the_predictors_give_exactly_is_doubted(data, result):
    exact = ko.select(data.assign(score=data["a"] + data["b"] + data["c"]), **ARGUMENTS)
    assert [any("poorly determined" in note for note in each.notes) for each in (result, exact)] == [False, True]


def test_classes_are_compared_within_and_errors_clustered_by_their_schools(data):
    data = data.assign(room=np.arange(len(data)) % 2 * (data["school"] == 29))
    terms = ko.select(data, **ARGUMENTS | {"cluster": ["school", "room"]}).coefficients
    exact = within_schools(data.assign(school=2 * data["school"] + data["room"]))
    np.testing.assert_allclose(terms["estimate"], exact.params[terms.index], rtol=1e-3, atol=1e-2)
    np.testing.assert_allclose(terms["se"], cr2_errors(exact, data["school"])[terms.index], rtol=2e-3)


def test_an_effect_that_one_school_carries_has_the_models_error(data):
    last = data.index[data["school"] == 29]
    data = data.assign(b=1.0 * data.index.isin(last[:18]), weight=1.0)
    assert ko.select(data, **ARGUMENTS).coefficients["se"]["b"] == pytest.approx(40 * np.sqrt(2 / 18), rel=0.15)


@pytest.mark.parametrize("column", ["a", "score"])
def test_one_wild_cell_changes_no_finding_and_is_named(data, result, column):
    wild = ko.select(data.assign(**{column: data[column].mask(data.index == 100, 1e6)}), **ARGUMENTS)
    assert {"a", "pair", "language"} <= set(wild.selected)
    assert wild.coefficients["estimate"]["a"] == pytest.approx(result.coefficients["estimate"]["a"], rel=0.1)
    assert any(note.startswith("Warning: Wild values") and column in note for note in wild.notes)


def test_false_selections_stay_at_the_level_with_schools_and_exceed_it_without(data):
    def false_selections(seed, cluster):
        rng, school = np.random.default_rng(seed), data["school"].to_numpy()
        columns = 0.5 * rng.standard_normal((len(data), 6)) + rng.standard_normal((30, 6))[school]
        noise = data.assign(**dict(zip([*"abcd", "age", "score"], columns.T, strict=True)))
        arguments = ARGUMENTS | {
            "groups": None,
            "adjust": None,
            "cluster": cluster,
            "predictors": [*"abcd", "age", "language"],
        }
        return ko.select(noise, **arguments, seed=seed).table["frequency"].sum()

    # One sample's count has a standard deviation of 0.8, so the limit is three errors above the level.
    assert np.mean([false_selections(seed, "school") for seed in range(9)]) < 1 + 3 * 0.8 / np.sqrt(9)
    assert np.mean([false_selections(seed, []) for seed in range(2)]) > 2


def test_groups_and_nominals_are_tested_as_one_and_controls_not_at_all(result):
    assert sorted(result.table.index) == ["a", "b", "books", "language", "pair"]
    assert {"a", "pair", "language"} <= set(result.selected)
    assert result.quality["s"]["pair"] > 0.3


def test_level_names_and_the_scale_of_the_weights_change_nothing(data, result):
    renamed = data.assign(
        language=data["language"].map({"fr": "z", "en": "m", "de": "a"}), weight=1024 * data["weight"]
    )
    pd.testing.assert_frame_equal(ko.select(renamed, **ARGUMENTS).statistics, result.statistics)


def test_exact_collinearity_is_doubted_unless_a_family_holds_it(data):
    result = ko.select(data.assign(b=data["a"] + data["age"]), **ARGUMENTS)
    assert np.isfinite(result.coefficients.drop(columns="predictor")).all(axis=None)
    assert any("exact combinations" in note and "'b'" in note for note in result.notes)
    assert [set(members) for members in result.families.values()] == [{"a", "b"}] and not doubted(result)
    apart = result.update(families=False)
    assert set(apart.quality.index[apart.quality["too_close"]]) == {"a", "b"} and doubted(apart) == {"fit", "overlap"}
    assert {"pair", "language"} <= set(result.selected)


def test_a_level_that_fills_its_schools_is_noted_and_no_doubt(data):
    result = ko.select(data.assign(books=np.where(data["school"] > 25, 3, data["books"].clip(upper=2))), **ARGUMENTS)
    assert not doubted(result) and any("levels of 'books' never meet" in note for note in result.notes)


def test_fay_replicates_give_the_variance_of_refitting_with_each(data):
    """Each school is in two parts, so that its intercept moves."""
    factors = np.random.default_rng(1).choice([0.5, 1.5], (60, 12))[2 * data["school"] + (data["a"] > 0)]
    replicates = pd.DataFrame(factors * data[["weight"]].to_numpy()).add_prefix("rep")
    data = data.join(replicates)
    terms = ko.select(data, **ARGUMENTS, replicate_weights="rep*", replicate_method="fay").coefficients
    moves = [within_schools(data, weight=name).params - within_schools(data).params for name in replicates]
    np.testing.assert_allclose(terms["se"], np.sqrt(pd.DataFrame(moves).pow(2).mean() / 0.25)[terms.index], rtol=1e-3)


def test_strata_give_the_linearised_variance_and_are_saved(data, tmp_path):
    """The units hold two schools each, and students are still compared within schools."""
    data = data.assign(unit=data["school"] // 2 % 3, layer=data["school"] // 6)
    ko.fit(data, **{k: v for k, v in ARGUMENTS.items() if k != "copies"}, strata="layer", psu="unit").save(
        tmp_path / "a.kojax"
    )
    model, fitted = ko.load(tmp_path / "a.kojax"), within_schools(data)
    influence = fitted.model.wexog * fitted.wresid.to_numpy()[:, None] @ fitted.normalized_cov_params.to_numpy()
    totals = pd.DataFrame(influence, columns=fitted.params.index).groupby([data["layer"], data["unit"]]).sum()
    errors = np.sqrt(3 * totals.groupby("layer").var().sum())
    np.testing.assert_allclose(model.coefficients["se"], errors[model.coefficients.index], rtol=1e-3)
    assert model.record.settings["psu"] == "unit"
    assert model.record.facts.standard_errors == "linearisation, by unit within strata"
    assert model.record.terms["degrees"].max() <= 15 - 5


def test_plausible_values_are_pooled_by_rubins_rules(data):
    noise = 20 * np.random.default_rng(2).standard_normal((4, len(data)))
    data = data.assign(**{f"pv{k}": data["score"] + each for k, each in enumerate(noise)})
    result = ko.select(data, **ARGUMENTS | {"outcome": "pv*"})
    fits, terms = [within_schools(data, f"pv{k}") for k in range(4)], result.coefficients
    estimates = pd.DataFrame([fit.params for fit in fits])
    variance = pd.DataFrame([cr2_errors(fit, data["school"]) ** 2 for fit in fits]).mean() + 1.25 * estimates.var()
    np.testing.assert_allclose(terms["estimate"], estimates.mean()[terms.index], rtol=1e-3, atol=1e-2)
    np.testing.assert_allclose(terms["se"], np.sqrt(variance)[terms.index], rtol=3e-3)
    assert "a" in result.selected and doubted(result) == {"outcome"}
    of_pisa = ko.select(
        data.rename(columns={f"pv{k}": f"PV{k + 1}READ" for k in range(4)}), **ARGUMENTS | {"outcome": "PV*"}
    )
    assert not doubted(of_pisa) and "conditioning model" in " ".join(methods.paragraphs(of_pisa))


def test_undoing_the_shrinkage_of_plausible_values_recovers_the_score_behind_them():
    rng = np.random.default_rng(3)
    terms = rng.standard_normal((20_000, 2))
    mean, residual = terms @ [1.0, 0.0], np.sqrt(2) * rng.standard_normal(20_000)  # Half of it is the test's error.
    values = (mean + residual / 2)[:, None] + np.sqrt(0.5) * rng.standard_normal((20_000, 5))
    response = undo_shrinkage(values, terms, np.ones_like(terms, bool), np.ones(20_000), None)
    assert np.var(response - mean) == pytest.approx(2, rel=0.05)


def test_a_lone_predictor_can_be_selected(data):
    assert ko.select(data, outcome="score", predictors=["a"], copies=8).selected == ["a"]
