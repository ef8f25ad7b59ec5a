"""`survey=`, on made-up files with the studies' names."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from survey_frames import N, by_name, likert, noise, noted, prepared, refusal, with_items

from ko_jax.data.loading import read_by
from ko_jax.data.spec import data_spec

SCHOOL, WEIGHT = np.arange(N) // 10, np.exp(noise(5) / 3)
RIGHT = with_items(count=8).filter(regex=r"i\d").to_numpy()


def answers(ids, names, codes, labels):
    frame = ids.join(pd.DataFrame(np.where(RIGHT[:, : len(names)], *codes), columns=names))
    frame.attrs["value_labels"] = dict.fromkeys(names, labels)
    return frame


def pisa():
    ids = pd.DataFrame({"CNT": np.where(SCHOOL < 20, "AAA", "BBB"), "CNTSCHID": SCHOOL, "CNTSTUID": range(N)})
    halves = hadamard(32)[:, 1 + SCHOOL // 2] * (2 * (SCHOOL % 2) - 1)
    replicates = {f"W_FSTURWT{k + 1}": WEIGHT * (1 + half / 2) for k, half in enumerate(halves)}
    background = {"ST004D01T": likert(1, 2), "ST013Q01TA": likert(2), "ESCS": noise(3), "PV1SCIE": noise(4)}
    names = ["CS269Q04S", "DS269Q01C", "DS304Q03aC", "CS408Q01S", "CM033Q01S", "DS269Q04RC", "CS269Q04T"]
    return [
        ids.assign(**background, W_FSTUWT=WEIGHT, **replicates, VER_DAT="May"),
        answers(ids.assign(VER_DAT="June"), names, (11, 1), {1: "01 - No credit", 11: "11 - Full credit"}),
        ids.drop_duplicates("CNTSCHID").drop(columns="CNTSTUID").assign(SCHSIZE=noise(6, 40)),
    ]


def timss(country=36):
    ids = pd.DataFrame({"IDCNTRY": country, "IDSCHOOL": SCHOOL // 2, "IDCLASS": SCHOOL, "IDSTUD": range(N)})
    design = {"TOTWGT": WEIGHT, "JKZONE": SCHOOL // 4, "JKREP": SCHOOL // 2 % 2}
    names = ["ME52024", "ME52058A", "ME72007A", "ME72007B", "ME72007", "SE52006", "ME52024_S"]
    scored = answers(ids, names, (10, 79), {10: "CORRECT RESPONSE", 79: "INCORRECT RESPONSE"})
    scored.attrs["labels"] = {"ME72007": "STATEMENTS (DERIVED) (1)"}
    background = {"ITSEX": likert(1, 2), "BSBG04": likert(2), "BSBGHER": noise(country), "BSDMCORP": noise(4)}
    return [ids.assign(**background, **design), scored]


def test_pisa_in_one_call():
    dataset = prepared(pisa(), survey="pisa", items="science")
    assert dataset.items.names == ("CS269Q04S", "DS269Q01C", "DS304Q03aC", "CS408Q01S")
    np.testing.assert_array_equal(dataset.items.responses, RIGHT[:, :4])
    np.testing.assert_array_equal([dataset.cluster, dataset.design.weights], [SCHOOL, WEIGHT])
    assert list(by_name(dataset)) == ["ST004D01T", "ESCS"] and dataset.design.scale == 4 / 32
    assert noted(dataset, "survey='pisa' chose", "'CNTSCHID'", "'W_FSTUWT'") and not noted(dataset, "Warning")


def test_timss_of_two_countries_in_one_call():
    dataset = prepared([*timss(36), *timss(40)], survey="timss", items="maths")
    assert dataset.items.names == ("ME52024", "ME52058A", "ME72007") and noted(dataset, "parts", "'ME72007A'")
    assert (dataset.cluster.max(), dataset.design.units.max(), dataset.design.unit_name) == (79, 39, "IDSCHOOL")
    assert list(by_name(dataset)) == ["ITSEX", "BSBGHER"] and dataset.design.replicates.shape == (2 * N, 20)


def test_each_choice_can_be_replaced_or_turned_off():
    dataset = prepared(pisa(), survey="pisa", items="[CD]S*[0-9][SC]", predictors="*", cluster=[], weights="")
    assert list(by_name(dataset)) == ["CNT", "ST004D01T", "ST013Q01TA", "ESCS", "SCHSIZE"]
    assert len(dataset.items.names) == 3
    assert dataset.cluster is dataset.design.replicates is None and not dataset.design.weighted
    assert prepared(pisa(), survey="pisa", outcome="PV1SCIE", replicate_weights=[]).design.replicates is None


@pytest.mark.parametrize(
    ("files", "survey", "items", "words"),
    [
        (3, "pisa", "sceince", "mean 'science'"),
        (1, "pisa", "science", "file of answers"),
        (3, "timss", "science", "lack"),
    ],
)
def test_a_call_that_does_not_fit_the_download_is_refused(files, survey, items, words):
    assert words in refusal(pisa()[:files], survey=survey, items=items)


def test_by_finds_its_column_through_a_survey_stacked_files_and_long_format():
    stacked = read_by([*timss(36), *timss(40)], data_spec(survey="timss"), "IDCNTRY")
    assert stacked.value_counts().to_dict() == {36: N, 40: N}
    long = pd.DataFrame({"id": [1, 1, 2], "land": ["A", "A", "B"], "item": ["p", "q", "p"], "score": 1})
    assert read_by(long, data_spec(long=["id", "item", "score"]), "land").tolist() == ["A", "B"]
