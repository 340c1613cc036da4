"""Options for XLA's compilers.

Reason: they shorten compilation or speed up batches. XLA does not document them and refuses one
that it does not know. Fallback: each is tried on a trifle first, and left out if it is refused.
"""

import functools
from typing import Any

import jax
import jaxlib
import numpy as np

from fracjax._jax.placement import on_cpu

#: The releases that the tests have run on, which need no trial.
TESTED_JAXLIB = ("0.10.2", "0.11.2", "0.12.1")
# XLA's older emitters compile a quarter sooner. Later releases have dropped them.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__ == "0.10.2" else {}
#: With these in a CUDA graph, a GPU runs a whole loop without waiting for the host.
COMMAND_BUFFERS = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CONDITIONAL,WHILE"}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    if jaxlib.__version__ in TESTED_JAXLIB:
        return True
    try:
        jax.jit(abs, compiler_options={name: value}).lower(np.float32(1)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def batch_options() -> dict[str, Any]:
    """Options for an outermost `jit`. XLA keeps to 256-bit vectors unless it is told otherwise."""
    own = {"xla_cpu_prefer_vector_width": 512} if on_cpu() else COMMAND_BUFFERS
    known = {name: value for name, value in own.items() if _is_known(name, value)}
    return quick_options() | known if on_cpu() else known


def quick_options(level: int = 1) -> dict[str, Any]:
    """Options for an outermost `jit` that compiles for longer than it runs."""
    if jax.config.read("jax_disable_most_optimizations"):
        return _EMITTERS
    return {**_EMITTERS, "xla_backend_optimization_level": level}
