"""How the engine runs: compiled at full precision, on arrays of settled types, beside a quiet BLAS."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from threadpoolctl import threadpool_limits

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(*static: str) -> Callable[[Function], Function]:
    """Return `jax.jit` with these static arguments, tracing at full precision (TF32 keeps three digits)."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        return cast(Function, jax.jit(precise, static_argnames=static))

    return decorate


def one_blas_thread(function: Function) -> Function:
    """Hold NumPy's BLAS to one thread during a call. Its idle threads spin, and take the cores from XLA's."""

    @wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with threadpool_limits(1, "blas"):
            return function(*args, **kwargs)

    return cast(Function, limited)


def on_device(tree: Any) -> Any:
    """Move NumPy leaves to the device in JAX's current precision, with no weak type to cause a second compilation."""

    def canonical(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))

    return jax.device_put(jax.tree.map(canonical, tree))
