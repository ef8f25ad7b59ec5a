"""`ko.select` with an outcome that items measure. All data sets have one shape, so the code is compiled once."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import ko_jax as ko
from ko_jax import engine
from ko_jax.analysis.listing import grounds, voting_rule
from ko_jax.analysis.tables import shapes
from ko_jax.engine import make_sampler
from ko_jax.engine.inference import wald

pytestmark = pytest.mark.optimised

STUDENTS, P, ITEMS = 500, 16, 16
EFFECTS = pd.Series({"x0": 0.7, "x1": -0.7, "x2": 0.9, "x3": 0.5})
TABLE = pd.DataFrame({"slope": 1.2, "intercept": np.linspace(-2, 2, ITEMS)}, [f"q{j}" for j in range(ITEMS)])


def assessment(seed, effects=EFFECTS):
    """x2 is binary and x3 ordinal. x4 to x15 are nulls, each correlated 0.7 with one of x0 to x3."""
    rng = np.random.default_rng(seed)
    latent = rng.standard_normal((STUDENTS, P))
    latent[:, 4:] = 0.7 * np.tile(latent[:, :4], 3) + np.sqrt(0.51) * latent[:, 4:]
    frame = pd.DataFrame(latent).add_prefix("x")
    frame["x2"], frame["x3"] = (frame["x2"] > 0) * 1.0, np.digitize(frame["x3"], [-0.7, 0, 0.7]) * 1.0
    trait = (frame[effects.index] - frame[effects.index].mean()) @ effects + 0.7 * rng.standard_normal(STUDENTS)
    logits = np.outer(trait, TABLE["slope"]) + TABLE["intercept"].to_numpy()
    answers = pd.DataFrame((logits + rng.logistic(size=logits.shape) > 0) * 1.0, columns=TABLE.index)
    return answers.mask(rng.random(answers.shape) < 0.2).join(frame.mask(rng.random(frame.shape) < 0.25))


def select(data, **options):
    return ko.select(data, **{"items": "q*", "item_params": TABLE, "copies": 8} | options)


@pytest.fixture(scope="module")
def result():
    return select(assessment(0))


def test_true_effects_are_found_with_their_directions_and_sizes(result):
    assert result.table.loc[EFFECTS.index, "selected"].all() and len(result.selected) <= 6
    assert list(result.table.loc[EFFECTS.index, "direction"]) == ["+", "-", "+", "+"]
    terms = result.coefficients
    assert list(terms.index[2:6]) == ["x2", "x3>=1", "x3>=2", "x3>=3"]
    errors = (terms["estimate"] - EFFECTS.reindex(terms["predictor"]).fillna(0).to_numpy()) / terms["se"]
    assert errors.abs().max() < 3.5 and 0.5 < errors.std() < 1.5
    assert result.residual_variance == pytest.approx(0.49, abs=0.2)
    assert not any(
        table.isna().any(axis=None) for table in (result.table, terms, result.statistics, result.convergence)
    )


def test_one_seed_gives_one_answer(result):
    pd.testing.assert_frame_equal(select(assessment(0)).statistics, result.statistics, check_exact=True)
    assert not select(assessment(0), seed=1).statistics.equals(result.statistics)


def test_the_answer_does_not_depend_on_units(result):
    data = assessment(0)
    other = select(data.assign(x0=1e6 * data["x0"] + 3e7, x5=data["x5"] / 1e4, x3=data["x3"] + 1))
    assert other.selected == result.selected
    pd.testing.assert_frame_equal(other.statistics, result.statistics, rtol=1e-2, atol=1e-2)
    assert 1e6 * other.coefficients["estimate"]["x0"] == pytest.approx(result.coefficients["estimate"]["x0"], rel=1e-3)


def test_the_trait_is_on_the_scale_of_the_given_parameters(result):
    """θ' = 500 + 100 θ."""
    table = TABLE.assign(slope=TABLE["slope"] / 100, intercept=TABLE["intercept"] - 5 * TABLE["slope"])
    other = select(assessment(0), item_params=table)
    gaps = (other.coefficients["estimate"] / 100 - result.coefficients["estimate"]) / result.coefficients["se"]
    assert gaps.abs().max() < 1
    assert other.intercept == pytest.approx(500 + 100 * result.intercept, abs=10)
    np.testing.assert_allclose(other.items[["slope", "intercept1"]], table, rtol=1e-3)


