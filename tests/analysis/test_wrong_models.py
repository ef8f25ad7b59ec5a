"""Effects that bend or interact, and gaps that are not at random. One shape serves them all."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ko_jax as ko
from benchmarks.safeguards import without_safeguards
from ko_jax import engine
from ko_jax.engine.knockoffs.filter import twins_context
from ko_jax.engine.knockoffs.statistics.table import STATISTICS
from ko_jax.engine.runtime import buckets

pytestmark = pytest.mark.optimised

STUDENTS, P, TRUE = 1000, 17, ["x0", "x1", "x2", "x3"]
# One sample's count has an SD of about 0.9, so the limit is three errors above the level.
SAMPLES, LIMIT = 16, 1.68


@pytest.fixture(scope="module", autouse=True)
def room_for_any_ties():
    roomy = buckets.Buckets(8, 32)
    with mock.patch.multiple(buckets, COLUMNS=roomy, TERMS=roomy):
        yield


def false_selections(results):
    return np.mean([each.table["frequency"].drop(TRUE).sum() for each in results])


def select(rng, x, signal, gaps=None, **options):
    gaps = rng.random(x.shape) < 0.05 if gaps is None else gaps
    data = pd.DataFrame(np.where(gaps, np.nan, x)).add_prefix("x").assign(y=signal + rng.standard_normal(STUDENTS))
    return ko.select(data, outcome="y", copies=8, seed=int(rng.integers(1000)), **options)


def echoes(rng):
    x = rng.standard_normal((STUDENTS, P))
    squares = (x[:, :4] ** 2 - 1) / np.sqrt(2)
    x[:, 4:8] += 0.5 * squares
    return select(rng, x, 0.25 * (x[:, :4] - squares).sum(axis=1))


def subgroups(rng):
    x = rng.standard_normal((STUDENTS, P))
    x[:, 0] = np.sign(x[:, 0])
    products = x[:, [0]] * x[:, 1:4]
    x[:, 4:10] += 0.5 * np.tile(products, 2)
    return select(rng, x, 0.25 * (x[:, :4].sum(axis=1) + products.sum(axis=1)))


def self_censoring(rng):
    x, gaps = rng.standard_normal((STUDENTS, P)), np.zeros((STUDENTS, P), bool)
    x[:, 4:12] += 0.6 * np.tile(x[:, :4], 2)
    gaps[:, :4] = rng.random((STUDENTS, 4)) < expit(3 * x[:, :4] - 2)
    return select(rng, x, 0.7 * x[:, :4].sum(axis=1), gaps)


@pytest.mark.parametrize("design", [echoes, subgroups])
def test_the_bound_holds_with_the_safeguards_and_breaks_without_them(design):
    results = [design(np.random.default_rng(seed)) for seed in range(SAMPLES)]
    assert false_selections(results) < LIMIT
    assert false_selections(without_safeguards(each, "ties", "statistic") for each in results[:5]) > 2.2


def test_following_withheld_values_takes_away_most_of_the_excess_of_false_selections():
    """So steep a censoring leaves about 1.4 of them, so this compares the same samples with and without."""
    results = [self_censoring(np.random.default_rng(seed)) for seed in range(12)]
    excess = false_selections(without_safeguards(each, "withheld") for each in results) - 1
    assert excess > 1.2 and false_selections(results) - 1 < excess / 2


def weak_students_skip(rng, asked):
    """The gaps of the `asked` columns follow the outcome and four nulls, which holding them constant would tie."""
    x, gaps = rng.standard_normal((STUDENTS, P)), np.zeros((STUDENTS, P), bool)
    y = 0.4 * x[:, :4].sum(axis=1) + rng.standard_normal(STUDENTS)
    chances = expit(0.7 * x[:, 4:8].sum(axis=1) - y - 2)[:, None]
    gaps[:, asked] = rng.random((STUDENTS, len(asked))) < chances
    data = pd.DataFrame(np.where(gaps, np.nan, x)).add_prefix("x").assign(y=y)
    return ko.select(data, outcome="y", copies=8, seed=int(rng.integers(1000)))


def test_gaps_that_follow_the_outcome_and_some_nulls_do_not_get_those_nulls_selected():
    asked = [0, 1, 2, 3, *range(8, P)]
    assert false_selections(weak_students_skip(np.random.default_rng(seed), asked) for seed in range(SAMPLES)) < LIMIT


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((STUDENTS, P))
    x[:, 15], gaps = np.digitize(x[:, 15], [-0.5, 0.5]), rng.random(x.shape) < 0.05
    gaps[:, 14] = x[:, 14] > 0.5
    bends = -0.25 * x[:, 0] ** 2 + 0.25 * x[:, 1] ** 2 + x[:, 2] - 0.2 * x[:, 2] ** 2 + 0.6 * (x[:, 15] == 1)
    return select(rng, x, bends + 0.4 * x[:, 3] + 0.35 * x[:, 4] * x[:, 5] + 0.5 * x[:, 14], gaps)


def test_effects_that_bend_are_found_and_their_shapes_named(curved):
    assert {"x0", "x1", "x2", "x3", "x15"} <= set(curved.selected)
    shapes = curved.table["shape"][lambda shape: shape != ""].to_dict()
    assert shapes == {"x0": "hump", "x1": "dip", "x2": "levels off", "x15": "hump"}


def test_the_product_is_listed_and_saved(curved, tmp_path):
    assert curved.interactions[["first", "second", "frequency"]].to_numpy().tolist() == [["x4", "x5", 1]]
    pd.testing.assert_frame_equal(ko.load(curved.save(tmp_path / "curved.kojax")).interactions, curved.interactions)


def quickly_compiled(name):
    return jax.jit(STATISTICS[name].__call__, compiler_options={"xla_backend_optimization_level": 0})


def test_the_whole_lasso_flips_sign_while_it_screens(curved):
    analysis, key = curved.live.analysis, jax.random.key(0)
    data, (fitted, sampler, *_) = analysis.estimation.encoded.data, analysis.filtered
    pair = engine.pair_up(data, engine.draw_knockoff(key, fitted.chain, data, fitted.parameters, sampler))
    context, statistic = twins_context(data, fitted.parameters, sampler), quickly_compiled("lasso")
    engine.check_flip_sign(key, statistic, pair, context, tolerance=0)
    assert np.asarray(statistic(key, pair, context))[:4].min() > 0


@pytest.fixture(scope="module")
def wavy():
    """The outcome waves with x0, and so do the nulls x4 and x5. It and the null x6 follow x1 times x2."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((STUDENTS, P))
    x[:, 0] = rng.uniform(-2, 2, STUDENTS)
    x[:, 4:7] += np.column_stack([np.sin(2.5 * x[:, 0]), np.cos(2.5 * x[:, 0]), 0.7 * x[:, 1] * x[:, 2]])
    signal = 0.8 * np.sin(2.5 * x[:, 0]) + 0.4 * x[:, 1:4].sum(axis=1) + 0.5 * x[:, 1] * x[:, 2]
    result = select(rng, x, signal, np.zeros(x.shape, bool))
    return result, x, result.live.analysis.estimation.dataset.outcome[:, 0]


