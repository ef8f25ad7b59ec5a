"""Time and peak memory of reading one country's wanted columns from a wide file, beside reading all of it.

python benchmarks/reading.py --rows 40000 --columns 1000
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from ko_jax import read

COUNTRIES = 20
WANTED_COLUMNS = 100
WHOLE_READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet, "sav": pyreadstat.read_sav}


def write(folder: Path, rows: int, columns: int) -> None:
    answers = np.random.default_rng(0).integers(1, 5, (rows, columns), dtype=np.int8)
    frame = pd.DataFrame(answers).add_prefix("q")
    frame.insert(0, "CNT", [f"C{row * COUNTRIES // rows}" for row in range(rows)])
    frame.to_csv(folder / "study.csv", index=False)
    frame.to_parquet(folder / "study.parquet")
    pyreadstat.write_sav(frame, folder / "study.sav", row_compress=True)


def measure(path: Path, subset: bool) -> tuple[float, float]:
    """Return the CPU seconds and the megabytes by which the read raises the process's peak (on Linux)."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    if subset:
        read(path, columns=[f"q{column}" for column in range(WANTED_COLUMNS)], where={"CNT": f"C{COUNTRIES // 2}"})
    else:
        WHOLE_READERS[path.suffix[1:]](path)
    return time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=40_000)
    parser.add_argument("--columns", type=int, default=1_000)
    size = parser.parse_args()
    # A fresh process for each task, since a peak never falls.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        pool.submit(write, Path(folder), size.rows, size.columns).result()
        print("| format | the subset | the whole file |\n|---|---|---|")
        for kind in WHOLE_READERS:
            runs = [pool.submit(measure, Path(folder, f"study.{kind}"), subset).result() for subset in (True, False)]
            print(f"| {kind} | " + " | ".join(f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in runs) + " |")


if __name__ == "__main__":
    main()
