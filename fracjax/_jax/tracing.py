"""Asking JAX whether a trace is under way.

Reason: known values are checked on the host, and a call that no transformation will reach needs no
derivative rules. JAX marks these names as subject to change. Fallback: none is needed for results,
which are the same when every call is taken to be traced; the tests show if a name has moved.
"""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.ensure_compile_time_eval():
    _NO_TRACE = get_opaque_trace_state()


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def under_trace() -> bool:
    """Whether the caller is inside `jit`, `vmap`, a derivative or another transformation."""
    return get_opaque_trace_state() != _NO_TRACE


def under_jit() -> bool:
    """Whether the caller is being compiled, so that any number it knows is a constant."""
    return under_trace() and is_tracer(jax.lax.iota(int, 1))