def test_effects_allow_for_the_ties_and_show_a_parents_curve(wavy):
    result, *_ = wavy
    assert set(TRUE) <= set(result.selected) and result.table["shape"]["x0"] == "uneven"
    assert result.grounds["p"]["x0"] < 1e-6 and result.grounds["p"][["x4", "x6"]].min() > 0.005
    curve = result.record.curves.query("predictor == 'x0'")
    assert np.corrcoef(curve["effect"], np.sin(2.5 * curve["value"]))[0, 1] > 0.9
    assert any("curves of 'x0'" in note and "the product of 'x1' and 'x2'" in note for note in result.notes)
    assert result.interactions[["first", "second"]].to_numpy().tolist()[0] == ["x1", "x2"]


def test_a_direction_is_that_of_the_effect_where_a_tie_turns_the_coefficient_round():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((STUDENTS, P))
    x[:, 1] += 0.6 * x[:, 0] ** 2
    result = select(rng, x, 0.25 * x[:, 1] - 0.7 * x[:, 0] ** 2)
    assert result.coefficients["estimate"]["x1"] < 0 and result.table["direction"]["x1"] == "+"
    assert result.effects["lower"]["x1"] > 0


def test_coefficients_stay_those_of_plain_least_squares_beside_ties(wavy):
    result, x, y = wavy
    design = np.column_stack([x, np.ones(STUDENTS)])
    solve = np.linalg.pinv(design)
    residual, leverage = y - design @ solve @ y, np.diag(design @ solve)
    se = np.sqrt(solve**2 @ (residual**2 / (1 - leverage)))
    np.testing.assert_allclose(result.coefficients[["estimate", "se"]].T, [(solve @ y)[:P], se[:P]], atol=2e-4)
    assert result.residual_variance == pytest.approx(residual @ residual / (STUDENTS - P - 1), rel=0.01)


def test_the_statistic_flips_sign_beside_ties_and_where_twins_are_uneven(wavy):
    analysis, key = wavy[0].live.analysis, jax.random.key(0)
    data, (fitted, sampler, *_) = analysis.estimation.encoded.data, analysis.filtered
    pair = engine.pair_up(data, engine.draw_knockoff(key, fitted.chain, data, fitted.parameters, sampler))
    pair = replace(pair, knockoff=pair.knockoff.at[:, 7].add(pair.original[:, 3]))
    context = twins_context(data, fitted.parameters, sampler)
    engine.check_flip_sign(key, quickly_compiled("mlr"), pair, context, tolerance=0)


