"""Clocks for the speed benchmarks."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import jax.monitoring

COMPILING = "/jax/core/compile/backend_compile_duration"


@contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Fill a dictionary with wall and CPU seconds, XLA's compilation among them, and the process's peak memory."""
    times = {"compile": 0.0}

    def listen(event: str, seconds: float, **_: object) -> None:
        times["compile"] += seconds * (event == COMPILING)

    jax.monitoring.register_event_duration_secs_listener(listen)
    wall, cpu = time.perf_counter(), time.process_time()
    yield times
    times |= {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    jax.monitoring.unregister_event_duration_listener(listen)
    times["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
