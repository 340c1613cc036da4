"""Options for XLA's CPU compiler.

Reason: they shorten compilation or speed up batches. XLA does not document them and refuses one
that it does not know. Fallback: releases that the tests have not run on get XLA's defaults.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

_KNOWN = jaxlib.__version__ == "0.10.2"
# XLA's older emitters compile a quarter sooner.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if _KNOWN else {}


def wide_vectors() -> dict[str, Any]:
    """Options for an outermost `jit`. XLA keeps to 256-bit vectors unless it is told otherwise."""
    return {"xla_cpu_prefer_vector_width": 512} if _KNOWN else {}


def quick_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """An outermost `jax.jit` with less optimisation, for programs that compile more than run.

    `static` gives the places of the static arguments.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnums=static, compiler_options=_EMITTERS)
        options = {**_EMITTERS, "xla_backend_optimization_level": 1}
        quick = jax.jit(function, static_argnums=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            unoptimised = jax.config.read("jax_disable_most_optimizations")
            return (plain if unoptimised else quick)(*arguments)

        return call

    return decorate
