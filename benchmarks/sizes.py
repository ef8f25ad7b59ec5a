"""Time and peak memory of `ko.select` as the students grow. Run it on two cores."""

import os
from functools import partial

import numpy as np
import pandas as pd

import ko_jax as ko
from benchmarks.runner import Study, main
from benchmarks.tables import Table, largest, mean, number
from benchmarks.timing import in_fresh_process, passes, timed
from ko_jax.simulation import draw_test

SIZES = ((5000, 62), (50_000, 62), (500_000, 62))
REPEATED_CELLS = 4e6  # A larger size is run once.


def synthetic(students: int, predictors: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Five factors, every other predictor binary, 10% of cells missing, and effects on x0 to x9."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((students, predictors), np.float32)
    values += 0.8 * rng.standard_normal((students, 5), np.float32)[:, np.arange(predictors) % 5]
    values[:, 1::2] = values[:, 1::2] > 0
    answers, item_params = draw_test(
        rng, values[:, :10] @ np.resize([0.3, 0.3, -0.3, -0.3], 10) + rng.standard_normal(students)
    )
    values[rng.random(values.shape, np.float32) < 0.1] = np.nan
    return answers.astype(np.float32).join(pd.DataFrame(values).add_prefix("x")), item_params


def measure(students: int, predictors: int, cores: int, seed: int) -> dict[str, float]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    os.environ["KO_JAX_CACHE"] = "off"
    ko.setup()
    (data, item_params), row = synthetic(students, predictors, seed), {}
    for call in ("first", "warm")[: 1 + (students * predictors <= REPEATED_CELLS)]:
        with timed() as times:
            result = ko.select(data, items="item*", item_params=item_params)
        row |= {call: times["wall"], "last": times["wall"], "peak_gb": row.get("peak_gb", times["peak_gb"])}
    return row | {"passes": passes(result.live.analysis.estimation.fit)}


def first_over_second(runs: pd.DataFrame) -> str:
    above, below = runs["last"].groupby(level=0, sort=False).mean()
    return number(above / below, 1)


STUDIES = {
    **{f"{n}x{p}": Study(partial(in_fresh_process, measure, n, p, 2), 1) for n, p in SIZES},
    "one-core": Study(partial(in_fresh_process, measure, 50_000, 62, 1), 1),
}
COLUMNS = {
    "first call, s": mean("first", 0),
    "warm, s": mean("warm", 1),
    "passes": largest("passes", 0),
    "peak GB": largest("peak_gb", 1),
    "target, GB": ["", "", "at most 6"],
}
TABLES = [
    Table("sizes", "students by predictors", COLUMNS, {f"{n:,} by {p:,}": f"{n}x{p}" for n, p in SIZES}),
    Table(
        "growth",
        "times compared",
        {"ratio": first_over_second, "target": ["at most 10", "at most 10", "1.6 or more"]},
        {
            "50,000 students over 5,000": "50000x62 5000x62",
            "500,000 over 50,000": "500000x62 50000x62",
            "one core over two, at 50,000": "one-core 50000x62",
        },
    ),
]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
