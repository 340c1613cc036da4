"""Tests run in 64-bit. Most of their time is compilation, which this file keeps short."""

import gc
import os
import tempfile

import jax
import jaxlib
import matplotlib
import pytest

# Set by `make test-defaults`: compile as a user's program does.
XLA_DEFAULTS = os.environ.get("FRACJAX_TEST_XLA_DEFAULTS") == "1"
_LONGEST = {f"test_{name}.py" for name in ("benchmarks", "every_study", "notebooks", "surface")}

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

# One cache for the run: workers, commands and notebooks inherit it from the environment.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="fracjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
_SETTINGS = {
    "jax_compilation_cache_dir": os.environ["JAX_COMPILATION_CACHE_DIR"],
    # Many tests are of the CPU's own forms. `benchmarks.gpu` checks a GPU's answers against those.
    "jax_platforms": os.environ.get("JAX_PLATFORMS", "cpu"),
    "jax_persistent_cache_min_compile_time_secs": 0.1,
    # Noting where in Python each operation comes from is much of the work of lowering.
    "jax_traceback_in_locations_limit": 0,
}
for _name, _value in _SETTINGS.items():
    jax.config.update(_name, _value)
    os.environ[_name.upper()] = str(_value)
jax.config.update("jax_disable_most_optimizations", not XLA_DEFAULTS)
# The older emitters compile faster, and the other worker has the other core. XLA aborts on a flag
# that it no longer knows.
if jaxlib.__version__.startswith("0.10.") and not XLA_DEFAULTS:
    _flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing leaves millions of lasting objects, which are not worth searching for cycles.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True)
def _optimisation(request):
    """Unoptimised code compiles four times as fast and runs ten times as slowly."""
    optimised = XLA_DEFAULTS or request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order, so the longest go first and none is left to last."""
    items.sort(key=lambda item: item.path.name not in _LONGEST)
