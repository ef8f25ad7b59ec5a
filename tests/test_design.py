"""Means, their errors and regression errors under each design, against R's survey package."""

import numpy as np
import pandas as pd
import pytest
from r_survey import DESIGNS, FIGURES

from ko_jax.data.prepare import prepare
from ko_jax.data.spec import data_spec
from ko_jax.design import Design
from ko_jax.engine import group_means
from ko_jax.engine.fitting.posterior import Posterior
from ko_jax.engine.inference.scoring import scoring_step, scoring_steps


def prepared(name):
    frame, arguments = DESIGNS[name]
    dataset = prepare(frame, data_spec(outcome="y", predictors=["a", "b"], weights="w", cluster=[], **arguments))
    return frame.loc[dataset.index], dataset.design


def least_squares(frame, design):
    """The step from 0 for complete data, whose posterior needs no sweep."""
    weights, rows = design.weights, len(frame)
    y, *terms = (frame[name].to_numpy() - np.average(frame[name], weights=weights) for name in "yab")
    terms = np.array(terms)
    known = {"information": np.ones(rows), "squared_scores": y**2, "gram": terms * weights @ terms.T}
    none = dict.fromkeys(("score_variances", "term_variance"), np.zeros(rows))
    posterior = Posterior(*[None] * len(Posterior._fields))._replace(
        terms=terms, term_scores=terms * y, scores=y, **known, **none
    )
    return scoring_step(posterior, np.arange(2), np.zeros(2), design)


@pytest.mark.parametrize("name", DESIGNS)
def test_figures_agree_with_r(name):
    frame, design = prepared(name)
    values, group, step = frame[["y"]].to_numpy(), frame["sex"].to_numpy(), least_squares(frame, design)
    everybody, groups = group_means(values, 0 * group, design=design), group_means(values, group, design=design)
    gap = group_means(values, group, against=0, design=design)
    found = [everybody.estimate[0, 0], everybody.se[0, 0], groups.se[1, 0], gap.se[1, 0], step.coefficients[0]]
    found += list(np.sqrt(np.diag(step.covariance)))
    np.testing.assert_allclose(found, pd.read_csv(FIGURES, index_col=0).loc[name], rtol=1e-4)


@pytest.mark.parametrize(("name", "degrees"), [("strata_and_psu", 60 - 16), ("psu", 59), ("stacked", 15 + 15)])
def test_the_degrees_of_freedom_are_the_units_less_the_strata(name, degrees):
    assert prepared(name)[1].most_degrees == degrees


@pytest.mark.parametrize("name", ["strata_and_psu", "jk1", "fay"])
def test_a_group_within_one_unit_has_no_error(name):
    frame, design = prepared(name)
    alone = (frame["layer"] == 0) & (frame["unit"] == 0)
    errors = group_means(frame[["y"]].to_numpy(), alone.to_numpy(int), design=design).se[:, 0]
    assert np.isnan(errors).tolist() == [False, True]


def test_plausible_values_step_from_the_exact_posterior_of_their_mean_by_generalised_least_squares():
    rng, rows, slopes, variance = np.random.default_rng(0), 400, np.array([0.8, 0.3]), 0.5
    x, is_gap = rng.standard_normal((2, rows)), rng.random((2, rows)) < 0.4
    y, moves = slopes @ x + 0.5 * rng.standard_normal(rows), 0.5 * rng.standard_normal((3, rows))
    open_slopes, total = slopes[:, None] * is_gap, variance + slopes**2 @ is_gap

    def posterior(y):
        scores = (y - slopes @ (x * ~is_gap)) / total
        terms = x * ~is_gap + open_slopes * scores
        return Posterior(*[np.zeros(rows)] * len(Posterior._fields))._replace(
            terms=terms,
            term_scores=terms * scores - open_slopes / total,
            scores=scores,
            squared_scores=scores**2,
            information=1 / total,
            gram=terms @ terms.T + np.diag(is_gap.sum(axis=1)) - (open_slopes / total) @ open_slopes.T,
        )

    steps = scoring_steps(posterior(y), np.arange(2), slopes, Design(np.ones(rows)), moves)
    at_mean = posterior(y)
    for step, move in zip(steps, moves, strict=True):
        score = at_mean.term_scores.sum(axis=1) + at_mean.terms @ (move / total)
        np.testing.assert_allclose(step.coefficients - slopes, step.root @ step.root.T @ score, atol=1e-10)


def test_a_level_of_one_student_has_the_variance_of_a_plausible_value_and_not_of_their_mean():
    rng, rows = np.random.default_rng(0), 400
    terms, moves = np.eye(1, rows), 0.5 * rng.standard_normal((5, rows))
    posterior = Posterior(*[np.zeros(rows)] * len(Posterior._fields))._replace(
        terms=terms, term_scores=0 * terms, information=np.full(rows, 1 / 0.3), gram=np.ones((1, 1))
    )
    steps = scoring_steps(posterior, np.arange(1), np.zeros(1), Design(np.ones(rows)), moves)
    assert steps[0].covariance[0, 0] == pytest.approx(0.3 + 0.25, rel=0.05)
