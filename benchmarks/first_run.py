"""`ko-jax select` on the PISA sample from a cold start, and again with the compilation cache: medians and ranges."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from statistics import median

from benchmarks.real_data import pisa_arguments
from benchmarks.runner import print_table

REPEATS = 5


def clock(command: list[str], cache: str) -> tuple[float, float, float]:
    """Return wall seconds, CPU seconds and the peak memory of any run so far, in GB."""
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"KO_JAX_CACHE": cache})
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, after.ru_maxrss / 1e6


def main() -> None:
    arguments, runs = pisa_arguments(), {"cold": [], "cached": []}
    command = [sys.executable, "-m", "ko_jax", "select", arguments["data"], "--item-params", arguments["item_params"]]
    command += ["--items", ",".join(arguments["items"]), "--predictors", ",".join(arguments["predictors"])]
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            for clocks in runs.values():
                clocks.append(clock(command, cache))
    print_table(
        ["start", "wall seconds", "CPU seconds", "peak GB"],
        (
            [name, *(f"{median(each):.1f} ({min(each):.1f} to {max(each):.1f})" for each in zip(*clocks, strict=True))]
            for name, clocks in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
