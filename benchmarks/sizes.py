"""Time and peak memory of `ko.select` as students and predictors grow. Each size runs in a process of its own."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import ko_jax as ko
from benchmarks.timing import timed
from ko_jax.simulation import draw_test

SIZES = ["5000x62", "50000x62", "500000x62", "5000x300", "5000x1000"]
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


def measure(size: str) -> str:
    os.environ["KO_JAX_CACHE"] = "off"
    ko.setup()
    students, predictors = map(int, size.split("x"))
    (data, item_params), calls = synthetic(students, predictors), []
    for _ in range(1 + (students * predictors <= REPEATED_CELLS)):
        with timed() as times:
            result = ko.select(data, items="item*", item_params=item_params)
        calls.append(times)
    found = sum(int(name[1:]) < 10 for name in result.selected)
    seconds = f"{calls[0]['wall']:.0f} | " + (f"{calls[1]['wall']:.1f}" if calls[1:] else "")
    outcome = f"{result.record.facts.iterations} | {found} | {len(result.selected) - found}"
    return f"| {size} | {seconds} | {calls[0]['peak_gb']:.1f} | {outcome} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES, help="STUDENTSxPREDICTORS")
    sizes = parser.parse_args().sizes
    print(
        "| size | first call, s | second call, s | peak GB | iterations | true found | false |\n" + "| --- " * 7 + "|"
    )
    for size in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(measure, size).result(), flush=True)


if __name__ == "__main__":
    main()
