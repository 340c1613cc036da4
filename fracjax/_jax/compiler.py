"""Options for XLA's CPU compiler.

Reason: they shorten compilation or speed up batches. XLA does not document them and refuses one
that it does not know. Fallback: releases that the tests have not run on get XLA's defaults.
"""

from typing import Any

import jax
import jaxlib

_KNOWN = jaxlib.__version__ in ("0.10.2", "0.12.1")
# XLA's older emitters compile a quarter sooner. Later releases have dropped them.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__ == "0.10.2" else {}


def batch_options() -> dict[str, Any]:
    """Options for an outermost `jit`. XLA keeps to 256-bit vectors unless it is told otherwise."""
    return {**quick_options(), "xla_cpu_prefer_vector_width": 512} if _KNOWN else {}


def quick_options(level: int = 1) -> dict[str, Any]:
    """Options for an outermost `jit` that compiles for longer than it runs."""
    if jax.config.read("jax_disable_most_optimizations"):
        return _EMITTERS
    return {**_EMITTERS, "xla_backend_optimization_level": level}