def test_estimated_items_may_start_at_one_skip_a_score_or_run_backwards(result):
    data, coin = assessment(0), np.random.default_rng(1).integers(2, size=STUDENTS)
    other = select(data.assign(q0=data["q0"] + 1, q1=2 * data["q1"], q2=1 - data["q2"], q3=coin), item_params=None)
    assert set(EFFECTS.index) <= set(other.selected)
    assert list(other.items.index[other.items["slope"] < -0.5]) == ["q2"]
    said = [[note.subjects for note in other.remarks if words in note.text] for words in ("backwards", "nothing of")]
    assert said == [[("q2",)], [("q3",)]]
    assert not any("did not converge" in note for note in other.notes)
    assert other.record.facts.trait_sd == pytest.approx(1, abs=0.07)


def test_a_skipped_score_leaves_its_gap_under_its_own_step():
    data = assessment(0)
    steps = select(data.assign(q1=2 * data["q1"] + data["q1"] * data["q3"]), item_params=None).items.loc["q1"]
    assert steps[["intercept1", "intercept2", "intercept3"]].isna().tolist() == [True, False, False]


def test_items_that_measure_nothing_are_warned_of(result):
    noise = dict(zip(TABLE.index, np.random.default_rng(0).integers(2, size=(ITEMS, STUDENTS)), strict=True))
    assert not any("reliability" in note for note in result.notes)
    assert any("reliability" in note for note in select(assessment(0).assign(**noise), item_params=None).notes)


def test_a_finding_that_rests_on_a_few_items_is_set_aside_and_a_true_one_is_not():
    data, rng = assessment(0), np.random.default_rng(1)
    data["x4"] = rng.integers(2, size=STUDENTS) * 1.0
    for item in ("q10", "q11", "q12"):
        data[item] = data[item].mask((data["x4"] == 0) & data[item].notna() & (rng.random(STUDENTS) < 0.7), 0)
    biased = select(data)
    assert biased.table["item_bias"][lambda items: items != ""].to_dict() == {"x4": "q10, q11, q12"}
    assert biased.set_aside == {"x4": ["q10", "q11", "q12"]} and "x4" not in biased.selected
    assert set(EFFECTS.index) <= set(biased.selected)
    rule = voting_rule(biased.live.analysis.estimation)
    assert rule(biased.statistics, biased.level, 0.5).selected.tolist() == biased.votes.selected.tolist()


def test_a_family_that_rests_on_a_few_items_is_set_aside():
    data, rng = assessment(0), np.random.default_rng(1)
    status = rng.standard_normal(STUDENTS)
    data["x4"], data["x5"] = status, status + 0.1 * rng.standard_normal(STUDENTS)
    for item in ("q10", "q11", "q12"):
        data[item] = data[item].mask(data[item].notna() & (status + 0.5 * rng.standard_normal(STUDENTS) < -0.3), 0)
    biased = select(data)
    assert biased.set_aside == dict.fromkeys(biased.families, ["q10", "q11", "q12"]) != {}


@pytest.mark.parametrize(
    ("z", "left", "shape", "is_aside"),
    [(4, 2.5, "", True), (15, 4, "", True), (12, 6, "", False), (2.2, 1.9, "", False), (4, 0, "hump", False)],
)
def test_an_effect_fades_only_if_the_items_carry_it_and_it_has_no_bend_to_stand_on(result, z, left, shape, is_aside):
    estimation = result.live.analysis.estimation
    straight = estimation.estimates.straight
    exact = straight._replace(estimate=np.full_like(straight.estimate, z), covariance=np.eye(len(straight.estimate)))
    estimation = replace(estimation, estimates=estimation.estimates._replace(straight=exact))

    def one_biased_item(*arguments):
        return np.eye(P, ITEMS, dtype=int), left * arguments[-1].sum(axis=1)

    bends = mock.patch.object(shapes, "shapes", return_value={"x0": shape} if shape else {})
    with mock.patch("ko_jax.engine.item_bias", one_biased_item), bends:
        assert shapes.biased_items(estimation).get("x0") == (["q0"] if is_aside else None)


