"""`ko-jax select` on the PISA sample from a cold start, and again with the compilation cache."""

import os
import resource
import subprocess
import sys
import tempfile
import time

from benchmarks.real_data import pisa_arguments
from benchmarks.runner import print_table


def main() -> None:
    arguments, rows = pisa_arguments(), []
    command = [sys.executable, "-m", "ko_jax", "select", arguments["data"], "--item-params", arguments["item_params"]]
    command += ["--items", ",".join(arguments["items"]), "--predictors", ",".join(arguments["predictors"])]
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "cached"):
            start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
            subprocess.run(command, check=True, capture_output=True, env=os.environ | {"KO_JAX_CACHE": cache})
            wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
            cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
            rows.append([name, f"{wall:.1f}", f"{cpu:.1f}", f"{after.ru_maxrss / 1e6:.1f}"])
    print_table(["start", "wall seconds", "CPU seconds", "peak GB"], rows)


if __name__ == "__main__":
    main()
