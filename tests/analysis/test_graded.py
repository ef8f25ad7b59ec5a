"""`item_model="graded"` through the front door, in the shapes of tests/release."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ko_jax as ko
from ko_jax.analysis.estimation import encode_dataset
from ko_jax.data.prepare import prepare
from ko_jax.data.spec import data_spec

STEPS, INTERCEPTS = np.array([1.0, -1.0]), ["intercept1", "intercept2"]


@pytest.fixture(scope="module")
def data():
    """x0 raises the trait, whose SD is 1. x1 only makes two of the items easier."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(256, 6))).add_prefix("x")
    trait = 0.6 * x["x0"].to_numpy() + 0.8 * rng.normal(size=256)
    rise = 1.5 * trait[:, None] + 2.5 * np.outer(x["x1"], np.arange(12) >= 10)
    scores = (rng.random((256, 12, 1)) < expit(rise[..., None] + STEPS)).sum(axis=-1)
    return x.join(pd.DataFrame(scores + 1).add_prefix("q"))


@pytest.fixture(scope="module")
def result(data):
    return ko.select(data, items="q*", item_model="graded")


def test_graded_items_are_recovered_and_serve_item_bias_and_the_check(result):
    fair = result.items.iloc[:10]
    assert set(fair["model"]) == {"graded"} and "x0" in result.selected
    # Partial credit steps fitted to these answers would lie near 0.2 and -0.2.
    np.testing.assert_allclose(fair[INTERCEPTS].mean(), STEPS, atol=0.25)
    assert fair["slope"].mean() == pytest.approx(1.5, abs=0.25)
    assert result.predictors.loc["x1", "item_bias"] == "q10, q11"
    assert result.check(replications=2, effects=(0.5,)).power["found"].max() == 1


def test_the_table_of_items_serves_as_item_params_under_its_own_model_only(data, result):
    given = result.update(item_params=result.items)
    np.testing.assert_allclose(given.coefficients["estimate"], result.coefficients["estimate"], atol=0.01)
    assert not given.items["estimated"].any() and given.items["slope_se"].isna().all()
    with pytest.raises(ko.InputError, match="Give item_model='graded'"):
        ko.select(data, items="q*", item_params=result.items)


def test_a_scales_knockoff_indicators_are_drawn_from_the_graded_model(data):
    spec = data_spec(outcome="x0", scales={"liking": "q*"}, item_model="graded")
    assert encode_dataset(prepare(data, spec), "empirical").data.scales.items.model == "graded"
