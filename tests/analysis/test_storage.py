import json
import os
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from example_results import AWKWARD_NAMES, example_selection

import ko_jax as ko
from ko_jax.engine import aggregate, error_level
from ko_jax.notes import Note


@pytest.fixture
def saved(tmp_path):
    return example_selection().save(tmp_path / "result.kojax")


def edit_manifest(path, edit):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["result.json"])
    edit(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"result.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("level", [{"pfer": 2}, {"fdr": 0.4}, {"kfwer": (6, 0.1), "vote": 0.6}])
def test_a_loaded_result_equals_the_saved_one(tmp_path, level):
    result = example_selection([*AWKWARD_NAMES, "007", "NaN"], live=object()).at(**level).on_scale(100)
    loaded = ko.load(result.save(tmp_path / "any name"))
    for name in ("table", "coefficients", "predictors", "items", "traces", "convergence", "statistics", "quality"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_dtype=False, check_exact=True)
    assert (str(loaded), loaded.level, loaded.live) == (str(result), result.level, None)
    assert loaded.at(pfer=3).selected == result.at(pfer=3).selected
    assert loaded.save(tmp_path / "again").read_bytes() == (tmp_path / "any name").read_bytes()


def test_empty_tables_and_added_columns_survive_and_added_facts_are_accepted(tmp_path):
    result = example_selection(tail_df=np.float32(2), r_squared=np.nan)
    record = replace(result.record, items=pd.DataFrame(), predictors=result.predictors.assign(mixed=[None, True] * 5))
    path = replace(result, record=record).save(tmp_path / "result.kojax")
    edit_manifest(path, lambda manifest: manifest.update(later=[1], facts=manifest["facts"] | {"later": 1}))
    loaded = ko.load(path)
    assert loaded.items.empty and loaded.predictors["mixed"].tolist() == [None, True] * 5
    assert loaded.record.facts.tail_df == 2 and np.isnan(loaded.r_squared) and loaded.icc is None


def test_the_file_holds_only_json_and_plain_arrays(saved):
    with zipfile.ZipFile(saved) as archive:
        arrays = [np.load(archive.open(name), allow_pickle=False) for name in archive.namelist()[1:]]
        assert json.loads(archive.read("result.json"))["version"] == 3
    assert {array.dtype for array in arrays} == {np.dtype("<f8")}


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_called_so(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ko.InputError, match="truncated or damaged"):
        ko.load(saved)


def test_a_changed_byte_never_gives_another_result(saved):
    content, expected = saved.read_bytes(), ko.load(saved).table
    for place in np.random.default_rng(0).integers(len(content), size=40):
        saved.write_bytes(content[:place] + bytes([content[place] ^ 0xFF]) + content[place + 1 :])
        try:
            pd.testing.assert_frame_equal(ko.load(saved).table, expected)
        except ko.InputError as error:
            assert saved.name in str(error)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda manifest: manifest.update(version=4), "newer ko-jax.*Upgrade"),
        (lambda manifest: manifest.update(format="other"), "not a saved ko-jax result"),
        (lambda manifest: manifest["tables"]["statistics"]["columns"].pop(), "damaged"),
    ],
)
def test_a_file_that_cannot_be_understood_is_refused(saved, edit, message):
    edit_manifest(saved, edit)
    with pytest.raises(ko.InputError, match=message):
        ko.load(saved)


def test_other_files_are_refused_by_name(tmp_path):
    result = example_selection()
    for path in (result.export(tmp_path / "a.csv"), result.export(tmp_path / "a.xlsx"), tmp_path / "absent", tmp_path):
        with pytest.raises(ko.InputError, match=path.name):
            ko.load(path)


def test_an_interrupted_save_leaves_the_earlier_file(saved, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        example_selection(seed=1).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_file_of_format_1_that_was_saved_again_in_format_2_keeps_its_rules(tmp_path):
    released = Path(__file__).parents[1] / "release" / "saved" / "format_1_fdr.kojax"
    first, path = ko.load(released), shutil.copy(released, tmp_path / "again.kojax")
    edit_manifest(path, lambda own: own.update(version=2, kind="selection", facts=own["facts"] | {"rules": 1}))
    again = ko.load(ko.load(path).save(tmp_path / "today.kojax"))
    assert str(again.at(fdr=0.3)) == str(first.at(fdr=0.3)) and "saved in format 1" in again.notes[-1]
    todays = aggregate(first.statistics, error_level(fdr=0.1))
    assert again.table["frequency"].sum() == pytest.approx(13.225806) != todays.frequency.sum()
    with pytest.raises(ko.InputError, match="earlier ko-jax, without its covariance"):
        again.contrast({"x0": 1})


def test_a_notes_check_survives_whatever_its_words(tmp_path):
    notes = (Note("the fit had not settled", "items", "limit", ("a", "b"), "Mend it.", "between schools"),)
    result = example_selection()
    path = replace(result, record=replace(result.record, notes=notes)).save(tmp_path / "result.kojax")
    assert ko.load(path).record.notes == notes
