"""Check that an accelerator agrees with the CPU, and time both. Each runs in a process of its own."""

import argparse
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from unittest import mock

import jax
import numpy as np

import ko_jax as ko
from benchmarks.runner import print_table
from benchmarks.timing import timed

MOST_GAP = 1.5  # Standard errors, in any coefficient. Rounding sends the chains apart, so they agree as two seeds do.


@contextmanager
def accelerators_route() -> Iterator[None]:
    """Take every choice as on a GPU, on whatever device there is. Programs that were traced otherwise are forgotten."""
    jax.clear_caches()
    with (
        mock.patch("ko_jax.engine.runtime.devices.default_backend", lambda: "gpu"),
        mock.patch("jax.lax.platform_dependent", lambda *given, cpu, default: default(*given)),
    ):
        yield
    jax.clear_caches()


def run(students: int) -> tuple:
    sim, clocks = ko.simulate(students), []
    for _ in range(2):
        with timed() as times:
            result = ko.select(sim.data, items="item*", item_params=sim.item_params)
        clocks.append(f"{times['wall']:.1f}")
    return clocks, result.table.sort_index(), result.coefficients


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="cuda")
    parser.add_argument("--students", type=int, default=4000)
    arguments, results = parser.parse_args(), []
    for platform in (arguments.platform, "cpu"):
        os.environ["JAX_PLATFORMS"] = platform
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            results.append(process.submit(run, arguments.students).result())
    (clocks, table, terms), (cpu_clocks, cpu_table, cpu_terms) = results
    print_table(["platform", "first call, s", "second call, s"], [[arguments.platform, *clocks], ["cpu", *cpu_clocks]])
    gap = np.abs((terms["estimate"] - cpu_terms["estimate"]) / cpu_terms["se"]).max()
    differing = (table["selected"] != cpu_table["selected"]) & (
        (table["frequency"] - cpu_table["frequency"]).abs() > 0.5
    )
    print(f"Largest gap in a coefficient: {gap:.2f} standard errors. Clearly different decisions: {differing.sum()}.")
    raise SystemExit(int(gap > MOST_GAP or differing.any()))


if __name__ == "__main__":
    main()
