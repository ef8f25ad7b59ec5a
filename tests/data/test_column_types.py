import numpy as np
import pandas as pd
import pytest
from survey_frames import N, by_name, likert, noise, noted, prepared, put, refusal, survey

WORDS = np.array(["few", "some", "many"])[likert(1, 3).astype(int) - 1]


def column(values, **arguments):
    return by_name(prepared(survey(x=values), **arguments))["x"]


@pytest.mark.parametrize("unit", [lambda x: x, lambda x: x * 1000, lambda x: x + 5, lambda x: np.round(x / 7, 3)])
@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (likert(1, 2), "binary"),
        (likert(1, 5), "ordinal"),
        (likert(1, 11), "ordinal"),
        (likert(1, 4) ** 3, "ordinal"),
        (likert(1, 10) ** 1.5, "continuous"),
        (likert(1, 25), "continuous"),
        (noise(1), "continuous"),
    ],
)
def test_the_inferred_type_does_not_depend_on_the_unit(values, kind, unit):
    assert column(unit(values)).type == kind


def test_an_ordered_categorical_keeps_its_order_and_loses_unused_levels():
    found = column(pd.Categorical(WORDS, ["none", "few", "some", "many"], ordered=True))
    assert (found.type, found.levels) == ("ordinal", ("few", "some", "many"))
    np.testing.assert_array_equal(found.values, likert(1, 3) - 1)


@pytest.mark.parametrize("names", [["p", "q", "r", "s"], ["z", "b", "y", "a"]])
def test_nominal_codes_follow_frequency_then_first_appearance(names):
    pattern = np.tile([0, 1, 2, 3, 2], N // 5)
    dataset = prepared(survey(x=np.array(names)[pattern]))
    assert by_name(dataset)["x"].values[:5].tolist() == [1, 2, 0, 3, 0]
    assert noted(dataset, "nominal", "'x'")


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "Float32", "object", "category"])
def test_nullable_dtypes_keep_their_gaps(dtype):
    values = put(likert(1, 2) - 1, rows=7, value=np.nan)
    np.testing.assert_array_equal(column(pd.Series(values).astype(dtype)).values, values)


def test_types_override_by_name_before_pattern():
    found = by_name(prepared(survey(x=likert(1)), types={"x": "nominal", "[bx]": "continuous"}))
    assert (found["x"].type, found["b"].type) == ("nominal", "continuous")


@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        (WORDS, "ordinal", "no known order"),
        (WORDS, "continuous", "no known order"),
        (likert(1), "binary", "more than two"),
        (noise(1), "ordinal", "More than 30 levels"),
        (put(noise(1), rows=3, value="refused"), None, "'refused'"),
        (put(likert(1), rows=3, value="dk"), None, "'dk'"),
        (put(noise(1), rows=1, value=np.inf), None, "Infinite"),
    ],
)
def test_unusable_cells_are_refused_by_name(values, kind, words):
    message = refusal(survey(x=values), types={"x": kind} if kind else None)
    assert "'x'" in message and words in message


def test_dates_are_left_out_unless_named_and_then_refused():
    frame = survey(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(likert(1), "D"))
    assert noted(prepared(frame), "dates", "'x'")
    assert "Dates" in refusal(frame, predictors=["x"])


def test_value_labels_name_the_levels_and_reveal_non_answers():
    frame = survey(x=likert(1, 3))
    frame.attrs["value_labels"] = {
        "x": {1: "Yes", 2: "No", 3: "I don't know"},
        "b": {1: "Low", 2: "Middle", 3: "High", 4: "I don't know"},
    }
    dataset = prepared(frame)
    assert by_name(dataset)["x"].type == "nominal"
    assert by_name(dataset)["b"].levels[:3] == ("Low", "Middle", "High")
    assert noted(dataset, "Warning: ", "'b'", "don't know")