def test_a_group_with_a_biased_member_stays_only_if_the_others_carry_it(result):
    estimation = result.update(groups={"strong": ["x0", "x1"], "weak": ["x2", "x9"]}).live.analysis.estimation
    found = grounds(estimation, {"x0": ["q1"], "x2": ["q2"]})
    assert found["items"][["strong", "weak"]].tolist() == [[], ["q2"]] and found["p"]["weak"] < 0.01


def test_fdr_finds_a_few_plain_effects_by_their_own_tests(result):
    assert {"x0", "x1"} <= set(result.at(fdr=0.05).selected) <= set(EFFECTS.index)
    estimation = result.live.analysis.estimation
    np.testing.assert_allclose(wald.tested_p(estimation.encoded, estimation.estimates), result.grounds["p"])
    assert result.effects["p"]["x2"] == pytest.approx(result.grounds["p"]["x2"])  # A binary has no bend.


def test_a_level_that_constrains_nothing_is_said_before_the_fit():
    stopped = mock.patch("ko_jax.engine.pipeline.fit", side_effect=KeyboardInterrupt)
    with stopped, pytest.warns(UserWarning, match="constrains nothing"), pytest.raises(KeyboardInterrupt):
        select(assessment(0), pfer=20)


def test_parameters_that_lack_their_scaling_constant_are_caught(result):
    assert not any("item_scaling" in note for note in result.notes)
    assert any("item_scaling=1.7" in note for note in select(assessment(0), item_params=TABLE / 1.7).notes)


@pytest.mark.parametrize(("degrees", "is_doubted"), [(4, False), (1, True)])
def test_heavy_tails_are_fitted_and_doubted_only_beyond_the_model(result, degrees, is_doubted):
    data, continuous = assessment(0), [f"x{j}" for j in range(P) if j not in (2, 3)]
    data[continuous] *= np.sqrt(degrees / np.random.default_rng(1).chisquare(degrees, (STUDENTS, 1)))
    heavy = select(data, types=dict.fromkeys(continuous, "continuous"))
    assert heavy.record.facts.tail_df > 0 and result.record.facts.tail_df == 0
    assert any(note.startswith("Warning") and "more extreme" in note for note in heavy.notes) == is_doubted


def false_selections(seeds):
    """One copy's, at a level of 1."""
    return np.mean([select(assessment(seed), seed=seed).table["frequency"].drop(EFFECTS.index).sum() for seed in seeds])


def test_false_selections_stay_at_the_level_and_broken_knockoffs_exceed_it():
    def unrelated_copies(data, fit, method):
        sampler = make_sampler(data, fit, method)
        return sampler._replace(keep=0 * sampler.keep, noise=fit.parameters.copula.cholesky)

    limit = 1.35  # The Monte Carlo error is about 0.15.
    assert false_selections(range(30)) < limit
    with mock.patch("ko_jax.engine.pipeline.make_sampler", unrelated_copies):
        assert false_selections(range(8)) > limit


@pytest.fixture
def no_refit():
    with mock.patch("ko_jax.engine.pipeline.fit", side_effect=AssertionError("refitted")):
        yield


@pytest.mark.parametrize(
    "changes",
    [{"statistic": "lasso"}, {"copies": 16}, {"copies": 5}, {"adjust": "x5"}, {"groups": {"g": ["x9", "x0", "x3"]}}],
    ids=str,
)
def test_an_update_gives_a_fresh_calls_result_and_refits_nothing(result, changes, request):
    fresh = select(assessment(0), **changes)
    request.getfixturevalue("no_refit")
    updated = result.update(**changes)
    pd.testing.assert_frame_equal(updated.statistics, fresh.statistics, rtol=1e-3, atol=1e-3)
    pd.testing.assert_frame_equal(updated.coefficients, fresh.coefficients)
    assert updated.record.settings == fresh.record.settings


