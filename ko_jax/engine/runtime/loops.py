"""Scans whose steps are programs.

Under a transformation they are JAX's own. Called plainly, they queue the same programs one after another and do not
wait. So the sweep, which is dear to compile, is compiled once for all the stages, and Ctrl-C works between two steps.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.multihost_utils import process_allgather

from ko_jax.engine.runtime.compiling import compiled
from ko_jax.host import tracing

Carry = TypeVar("Carry")
Progress = Callable[[str, int, int], None]  # Told the stage, the steps done and the steps expected.


def silent(stage: str, done: int, total: int) -> None:
    """Report no progress."""


def fetched(summary: Any) -> Any:
    """Wait for a small summary, and return it in NumPy, where arithmetic needs no compiling. Traced, it stays so."""

    def whole(leaf: Any) -> Any:
        is_elsewhere = isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated)
        return process_allgather(leaf, True) if is_elsewhere else np.asarray(leaf)

    return summary if tracing() else jax.tree.map(whole, summary)


@compiled(runs="once")
def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def stack(trees: list[Any]) -> Any:
    """Stack arrays where they are: on the device, or on the host if they have been fetched."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees[0])):
        return _stack(trees)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def scan(body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, numbers: np.ndarray) -> tuple[Carry, Any]:
    if tracing():
        return lax.scan(body, carry, numbers)
    outputs = []
    for number in numbers:
        carry, output = body(carry, number)
        outputs.append(output)
    return carry, stack(outputs)


def times(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` for each number below `count`, which may be traced."""
    if tracing():
        return lax.fori_loop(0, count, lambda number, carry: body(jnp.uint32(number), carry), carry)
    for number in np.arange(count, dtype=np.uint32):
        carry = body(number, carry)
    return carry
