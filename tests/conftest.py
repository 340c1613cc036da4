"""Tests run in 64-bit. Most of their time is compilation, which this file keeps short."""

import os
import tempfile

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

# One cache for the run: workers, commands and notebooks inherit it from the environment.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="fracjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def _optimisation(request):
    """Unoptimised code compiles four times as fast and runs ten times as slowly."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
