import numpy as np
import openpyxl
import pandas as pd
import pytest

from ko_jax import InputError
from ko_jax.data.items.tables import read_item_params

NAN = np.nan
BASE = {"item": ["right", "partial"], "slope": [0.8, 1.2]}
# The same two items in each form: their steps lie at 0.5, and at -0.7 and 0.1.
INTERCEPTS = {"intercept1": [-0.4, 0.84], "intercept2": [NAN, -0.12]}
AROUND = {"difficulty": [0.5, -0.3], "step1": [NAN, 0.4], "step2": [NAN, -0.4]}
FORMS = {
    None: INTERCEPTS,
    "intercept": {"intercept": [-0.4, NAN], "intercept1": [NAN, 0.84], "intercept2": [NAN, -0.12]},
    "pisa": AROUND,
    "TIMSS": {"Location (bj)": [0.5, -0.3], "Step 1 (dj1)": [0, 0.4], "Step 2 (dj2)": [0, -0.4]},
    "conquest": {"b": [0.5, -0.3], "tau1": [NAN, -0.4], "tau2": [NAN, 0.4]},
    "absolute": {"b": [0.5, NAN], "b1": [NAN, -0.7], "b2": [NAN, 0.1]},
}
MIRT = {"d": [-0.4, NAN], "u": [1, NAN], "ak0": [NAN, 0], "ak1": [NAN, 1], "ak2": [NAN, 2], "d0": [NAN, 0]}
MIRT |= {"d1": [NAN, 0.84], "d2": [NAN, 0.72]}  # By score: the sums of the steps' intercepts.
EXPECTED = np.array([[0.8, -0.4, NAN], [1.2, 0.84, -0.12]])


def table(*parts, **columns):
    return pd.DataFrame({name: cells for part in (BASE, *parts, columns) for name, cells in part.items()})


@pytest.mark.parametrize("convention", FORMS)
def test_every_convention_gives_the_same_items(convention):
    result = read_item_params(table(FORMS[convention], c=[0.2, NAN]), convention, 1.7)
    assert list(result) == ["slope", "intercept1", "intercept2", "guessing", "residual_sd"]
    assert result.index.tolist() == BASE["item"]
    np.testing.assert_allclose(result, np.column_stack([1.7 * EXPECTED, [0.2, 0], [NAN, NAN]]))


def test_with_both_forms_the_intercepts_decide_unless_a_convention_is_named():
    both = table(INTERCEPTS, AROUND, difficulty=[0, -0.3])
    plain, named = read_item_params(both), read_item_params(both, "pisa", 1)
    np.testing.assert_allclose(plain.iloc[:, :3], EXPECTED)
    assert named.loc["right", "intercept1"] == 0
    assert "'difficulty'" in str(plain.attrs["notes"][-1])
    assert "'intercept1'" in str(named.attrs["notes"][-1])


def test_names_come_from_the_index_and_a_result_can_be_read_again():
    result = read_item_params(table(intercept=[0.1, 0.2], residual_sd=[NAN, 0.5]).set_index("item"))
    assert result["residual_sd"]["partial"] == 0.5
    pd.testing.assert_frame_equal(read_item_params(result), result)


def test_a_spreadsheets_export_keeps_its_item_names(tmp_path):
    (path := tmp_path / "items.csv").write_text("Parameters\n Item ;SLOPE;Intercept\n001;0,8;-0,4\n002;1,200;0,84\n")
    result = read_item_params(path)
    assert result.index.tolist() == ["001", "002"]
    np.testing.assert_allclose(result.iloc[:, :2], EXPECTED[:, :2])


def test_mirts_table_as_r_writes_it(tmp_path):
    printed = table(MIRT, g=[0.2, NAN]).rename(columns={"item": "", "slope": "a1"})
    printed.to_csv(path := tmp_path / "coef.csv", index=False, na_rep="NA", quoting=2)
    for result in (
        read_item_params(path, "mirt", model="gpcm"),
        read_item_params(printed.assign(model="gpcm"), "mirt"),
    ):
        assert result.index.tolist() == BASE["item"]
        np.testing.assert_allclose(result.iloc[:, :4], np.column_stack([EXPECTED, [0.2, 0]]))
    assert read_item_params(printed[:1], "mirt")["intercept1"].tolist() == [-0.4]


@pytest.mark.parametrize(
    ("columns", "convention", "scaling"),
    [
        (INTERCEPTS, None, None),
        (FORMS["absolute"], "absolute", 1),
        ({"d": [-0.4, NAN], "d1": [NAN, 0.84], "d2": [NAN, -0.12], "itemtype": ["2PL", "graded"]}, "mirt", None),
    ],
)
def test_a_graded_tables_intercepts_are_taken_as_they_stand(columns, convention, scaling):
    result = read_item_params(table(columns), convention, scaling, "graded")
    np.testing.assert_allclose(result.iloc[:, :3], EXPECTED)
    assert any("score k or more" in note.text for note in result.attrs["notes"])


