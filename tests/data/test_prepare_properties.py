"""Any small frame gives a valid Dataset or an InputError, and `inspect` knows which."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from survey_frames import prepared

from ko_jax.data.prepare import inspect
from ko_jax.data.spec import TYPES
from ko_jax.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MAKERS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "positive": lambda rng, n: rng.lognormal(size=n),
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-200,
    "binary": lambda rng, n: rng.integers(0, 2, n),
    "likert": lambda rng, n: rng.integers(1, 5, n),
    "count": lambda rng, n: rng.geometric(0.4, n),
    "rare": lambda rng, n: rng.random(n) < 0.08,
    "groups": lambda rng, n: rng.integers(0, 8, n),
    "constant": lambda rng, n: np.ones(n),
    "serial": lambda rng, n: np.arange(n),
    "text": lambda rng, n: rng.choice(["a", "b", "c c", "é"], n, p=[0.5, 0.3, 0.17, 0.03]),
    "nullable": lambda rng, n: pd.array(rng.random(n) < 0.5, dtype="boolean"),
    "ordered": lambda rng, n: pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "mid", "hi"], ordered=True),
    "unordered": lambda rng, n: pd.Categorical(rng.integers(0, 3, n)),
    "date": lambda rng, n: pd.to_datetime(rng.integers(0, 5, n), unit="D"),
}
SOUND = ["normal", "binary", "likert", "count"]
ODD_CELLS = [99, -9, np.inf, 1e300, "x", " ", None, True]
OPTIONS = [
    {"cluster": "s"},
    {"cluster": "x0"},
    {"cluster": ["s", "x1"]},
    {"weights": "w"},
    {"weights": "x1"},
    {"weights": "w", "jackknife": ("s", "x2")},
    {"weights": "w", "replicate_weights": "x[12]", "replicate_method": "jk2"},
    {"scales": {"scale": "x[012]"}},
    {"groups": {"group": ["x0", "x3"]}},
    {"adjust": "x3"},
    {"predictors": ["x3", "x0"]},
    {"missing": [99, -9]},
    {"item_params": pd.DataFrame({"item": ["y0", "y1", "y2"], "slope": 1.0, "intercept1": 0.0, "intercept2": 0.1})},
    *({"types": {name: kind}} for name in ("x0", "y0") for kind in TYPES),
]


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    rows = int(rng.choice([0, 1, 31, 90, 200], p=[0.02, 0.02, 0.16, 0.4, 0.4]))
    columns = {"s": pd.Series(MAKERS["groups"](rng, rows)), "w": pd.Series(MAKERS["positive"](rng, rows))}
    for name in ("y0", "y1", "y2", "x0", "x1", "x2", "x3"):
        kinds = SOUND if rng.random() < (0.9 if name < "y" and rows > 100 or name > "y" else 0.3) else list(MAKERS)
        column = pd.Series(MAKERS[draw(st.sampled_from(kinds))](rng, rows))
        column = column.mask(rng.random(rows) < rng.choice([0, 0.2, 0.8, 1], p=[0.5, 0.4, 0.07, 0.03]))
        if rows and rng.random() < 0.06:
            column = column.astype(object)
            column.iloc[0] = draw(st.sampled_from(ODD_CELLS))
        columns[name] = column
    if rng.random() < 0.3:
        columns["x3"] = columns["x3"].mask(columns["x0"].isin(columns["x0"].iloc[-1:]))
    arguments = dict(draw(st.sampled_from([{"items": "y?"}, {"outcome": "y0"}, {"items": "y?"}, {"outcome": "y[01]"}])))
    for option in draw(st.lists(st.sampled_from(OPTIONS), max_size=2)):
        arguments |= option
    return pd.DataFrame(columns), arguments


def check(source, arguments):
    try:
        dataset = prepared(source, **arguments)
    except InputError:
        dataset = None
    try:
        notes = inspect(source, **arguments).attrs["notes"]
    except InputError:
        assert dataset is None
    else:
        assert any(note.startswith("Refused: ") for note in notes) == (dataset is None)


seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@settings(seeded, max_examples=150)
@given(cases())
def test_any_frame(case):
    check(*case)


@settings(seeded, max_examples=40)
@given(cases())
def test_any_csv_file(tmp_path, case):
    frame, arguments = case
    frame.to_csv(tmp_path / "data.csv", index=False)
    check(tmp_path / "data.csv", arguments)
