import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from example_results import example_record, example_selection

import ko_jax as ko


def test_table_ranks_by_frequency_then_statistic_and_counts_votes_as_the_paper_does():
    result = example_selection()
    statistics = result.statistics
    by_hand = statistics.gt((-statistics.min(axis=1)).clip(lower=0), axis=0).mean()
    table = result.table
    assert result.selected == ["b", "a"]
    np.testing.assert_allclose(table["frequency"], by_hand[table.index])
    assert table["frequency"].is_monotonic_decreasing
    assert not table.isna().any(axis=None)


def test_a_group_is_one_row_and_a_control_is_none():
    table = example_selection().table
    assert table.loc["status", ["type", "direction", "label"]].tolist() == ["group", "", "escs, hisei"]
    assert not {"gender", "escs", "hisei"} & set(table.index)


def test_at_changes_only_what_is_given():
    result = example_selection(live="the data")
    wider = result.at(pfer=3)
    assert set(wider.selected) > set(result.selected)
    assert (wider.bound, result.bound, wider.live) == (3, 1, "the data")
    assert wider.at(vote=0.9).level == wider.level
    assert result.at(vote=0.9).at(fdr=0.2).vote == 0.9
    assert {"pfer", "fdr"} & set(result.at(fdr=0.2).record.settings) == {"fdr"}


@pytest.mark.parametrize("level", [{"pfer": 0}, {"pfer": 1, "fdr": 0.1}, {"vote": 2}, {"kfwer": 5}])
def test_a_bad_level_is_refused_at_once(level):
    with pytest.raises(ko.InputError):
        example_selection().at(**level)


def test_a_statistic_that_is_not_finite_gives_no_result():
    result = example_selection()
    with pytest.raises(ko.FitError):
        replace(result, statistics=result.statistics * np.nan)


def test_the_bound_for_two_copies_is_twice_the_level_and_is_said():
    result = example_selection(copies=2)
    assert result.bound == 2
    assert result.notes[-1].startswith("Warning: With 2 copies")
    assert "at most 2 false selections" in str(result)
    assert example_selection().notes == list(map(str, result.record.notes))


def test_fdr_says_when_too_few_effects_exist():
    assert "can select nothing" in example_selection().at(fdr=0.1).notes[-1]
    few = example_selection().at(fdr=0.15)
    assert few.selected == []
    assert "at least 7" in few.notes[-1] and "pfer=1 selects 2" in few.notes[-1]
    assert "No predictor was selected" in str(few)
    many = example_selection([f"x{number}" for number in range(40)], effects=30).at(fdr=0.1)
    assert len(many.selected) >= 30 and many.notes == list(map(str, many.record.notes))


def test_a_strict_kfwer_names_a_k_that_works():
    result = example_selection()
    assert result.at(kfwer=(4, 0.1)).selected == []
    assert "The least k that can at this probability is 5" in result.at(kfwer=(2, 0.1)).notes[-1]
    assert result.at(kfwer=(5, 0.1)).selected == ["b", "a"]


def test_on_scale_rescales_effects_and_nothing_else():
    result = example_selection()
    scaled = result.on_scale(7).on_scale(100, per="sd", origin=500)
    numbers = ["estimate", "standardized", "se", "standardized_se", "lower", "upper"]
    np.testing.assert_allclose(scaled.coefficients[numbers], result.coefficients[numbers] * 100 / 0.8)
    assert scaled.intercept == pytest.approx(500 + 100 * (0.3 - 0.1) / 0.8)
    assert scaled.residual_variance == pytest.approx(0.5 * (100 / 0.8) ** 2)
    assert result.on_scale(100, origin=500).intercept == pytest.approx(530)
    pd.testing.assert_frame_equal(scaled.table, result.table)
    printed = " ".join(str(scaled.at(pfer=2)).split())
    assert "100 per SD" in printed and "even after selection" in printed


@pytest.mark.parametrize("scale", [{"points": 0}, {"points": "100"}, {"per": "SDs"}, {"origin": np.nan}])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises(ko.InputError, match=next(iter(scale))):
        example_selection().on_scale(**scale)


def test_printing_gives_labels_comparisons_notes_and_the_question():
    result = example_selection(schools=40)
    for shown in (repr(result), result._repr_html_()):
        assert all(words in shown for words in ("About a", "One SD higher", "within schools", "like a school id"))
    assert "within schools" not in str(example_selection())


def test_a_subclass_prints_its_coefficients_and_not_its_fields():
    @dataclass(frozen=True)
    class Extended(ko.Model):
        state: str = "internal"

    printed = repr(Extended(example_record(["a"])))
    assert "books>=2" in printed and "R-squared 0.40" in printed and "internal" not in printed


def test_changing_a_returned_table_leaves_the_result_as_it_was():
    result = example_selection()
    before = str(result.on_scale())
    for table in (result.table, result.coefficients, result.predictors):
        table.iloc[:, 0] = "changed"
    assert str(result.on_scale()) == before


@pytest.mark.parametrize("method", ["check", "refit"])
def test_check_and_refit_need_the_data(method):
    live = Mock()
    result = example_selection(live=live).at(pfer=2)
    getattr(result, method)(seed=3)
    getattr(live, method).assert_called_once_with(result, seed=3)
    with pytest.raises(ko.InputError, match="Run ko.select"):
        getattr(example_selection(), method)()


def test_printing_needs_no_matplotlib_and_plotting_no_pyplot():
    script = """
import sys
from example_results import example_selection
result = example_selection()
str(result)
assert {"matplotlib", "jinja2", "docx", "openpyxl"}.isdisjoint(sys.modules)
result._repr_html_()
assert "matplotlib" not in sys.modules
result.plot()._repr_png_()
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True)
