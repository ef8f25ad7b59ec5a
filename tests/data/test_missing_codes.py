import numpy as np
import pytest
from survey_frames import N, by_name, likert, noise, noted, prepared, put, refusal, survey


@pytest.mark.parametrize(
    ("values", "code", "rows"),
    [
        (likert(1), 99, 1),
        (likert(1), 9, 1),
        (likert(1, 2) - 1, 9, 12),
        (likert(1, 5), -9, 5),
        (likert(1, 10), 99, 5),
        (15 + noise(1), 999, 1),
        (500 + 80 * noise(1), 999, 8),
        (noise(1), -99, 2),
        (np.round(1e4 * np.exp(noise(1))), -9, 6),
    ],
)
def test_a_clear_code_is_refused_and_declaring_it_cures(values, code, rows):
    frame = survey(x=put(values, rows=rows, value=code))
    message = refusal(frame)
    assert f"'x' ({code}" in message and "missing=" in message
    assert np.isnan(by_name(prepared(frame, missing={"x": [code]}))["x"].values).sum() == rows


def test_a_doubtful_code_or_a_declared_continuous_column_gets_a_warning():
    assert noted(prepared(survey(x=put(likert(1, 7), rows=9, value=9))), "Warning: ", "'x' (9")
    assert noted(
        prepared(survey(x=put(likert(1), rows=9, value=99)), types={"x": "continuous"}), "Warning: ", "'x' (99"
    )


def test_a_value_labelled_as_a_gap_is_refused():
    frame = survey()
    frame.attrs["value_labels"] = {"b": {4: "Omitted or invalid"}}
    assert "'b' (4" in refusal(frame)


def test_honest_columns_raise_no_doubt():
    rng = np.random.default_rng(0)
    columns = {f"count{j}": rng.poisson(0.5 + j / 8, N) for j in range(40)}
    columns |= {f"change{j}": rng.poisson(2, N) - rng.poisson(2, N) for j in range(10)}
    columns |= {
        "nine": likert(1, 9),
        "percent": likert(2, 99),
        "sign": 2 * likert(3, 2) - 3,
        "odd": 2 * likert(4, 5) - 1,
    }
    assert not noted(prepared(survey(**columns)), "codes for a gap")


def test_codes_for_all_columns_spare_the_school_id():
    assert prepared(survey(s=np.arange(N) // 10), cluster="s", missing=[9]).cluster.max() == 39