def test_the_ieas_sheet_with_merged_headings_and_unnamed_errors(tmp_path):
    book, headings = (
        openpyxl.Workbook(),
        ["Slope (ai)", "Location (bi)", "Guessing (ci)", "Step 1 (di1)", "Step 2 (di2)"],
    )
    book.active.append(["Item parameters of the concurrent calibration"])
    book.active.append(["Item", None, None, *(cell for heading in headings for cell in (heading, None))])
    book.active.append([None, "B01_01", "right", 0.8, 0.11, 0.5, 0.12, 0.2, 0.13, "", "", "", ""])
    book.active.append([None, "B01_02", "partial", 1.2, 0.14, -0.3, 0.15, "", "", 0.4, 0.16, -0.4, 0.17])
    book.save(path := tmp_path / "sheet.xlsx")
    result = read_item_params(path, "timss", 1.7, columns=BASE["item"])
    assert result.index.tolist() == BASE["item"]
    np.testing.assert_allclose(result.iloc[:, :4], np.column_stack([1.7 * EXPECTED, [0.2, 0]]))


def test_steps_that_are_off_centre_or_padded_are_doubted():
    off_centre = read_item_params(table(AROUND, step2=[NAN, 1.0]), "pisa", 1)
    padded = read_item_params(table(INTERCEPTS, intercept2=[0, -0.12]))
    assert str(off_centre.attrs["notes"][0]).startswith("Warning: the steps of 'partial'")
    assert str(padded.attrs["notes"][0]).startswith("Warning: the last intercept of 'right'")


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (table(AROUND), (), "Name its item_convention"),
        (table(AROUND), (None, 1.7), "Name its item_convention"),
        (table(AROUND), ("pisa",), "needs item_scaling"),
        (table(AROUND), ("piza", 1.7), "mean 'pisa'"),
        (table(MIRT), ("mirt",), "'partial': d1.*item_model='gpcm' or item_model='graded'"),
        (table(MIRT, itemtype=["3PL", "graded"]), ("mirt",), "'partial': a graded model. Give item_model"),
        (table(MIRT, itemtype=["3PL", "nominal"]), ("mirt",), "'partial': a nominal model"),
        (table(MIRT), ("mirt", None, "graded"), "'partial': a d0"),
        (table(AROUND), ("pisa", 1.7, "graded"), "'partial': partial credit parameters"),
        (table(INTERCEPTS, model=["2pl", "gpcm"]), (None, None, "graded"), "'partial': partial credit parameters"),
        (table(INTERCEPTS, intercept2=[NAN, 0.9]), (None, None, "graded"), "'partial': intercepts that do not fall"),
        (table(MIRT, u=[0.95, NAN]), ("mirt", None, "gpcm"), "'right': an upper asymptote"),
        (table(MIRT, u=[999, NAN]), ("mirt", None, "gpcm"), "'right': an upper asymptote"),
        (table(MIRT, ak1=[NAN, 0.7]), ("mirt", None, "gpcm"), "no GPCM"),
        (table(MIRT, a2=[0, 0.5]), ("mirt", None, "gpcm"), "'partial': a slope on a further trait"),
        (table(b=[0.5, 0.1]), ("mirt",), "IRTpars"),
        (table(AROUND), ("absolute", 1), "does not fit"),
        (table(FORMS["absolute"]), ("pisa", 1), "does not fit"),
        (table(INTERCEPTS), ("pisa", 1.7), "leave the convention out"),
        (table(INTERCEPTS).drop(columns="item"), (), "needs a column 'item'"),
        (table(INTERCEPTS, item=["a", "a"]), (), "'a': several rows"),
        (table(INTERCEPTS, a=[1, 1]), (), "all stand for the slope"),
        (table(INTERCEPTS, slope=[NAN, 1]), (), "'right': no slope"),
        (table(INTERCEPTS, slope=["0.8*", 1]), (), "'right': '0.8\\*' in 'slope'"),
        (table(INTERCEPTS, intercept1=[0, NAN]), (), "'partial': a gap before"),
        (table(INTERCEPTS, intercept=[1, NAN]), (), "different values"),
        (table(INTERCEPTS, c=[20, 0]), (), "outside"),
        (table(INTERCEPTS, c=[0, 0.2]), (), "only right-or-wrong"),
        (table(INTERCEPTS, model=["2PL", "GRM"]), (), "graded"),
        (table(INTERCEPTS, residual_sd=[1, NAN]), (None, 1.7), "no meaning"),
    ],
)
def test_a_doubtful_table_is_refused(source, arguments, message):
    with pytest.raises(InputError, match=message):
        read_item_params(source, *arguments)
