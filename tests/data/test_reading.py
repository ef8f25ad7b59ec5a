"""Subsets, metadata and frames, in every format."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ko_jax import InputError, inspect, read
from ko_jax.data import limits
from ko_jax.data.files import grid, opening, statistical, table

STUDY = pd.DataFrame(
    {
        "CNT": ["NZL"] * 4 + ["JPN"] * 5 + ["NZL", "USA", "NZL"],
        "q1": np.tile([1.0, 2, 9, np.nan], 3),
        "q2": np.arange(12) / 7,
        "z": np.arange(12.0),
    }
)
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    path = tmp_path / f"study.{request.param}"
    WRITERS[request.param](STUDY, path)
    return path


@pytest.fixture
def labelled(tmp_path):
    pyreadstat.write_sav(
        STUDY,
        path := tmp_path / "labelled.sav",
        column_labels={"q1": "Books"},
        variable_value_labels={"q1": {1: "few", 2: "many", 9: "Omitted"}, "CNT": {"JPN": "Japan"}},
        variable_measure={"q1": "ordinal"},
        missing_ranges={"q1": [9], "z": [{"lo": 10, "hi": 99}]},
    )
    return path


def test_a_subset_read_in_chunks_equals_the_subset_of_the_whole(path, monkeypatch):
    monkeypatch.setattr(grid, "CHUNK_CELLS", 8)
    monkeypatch.setattr(opening, "CHUNK_CELLS", 8)
    monkeypatch.setattr(statistical, "WINDOW_CELLS", 8)
    frame = read(path, columns=["z", "q*"], where={"CNT": ["nzl", "USA"]}, missing={"q1": [9]})
    expected = STUDY.loc[STUDY.CNT != "JPN", ["z", "q1", "q2"]].replace({"q1": {9: np.nan}})
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False)


def test_too_many_cells_are_refused_but_a_subset_is_read(path, monkeypatch):
    monkeypatch.setattr(table, "MOST_CELLS", 30)
    with pytest.raises(InputError, match="limit of 30 cells"):
        read(path)
    assert read(path, where={"CNT": "JPN"}).shape == (5, 4)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "sav", "zsav", "dta", "xpt", "tsv.gz"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    WRITERS[kind](pd.concat([STUDY] * 20, ignore_index=True), path := tmp_path / f"study.{kind}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize("kind", ["tsv.gz", "xlsx", "parquet", "sav"])
def test_too_many_students_are_refused_before_a_cell_is_read(tmp_path, kind, monkeypatch):
    WRITERS[kind](STUDY, path := tmp_path / f"study.{kind}")
    monkeypatch.setattr(limits, "MOST_STUDENTS", 11)
    assert len(inspect(path, where={"CNT": "JPN"})) == 4
    monkeypatch.delattr(table.RowFilter, "__call__")
    with pytest.raises(InputError, match="12 rows.*limit of 11 students"):
        inspect(path)


def test_a_transport_file_cut_at_the_end_of_a_record_is_refused(tmp_path):
    pyreadstat.write_xport(pd.concat([STUDY] * 20, ignore_index=True), path := tmp_path / "study.xpt")
    path.write_bytes(path.read_bytes()[:-160])
    with pytest.raises(InputError, match="middle of a row"):
        read(path)


@pytest.mark.parametrize("at", [72, 80, 200], ids=["compression", "rows", "name"])
def test_a_compressed_spss_file_with_a_damaged_header_is_refused(tmp_path, at):
    WRITERS["zsav"](STUDY[["z"]], path := tmp_path / "study.zsav")
    path.write_bytes(path.read_bytes()[:at] + bytes(4) + path.read_bytes()[at + 4 :])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_a_portable_file(tmp_path):
    pyreadstat.write_por(study := STUDY.rename(columns=str.upper), path := tmp_path / "study.por")
    pd.testing.assert_frame_equal(read(path, where={"CNT": "JPN"}), study[study.CNT == "JPN"], check_dtype=False)


@pytest.mark.parametrize(
    ("word", "encoding"), [("Größe", "latin-1"), ("ağırlık", "cp1254"), ("身長", "shift_jis"), ("신장", "euc_kr")]
)
def test_an_spss_file_in_another_encoding(tmp_path, word, encoding):
    stand_in = "X" * len(word.encode(encoding))
    pyreadstat.write_sav(STUDY[["z"]], path := tmp_path / "study.sav", column_labels=[stand_in])
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    with pytest.raises(InputError, match="encoding="):
        read(path)
    assert read(path, encoding=encoding).attrs["labels"] == {"z": word}


def test_a_gap_can_be_declared_by_its_label_and_one_that_matches_nothing_is_said(labelled):
    frame = read(labelled, missing={"q1": ["MANY", "mnay", 7], "CNT": ["Japan"]})
    assert frame["q1"].max() == 1 and frame["CNT"].isna().sum() == 5
    assert [note[:30] for note in frame.attrs["notes"][-2:]] == [
        "Warning: missing= has 'mnay', ",
        "missing= has 7, which no cell ",
    ]
    assert sum("missing=" in note for note in frame.attrs["notes"]) == 2


def test_value_labels_survive_parquet(labelled, tmp_path):
    read(labelled).to_parquet(path := tmp_path / "saved.parquet")
    assert read(path).attrs["value_labels"] == read(labelled).attrs["value_labels"]
    assert read(path, where={"q1": "many"}).index.tolist() == [1, 5, 9]


def test_labels_are_kept_beside_the_codes_and_declared_codes_become_gaps(labelled):
    frame = read(labelled)
    np.testing.assert_array_equal(frame["q1"][:4], [1, 2, np.nan, np.nan])
    assert frame["z"].max() == 9
    assert frame.attrs["labels"] == {"q1": "Books"}
    assert frame.attrs["value_labels"]["q1"][2] == "many"
    assert frame.attrs["measures"]["q1"] == "ordinal"
    assert "5 cells" in frame.attrs["notes"][0]
    assert frame["q1"].attrs["value_labels"] is frame.attrs["value_labels"]  # Not copied by each operation.


def test_kept_codes_are_recorded_and_blanked_by_a_later_read(labelled):
    kept = read(labelled, keep_missing="q*")
    assert kept["q1"].max() == 9
    assert kept.attrs["missing_codes"] == {"q1": [9]}
    assert read(kept)["q1"].max() == 2


def test_statas_lettered_gaps(tmp_path):
    answers = pd.DataFrame({"q": [1.0, "a", 2.5, "b"]})
    pyreadstat.write_dta(answers, path := tmp_path / "q.dta", missing_user_values={"q": ["a", "b"]})
    np.testing.assert_array_equal(read(path)["q"], [1, np.nan, 2.5, np.nan])
    assert read(path, keep_missing="q")["q"].tolist() == ["1", "a", "2.5", "b"]


def test_where_takes_a_value_label(labelled):
    assert read(labelled, where={"CNT": "Japan", "q1": "many"}).index.tolist() == [5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"CNT": ["JPN", "NZ"]}}, "'NZ' in 'CNT'. Did you mean 'NZL'"),
        ({"where": {"CNT": "USA", "z": 0}}, "together"),
        ({"where": "CNT"}, "must be a dictionary"),
        ({"columns": "q3"}, "columns: no column"),
        ({"missing": {"Z": [9]}}, "missing: no column"),
        ({"encoding": "klingon"}, "a known encoding"),
        ({"sheet": "pupils"}, "no meaning"),
        ({"header": 0}, "counted from 1"),
    ],
)
def test_a_mistaken_argument_is_named(options, message):
    with pytest.raises(InputError, match=message):
        read(STUDY, **options)


def test_a_mistyped_path_suggests_the_nearest_file(labelled):
    with pytest.raises(InputError, match="mean 'labelled.sav'"):
        read(labelled.with_name("labeled.sav"))


def test_a_frame_is_tidied_in_a_copy_that_keeps_index_order_and_attrs():
    books = pd.Categorical(["many", "few ", "N/A", "few"], ["few", "few ", "many", "N/A"], ordered=True)
    original = pd.DataFrame({" books": books, 7: ["1", 2.5, None, "NA"], "x": [1.0, 2, 3, 9]}, index=list("abbc"))
    original.attrs = {"study": "ours", "notes": ["Earlier."]}
    before = original.copy()
    frame = read(original, missing=[9])
    frame.iloc[0, 2] = -1
    assert list(frame) == ["books", "7", "x"]
    assert frame.index.equals(original.index)
    assert frame["books"].dtype == pd.CategoricalDtype(["few", "many"], ordered=True)
    assert frame["books"].cat.codes.tolist() == [1, 0, -1, 0]
    np.testing.assert_array_equal(frame[["7", "x"]].T, [[1, 2.5, np.nan, np.nan], [-1, 2, 3, np.nan]])
    assert (frame.attrs["study"], frame.attrs["notes"][0]) == ("ours", "Earlier.")
    pd.testing.assert_frame_equal(original, before)
    assert original.attrs == before.attrs


def test_a_repeated_name_matters_only_where_it_is_wanted():
    frame = pd.DataFrame([[1, 2, 3]], columns=["a", "a ", "b"])
    assert read(frame, columns="b").to_dict("list") == {"b": [3]}
    with pytest.raises(InputError, match="several columns are named 'a'"):
        read(frame)


CELLS = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=3), st.sampled_from([9, "9", "1,5", "NA"])
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(CELLS, CELLS), max_size=4), st.sampled_from([None, "category", "str"]), st.booleans())
def test_any_small_frame_keeps_its_shape_or_gives_an_input_error(rows, dtype, nullable):
    original = pd.DataFrame(rows, columns=["a", "b"], dtype=object).astype(dtype or object)
    try:
        frame = read(original.convert_dtypes() if nullable else original, missing=[9, "x"])
    except InputError:
        return
    assert frame.shape == original.shape
    assert frame.isna().to_numpy()[original.isna().to_numpy()].all()