def test_a_finding_that_a_shift_of_the_gaps_explains_does_not_survive():
    """x0 is missing where x1 is high. If its missing values were an SD higher, they would explain x1's effect."""
    survives = []
    for rng in map(np.random.default_rng, range(5)):
        x, gaps = rng.standard_normal((STUDENTS, P)), np.zeros((STUDENTS, P), bool)
        gaps[:, 0] = rng.random(STUDENTS) < expit(2 * x[:, 1])
        result = select(rng, x, 0.8 * x[:, 0] + 0.24 * x[:, 1] + 0.4 * x[:, 2], gaps)
        table = result.sensitivity(shifts=(-1, 1))
        assert list(table.columns) == [-1, 0, 1, "selected", "survives"] and table[0].equals(result.table["frequency"])
        assert table.loc[["x0", "x1", "x2"], "selected"].all() and table.loc["x1", -1] == 1
        survives.append(table.loc[["x0", "x1", "x2"], "survives"])
    assert np.sum(survives, axis=0)[[0, 2]].tolist() == [5, 5] and np.sum(survives, axis=0)[1] < 5
    with pytest.raises(ko.InputError, match="nothing to shift"):
        result.sensitivity(predictors="x2")


def test_errors_stay_near_the_truth_where_the_predictors_with_gaps_all_but_give_the_outcome():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((STUDENTS, P))
        result = select(rng, x, 5 * x[:, :3].sum(axis=1), rng.random(x.shape) < 0.25)
        errors = (result.coefficients["estimate"] - 5 * (np.arange(P) < 3)) / result.coefficients["se"]
        ratios.append([np.mean(errors**2), result.residual_variance])
    assert np.mean(ratios, axis=0) == pytest.approx([1.1, 1], rel=0.35)


def test_plausible_values_give_the_mean_of_their_own_fits_where_a_strong_binary_has_gaps():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((STUDENTS, P))
    x[:, 0] = x[:, 0] > 1
    centre = 2 * x[:, 0] + 0.5 * rng.standard_normal(STUDENTS)
    x[rng.random(STUDENTS) < 0.5, 0] = np.nan
    values = pd.DataFrame(centre[:, None] + 0.5 * rng.standard_normal((STUDENTS, 5))).add_prefix("pv")
    data = pd.DataFrame(x).add_prefix("x").join(values)
    models = [ko.fit(data, outcome=outcome, predictors="x*") for outcome in ("pv*", *values)]
    found = np.array([[each.coefficients["estimate"].iloc[0], each.residual_variance] for each in models])
    assert (np.abs(found[0] - found[1:].mean(axis=0)) < [0.1, 0.05]).all()


def test_effects_give_the_least_level_that_selects_and_a_hump_as_a_bend(curved):
    effects = curved.effects
    assert list(effects.index) == list(curved.table.index)
    assert (effects["bend"] / effects["bend_se"])[["x0", "x1"]].mul([1, -1]).min() > 3
    assert (effects["effect"] / effects["se"])[["x0", "x1"]].abs().max() < 3
    for pfer in (1, 3):
        assert set(effects.index[effects["least_pfer"] <= pfer]) == set(curved.at(pfer=pfer).selected)
    hump = curved.record.curves.query("predictor == 'x0'")
    np.testing.assert_allclose(hump["effect"], -0.25 * hump["value"] ** 2, atol=0.25)


@pytest.mark.parametrize("seed", [1, 4])
def test_sums_that_differ_from_their_parts_only_in_the_gaps_leave_the_residual_variance_right(seed):
    """A step along those differences gives coefficients near 100, and a variance of 0 or of 2."""
    rng = np.random.default_rng(seed)
    x, gaps = rng.standard_normal((STUDENTS, P)), np.zeros((STUDENTS, P), bool)
    x[:, 8:16], gaps[:12, 1:] = sum(np.roll(x[:, :8], k, axis=1) for k in range(3)), True
    residual = rng.standard_normal(STUDENTS) - 2 * gaps[:, 1]
    data = pd.DataFrame(np.where(gaps, np.nan, x)).add_prefix("x").assign(y=0.4 * x[:, :4].sum(axis=1) + residual)
    model = ko.fit(data, outcome="y")
    assert model.residual_variance == pytest.approx(residual.var(), rel=0.05)
    estimates, errors = model.coefficients["estimate"], model.coefficients["se"]
    assert estimates.abs().max() < 10 and ((estimates - 0.4 * (np.arange(P) < 4)).abs() < 4 * errors).all()
