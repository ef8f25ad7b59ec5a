import numpy as np
import pandas as pd
import pytest
from survey_frames import N, likert, noise, prepared, put, survey, with_items

from ko_jax.data.prepare import inspect


def test_it_needs_no_outcome_and_shows_every_refusal_as_a_doubt():
    frame = survey(
        id=np.arange(N), coded=put(likert(1), rows=4, value=99), endless=put(noise(2), rows=1, value=np.inf), flat=1
    )
    frame.loc[:39, "a"] = np.nan
    frame.attrs["labels"] = {"a": "Anxiety"}
    table = inspect(frame)
    assert table.index.tolist() == frame.columns.tolist()
    assert table.loc["a"].tolist() == ["predictor", "continuous", pytest.approx(0.1), 360, "Anxiety", ""]
    assert table.role[["id", "flat"]].tolist() == ["left out"] * 2 and "identifiers" in table.doubts["id"]
    assert table.doubts[["coded", "endless"]].str.startswith("Refused: ").all() and "99" in table.doubts["coded"]


def test_it_agrees_with_prepare():
    frame = with_items(s=np.arange(N) // 10, q0=likert(1), q1=likert(2), c=likert(3, 2), d=noise(4), e=noise(5))
    arguments = {"items": "i?", "cluster": "s", "scales": {"t": "q?"}, "adjust": "c", "exclude": "d"}
    arguments |= {"predictors": ["a", "b"], "types": {"b": "nominal"}}
    table, dataset = inspect(frame, **arguments), prepared(frame, **arguments)
    roles = table.role[["a", "i0", "s", "q0", "c", "d", "e"]].tolist()
    assert roles == ["predictor", "item", "cluster", "indicator", "control", "excluded", "unused"]
    assert all(table.type[p.name] == p.type for p in dataset.predictors if p.type != "scale")
    assert table.attrs["notes"] == list(map(str, dataset.notes))


def test_each_unscored_item_is_marked():
    codes = np.tile([10, 20, 70, 79], N // 4)
    table = inspect(with_items(**{f"i{j}": np.roll(codes, j) for j in range(5)}), items="i?")
    assert table.doubts.str.contains("unscored").sum() == 5


def test_a_refusal_of_the_whole_is_in_the_notes():
    table = inspect(pd.DataFrame({"x": [1, 2, 3]}))
    assert table.type["x"] == "ordinal" and table.attrs["notes"][0].startswith("Refused: The data have 3 usable rows")
