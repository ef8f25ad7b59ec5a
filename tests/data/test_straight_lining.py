import numpy as np
import pandas as pd
import pytest
from survey_frames import noise, noted, prepared


def answers(loading, cuts, seed=0, rows=1000, count=20):
    rng = np.random.default_rng(seed)
    latent = loading * rng.normal(size=(rows, 1)) + np.sqrt(1 - loading**2) * rng.normal(size=(rows, count))
    values = latent if cuts is None else np.digitize(latent, cuts).astype(float)
    values[rng.random(values.shape) < 0.05] = np.nan
    return pd.DataFrame(values).add_prefix("q")


def screened(frame, **arguments):
    return prepared(frame.assign(y=noise(77, len(frame))), **arguments)


@pytest.mark.parametrize("cuts", [[-1, 0, 1], None])
@pytest.mark.parametrize("end", ["min", "max"])
def test_straight_liners_are_dropped_unless_kept(cuts, end):
    frame = answers(0.4, cuts)
    frame.iloc[:20] = frame.agg(end).to_numpy()
    dataset = screened(frame)
    assert dataset.index.tolist() == list(range(20, 1000)) and noted(dataset, "20 straight-liners")
    assert len(screened(frame, straight_liners="keep").index) == 1000


def test_straight_liners_are_found_on_the_questions_of_scales():
    frame = answers(0.4, [-1, 0, 1]).assign(age=noise(1, 1000))
    frame.iloc[:20, :20] = 3.0
    assert len(screened(frame, scales={"s": "q?", "t": "q??"}).index) == 980


def test_a_few_are_only_doubted():
    frame = answers(0.2, [-1, 0, 1])
    frame.iloc[:7] = 3.0
    dataset = screened(frame)
    assert len(dataset.index) == 1000 and noted(dataset, "Warning: 7 students")


@pytest.mark.parametrize("loading", [0.3, 0.7, 0.9, 0.999])
@pytest.mark.parametrize("cuts", [[-1, 0, 1], [-2, -1.2, -0.5], [0.8], None])
def test_a_real_trait_with_a_ceiling_is_left_alone(loading, cuts):
    for seed, rows in enumerate((200, 1000, 3000)):
        dataset = screened(answers(loading, cuts, seed, rows, count=16))
        assert len(dataset.index) == rows and not noted(dataset, "straight")
