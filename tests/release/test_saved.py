"""Files that a release saved open whole. Never write them again: users hold files like them.

format_1_plain is a run on `ko.simulate(400)`. The others are one run with schools, weights, a scale, a group, a
control and a nominal, at several levels. contents.json holds what their own release showed of each.

The files of format 2 are one of every kind, on simulated data, and the folder that `out=` made of countries.csv.
shown.json holds what their release showed of every file here.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from shown import shown

import ko_jax as ko

FOLDER = Path(__file__).with_name("saved")
CONTENTS = json.loads((FOLDER / "contents.json").read_text(encoding="utf-8"))
SHOWN = json.loads((FOLDER / "shown.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CONTENTS)
def test_a_released_file_shows_what_it_showed_and_saves_again(name, tmp_path):
    result, expected = ko.load(FOLDER / f"{name}.kojax"), CONTENTS[name]
    assert result.selected == expected["selected"]
    assert {table: len(getattr(result, table)) for table in expected["rows"]} == expected["rows"]
    numbers = {
        "frequency": result.table["frequency"].sum(),
        "intercept": result.intercept,
        "residual_variance": result.residual_variance,
        "estimates": result.coefficients["estimate"].abs().sum(),
    }
    assert numbers == pytest.approx({key: expected[key] for key in numbers})
    assert not expected["note"] or expected["note"] in result.notes
    again = ko.load(result.save(tmp_path / "again.kojax"))
    pd.testing.assert_frame_equal(again.table, result.table)
    assert str(again) == str(result)


@pytest.mark.parametrize(("name", "sample"), [("plain", "400 students"), ("schools", "600 students in 30 schools")])
def test_a_released_file_is_reported_and_voted_on_again(name, sample, tmp_path):
    result = ko.load(FOLDER / f"format_1_{name}.kojax")
    assert sample in result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert set(result.selected) < set(result.at(pfer=3).selected)
    assert "selection" in [sheet.lower() for sheet in pd.ExcelFile(result.export(tmp_path / "all.xlsx")).sheet_names]


@pytest.mark.parametrize("name", SHOWN)
def test_a_released_file_of_any_kind_opens_whole_and_stays_whole_when_saved_again(name, tmp_path):
    result = ko.load(FOLDER / name)
    assert shown(result) == SHOWN[name]
    assert shown(ko.load(result.save(tmp_path / "again.kojax"))) == SHOWN[name]


def test_a_released_folder_resumes_under_its_own_calibration(tmp_path):
    out = shutil.copytree(FOLDER / "format_2_folder", tmp_path / "out")
    calibration, released = (out / "CNT-calibration.json").read_bytes(), ko.load(out / "CNT-B.kojax")
    (out / "CNT-B.kojax").unlink()
    study = ko.select(FOLDER / "countries.csv", items="q*", by="CNT", out=out, copies=7, seed=7)
    assert shown(study.results["A"]) == SHOWN["format_2_folder/CNT-A.kojax"]
    assert (out / "CNT-calibration.json").read_bytes() == calibration
    assert study.results["B"].items["slope"].tolist() == pytest.approx(released.items["slope"].tolist(), rel=1e-5)
    moves = (study.results["B"].coefficients["estimate"] - released.coefficients["estimate"]).abs()
    assert (moves < released.coefficients["se"] / 2).all()
