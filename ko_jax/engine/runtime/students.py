"""A large sample's students, sharded over the devices. XLA partitions each program, and adds the sums between them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ko_jax.host import tracing
from ko_jax.machines import devices_at_hand

MANY_STUDENTS = 2**15  # With fewer, the devices would mostly wait for each other.


class Shards(NamedTuple):
    students: int
    mesh: Mesh

    def of(self, array: Any) -> NamedSharding:
        """The students' axis is known by its length. An array without one is whole on every device."""
        before = [None] * array.shape.index(self.students) + ["students"] if self.students in array.shape else []
        return NamedSharding(self.mesh, PartitionSpec(*before))

    def hold(self, traced: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.lax.with_sharding_constraint(leaf, self.of(leaf)), traced)


SHARDS = ContextVar[Shards | None]("shards", default=None)


def place(tree: Any, sharding_of: Callable[[Any], NamedSharding]) -> Any:
    """Spread what is not spread yet. Every process holds the same arrays, and places its own devices' parts."""

    def one(leaf: Any) -> Any:
        if not getattr(leaf, "shape", ()) or isinstance(getattr(leaf, "sharding", None), NamedSharding):
            return leaf
        return jax.make_array_from_callback(leaf.shape, sharding_of(leaf), leaf.__getitem__)

    return jax.tree.map(one, tree)


def gathered(tree: Any) -> Any:
    """Return arrays that are whole, on one of this process's devices."""
    if (shards := SHARDS.get()) is None:
        return tree
    everywhere = jax.device_put(tree, NamedSharding(shards.mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf.addressable_data(0), everywhere)


def _shards(students: int) -> Shards | None:
    """Take as many of each process's devices as divide the students evenly."""
    by_process = defaultdict(list)
    for device in devices_at_hand():
        by_process[device.process_index].append(device)
    for each in range(min(map(len, by_process.values())), 0, -1):
        devices = [device for own in by_process.values() for device in own[:each]]
        if len(devices) > 1 and students % len(devices) == 0:
            return Shards(students, Mesh(np.array(devices), ("students",)))
    return None


@contextmanager
def over_students(students: int, tree: Any) -> Iterator[Any]:
    """Shard the programs that are called inside, if the sample is large, and yield the tree as they take it."""
    shards = _shards(students) if students >= MANY_STUDENTS and not tracing() else None
    token = SHARDS.set(shards)
    try:
        yield tree if shards is None else place(tree, shards.of)
    finally:
        SHARDS.reset(token)