def test_an_update_reads_the_file_that_was_given_or_says_that_it_has_changed(tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    assessment(0).to_csv(tmp_path / "data.csv", index=False)
    assessment(1).to_csv(tmp_path / "other" / "data.csv", index=False)
    monkeypatch.chdir(tmp_path)
    first = select("data.csv")
    monkeypatch.chdir("other")
    pd.testing.assert_frame_equal(first.update(labels={"x0": "Income"}).coefficients, first.coefficients)
    (tmp_path / "other" / "data.csv").replace(tmp_path / "data.csv")
    with pytest.raises(ko.InputError, match="has changed or gone.*give `data` too"):
        first.update(pfer=2, vote=0.6).update(exclude="x0")


def test_an_update_keeps_the_level_the_scale_and_the_data_as_they_were():
    data = assessment(0)
    names = [f"x{j}" for j in range(P)]
    first = select(data, predictors=names).at(pfer=2).on_scale(100)
    data["x0"], names[1:] = 0.0, []
    updated = first.update(exclude="x15")
    expected = select(assessment(0), exclude="x15", pfer=2).on_scale(100)
    pd.testing.assert_frame_equal(updated.coefficients, expected.coefficients)
    assert updated.bound == expected.bound and updated.update(fdr=0.3, copies=9).bound == 0.3


def covariance_gain(key, pair, context):
    """It knows its sizes, as one written for arrays may, and reads nothing but what it is handed."""
    assert pair.original.shape == (STUDENTS, P + 2) and not {"cells", "scales"} & set(dir(context))
    original, knockoff = (abs(context.outcome.pull @ twin) for twin in (pair.original, pair.knockoff))
    return jax.ops.segment_sum(original - knockoff, context.groups.of_term, P)


def test_a_statistic_of_ones_own_is_used_unless_it_does_not_flip(result, no_refit, tmp_path):
    own = result.update(statistic=covariance_gain)
    assert "x0" in own.selected and "covariance_gain" in str(ko.load(own.save(tmp_path / "own.kojax")))
    with pytest.raises(ko.InputError, match="does not flip sign"):
        result.update(statistic=lambda *given: abs(covariance_gain(*given)))


def test_a_check_finds_large_planted_effects_and_says_what_it_cannot_see(result):
    check = result.check(replications=4, effects=(0.01, 0.4))
    assert check.power["found"][0.4] >= 0.75 and check.power["found"][0.01] <= 0.5
    assert check.false_selections["mean"]["vote"] < 3 and "cannot see" in str(check)
    assert not any(note.startswith("Warning") for note in check.notes)


@pytest.mark.parametrize(("level", "most"), [({"pfer": 1}, np.inf), ({"fdr": 0.2}, 1), ({"kfwer": (2, 0.5)}, 1)])
def test_a_check_warns_at_each_kind_of_level_if_no_knockoff_ever_wins(result, monkeypatch, level, most):
    filtered = result.live.analysis.filtered
    broken = filtered._replace(statistics=np.abs(filtered.statistics) + 1)
    monkeypatch.setattr(engine, "knockoff_filter", lambda *_, **__: broken)
    check = result.at(**level).check(replications=3, effects=(0.1,))
    assert check.notes[0].startswith("Warning: false selections exceed") and check.remarks[0].subjects
    assert check.false_selections["mean"].max() <= most


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "ridge"}, "statistic must be one of"),
        ({"pfer": 0.5}, "pfer"),
        ({"pfer": 1, "fdr": 0.1}, "one of pfer"),
        ({"seed": -1}, "seed"),
        ({"penalty": "raw"}, "likelihood"),
        ({"clustr": "x1"}, "Did you mean 'cluster'"),
        ({"statistic": "likelihood", "adjust": "x1"}, "does not support adjust"),
        ({"statistic": "likelihood", "types": {"x3": "nominal"}}, "nominal predictors .*x3"),
        ({"adjust": "x*"}, "nothing to test"),
    ],
)
def test_mistakes_are_refused_by_name(options, message):
    with pytest.raises(ko.InputError, match=message):
        select(assessment(0), **options)
