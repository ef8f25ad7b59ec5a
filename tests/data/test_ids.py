"""`id=`: the students' ids come out as they went in."""

import numpy as np
import pandas as pd
import pytest
from survey_frames import N, noise

import ko_jax as ko
from ko_jax.data.prepare import prepare
from ko_jax.data.spec import data_spec

IDS = {
    "zeros": [f"{k:04}" for k in range(N)],
    "long": [2**60 + k for k in range(N)],
    "longer": [f"{10**22 + k}" for k in range(N)],
    "plain": list(range(N)),
}
FRAME = pd.DataFrame({"y": noise(1), "x": noise(2), "land": np.arange(N) % 2, "number": np.arange(N) // 2})


def students(data, **arguments):
    return prepare(data, data_spec(outcome="y", predictors="x", **arguments)).index


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "long"])
def test_ids_are_unchanged_and_follow_the_kept_rows(ids, form, tmp_path):
    data, path, arguments = FRAME.assign(pupil=ids, y=FRAME["y"].mask(FRAME.index == 3)), tmp_path / "a.csv", {}
    if form == "long":
        data, arguments = data.assign(item="q", answer=1), {"long": ["pupil", "item", "answer"]}
    if form == "parquet":
        data.to_parquet(path := tmp_path / "a.parquet")
    else:
        data.to_csv(path, index=False)
    found = students(data if form == "frame" else path, id="pupil", missing=[9], **arguments)
    assert found.name == "pupil" and found.tolist() == ids[:3] + ids[4:]


def test_several_columns_make_one_id_and_may_have_other_uses():
    assert students(FRAME, id=["land", "number"]).tolist() == list(zip(FRAME["land"], FRAME["number"], strict=True))
    assert students(FRAME, id=["land", "number"], where={"land": 1}, exclude="land")[0] == (1, 0)
    assert students(FRAME, id=["number", "land"], cluster="number").names == ["number", "land"]


@pytest.mark.parametrize(
    ("pupil", "cause"), [(FRAME["number"], "'pupil' recurs.*list that column"), ([None, *range(1, N)], "Gaps in `id`")]
)
def test_ids_that_do_not_tell_the_students_apart_are_refused(pupil, cause):
    with pytest.raises(ko.InputError, match=cause):
        students(FRAME.assign(pupil=pupil), id="pupil")
