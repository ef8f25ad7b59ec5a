import jax
import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    # Most problems here are so small that optimising them takes far longer than running them.
    jax.config.update("jax_disable_most_optimizations", not item.get_closest_marker("optimised"))
