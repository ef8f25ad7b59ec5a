"""CPU seconds beside those of the release's checkout, which KO_JAX_RELEASE names."""

import os
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import ko_jax as ko
from benchmarks.real_data import arguments_for
from benchmarks.runner import ROOT, Study, in_parts, main
from benchmarks.sizes import synthetic
from benchmarks.tables import Table, mean, ratio

# It never calls `ko.setup`, so no cache on disk serves either checkout.
WORKER = """
import pickle, resource, sys, time
from ko_jax import select
while sys.stdin.buffer.peek():
    arguments, start = pickle.load(sys.stdin.buffer), time.process_time()
    select(**arguments)
    print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, flush=True)
"""


def checkouts() -> dict[str, Path]:
    if not (release := os.environ.get("KO_JAX_RELEASE")) or not Path(release, "ko_jax").is_dir():
        raise SystemExit("Set KO_JAX_RELEASE to a checkout of the release.")
    return {"ours": ROOT, "other": Path(release)}


def start(checkout: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": ".", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=checkout, env=environment, **pipes)


lasting_worker = cache(start)  # It ends with this process, which closes its input.


def measure(worker: subprocess.Popen, name: str, arguments: dict[str, Any]) -> dict[str, float]:
    """Return the call's CPU seconds, and the worker's peak memory."""
    pickle.dump(arguments, worker.stdin)
    worker.stdin.flush()
    return dict(zip((name, f"{name}_gb"), map(float, worker.stdout.readline().split()), strict=True))


def first_calls(arguments: dict[str, Any]) -> dict[str, float]:
    row = {}
    for name, checkout in checkouts().items():
        with start(checkout) as worker:
            row |= measure(worker, name, arguments)
    return row


def pisa(seed: int) -> dict[str, float]:
    call = arguments_for("pisa2018_tur") | {"seed": seed}
    default, plain = first_calls(call), first_calls(call | {"outcome": "PV1READ", "replicate_weights": []})
    both = {"ours": default["ours"], "other": plain["ours"]}
    return in_parts("default", default) | in_parts("plain", plain) | in_parts("both", both)


def paper(seed: int) -> dict[str, float]:
    sim, row = ko.simulate(seed=seed), {}
    call = {"data": sim.data, "items": "item*", "item_params": sim.item_params, "seed": seed}
    for name, checkout in 2 * list(checkouts().items()):  # The first round compiles whatever these data need.
        row[name] = measure(lasting_worker(checkout), name, call)[name]
    return row


def wide(seed: int) -> dict[str, float]:
    data, item_params = synthetic(5000, 1000, seed)
    return first_calls({"data": data, "items": "item*", "item_params": item_params})


COLUMNS = {
    "CPU seconds": mean("ours", 1),
    "beside": ["the release", "the release", "the row above", "the release", "the release"],
    "its seconds": mean("other", 1),
    "ratio": ratio("ours", "other"),
    "target": ["at most 0.25", "", "at most 1.5", "at most 1.2", "at most 0.33, in 3 GB"],
    "peak GB": mean("ours_gb", 1),
    "its GB": mean("other_gb", 1),
}
ROWS = {
    "PISA 2018, the default call": "pisa:default",
    "one plausible value, no replicates": "pisa:plain",
    "the default call again": "pisa:both",
    "the paper's design, warm": "paper",
    "5,000 by 1,000": "wide",
}
STUDIES = {"pisa": Study(pisa, 1), "paper": Study(paper, 10), "wide": Study(wide, 1)}
TABLES = [Table("beside", "call", COLUMNS, ROWS)]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
