"""Whole executables, kept on disk after `ko.setup()`, so that a later process neither traces nor compiles them."""

import copyreg
import hashlib
import os
import pickle
import tempfile
import warnings
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.experimental.layout import Layout
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache
from jax.stages import Compiled

import ko_jax
from ko_jax.engine.runtime.afresh import SWITCH
from ko_jax.engine.runtime.identity import digest

MOST_LOADED = 2048  # As many as one of JAX's own caches holds.
CHECKSUM_BYTES = 32
CHANGE_NO_CODE = SWITCH, "jax_log_compiles"  # Every other setting of JAX is part of a program's key.


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. An executable that calls it before then ends the process."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


class Stored(NamedTuple):
    code: bytes
    results: Any  # The pytree's structure.
    shapes: list[tuple[tuple[int, ...], Any]]  # Of its leaves, with their types.
    devices: list[int]  # Their places in `jax.devices()`.


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _read(path: Path) -> Stored | None:
    try:
        whole = path.read_bytes()
        os.utime(path)  # The entries that have lain longest unused are the first to go.
    except OSError:
        return None
    checksum, body = whole[:CHECKSUM_BYTES], whole[CHECKSUM_BYTES:]
    return pickle.loads(body) if checksum == _checksum(path, body) else None


def _write(path: Path, executable: Compiled) -> None:
    # JAX compares this marker by identity. Results with an unpickled copy of it would fail in a caller's own loop.
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    code, _, results = serialize(executable)
    shapes = [(each.shape, each.dtype) for each in jax.tree.leaves(executable.out_info)]
    devices = [jax.devices().index(each) for each in cast(Any, executable.runtime_executable()).local_devices()]
    body = pickle.dumps(Stored(code, results, shapes, devices))
    handle, draft = tempfile.mkstemp(path.suffix, "draft-", path.parent)
    with open(handle, "wb") as file:
        file.write(_checksum(path, body) + body)
    os.replace(draft, path)


class Entry:
    """One program for one kind of arguments: its file, and its executable once that has been loaded or made."""

    def __init__(self, path: Path, arguments: Any) -> None:
        self.path, self._arguments, self._lock = path, arguments, Lock()
        self._stored, self._executable = _read(path), cast(Compiled | None, None)
        self.shapes: Any = None  # Of the results, if the file holds the program.
        if self._stored is not None:
            self.shapes = self._stored.results.unflatten([jax.ShapeDtypeStruct(*each) for each in self._stored.shapes])
            _load_lapack()

    def load(self) -> Compiled | None:
        """Return the executable, if there is one. Another thread may be loading it already."""
        with self._lock, suppress(Exception):  # Whatever JAX refuses to load is compiled afresh.
            stored, self._stored = self._stored, None
            if stored is not None:
                devices = [jax.devices()[number] for number in stored.devices]
                self._executable = deserialize_and_load(stored.code, self._arguments, stored.results, None, devices)
        return self._executable

    def keep(self, executable: Compiled) -> Compiled:
        self._executable = executable
        try:
            _write(self.path, executable)
        except Exception as error:  # The disk is full, or JAX cannot write this one out. The run needs neither.
            warnings.warn(f"Compiled code is not cached: {getattr(error, 'strerror', error)}.", stacklevel=1)
        return executable


@lru_cache(MOST_LOADED)
def _entry(folder: Path, name: str, program: Any, arguments: Any, kinds: tuple, settings: tuple) -> Entry | None:
    key = digest((program, arguments, kinds, repr(settings)))
    return None if key is None else Entry(folder / f"{name}-{key}.program", arguments)


register_backend_cache(_entry, "ko_jax's executables")  # So that `jax.clear_caches` frees them.


def _kind(leaf: Any) -> tuple:
    """An array that is not committed to its device goes wherever the program runs, as NumPy's does."""
    array = jax.typeof(leaf)
    return array.shape, array.dtype, array.weak_type, leaf.sharding if getattr(leaf, "committed", False) else None


def entry_for(name: str, program: Any, args: tuple, kwargs: dict[str, Any]) -> Entry | None:
    """Return the entry of a program, given as all that is static in it, for these arrays. None if it can have none."""
    if ko_jax._cache is None:
        return None
    settings = {name: value for name, value in jax.config.values.items() if name not in CHANGE_NO_CODE}
    if settings["jax_disable_jit"]:
        return None
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    leaves, arguments = jax.tree.flatten((args, kwargs))
    return _entry(ko_jax._cache, name, program, arguments, tuple(map(_kind, leaves)), tuple(sorted(settings.items())))
