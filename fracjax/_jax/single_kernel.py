"""Compiling a loop over small arrays as one CPU kernel.

XLA's CPU runtime launches each fused operation of a loop on its own, which costs more than the
arithmetic of a small system. It can instead compile a whole call to one function, and does so
unasked for the very smallest loops. We ask for it when every operation is of a kind that this
emitter is known to take. The results are the same; set FRACJAX_SINGLE_KERNEL=0 to go without.

The request is not a public interface of XLA. A release that the tests have not run on must first
pass a check on a small loop, and if it fails we say that solves will be slower.
"""

import functools
import logging
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxprs_in_params

from fracjax._jax.compiler import TESTED_JAXLIB
from fracjax._jax.placement import host, on_cpu
from fracjax._jax.releases import open_jaxpr

T = TypeVar("T")

# From this size XLA hands a reduction to a library, which a single kernel cannot call.
_LARGEST_REDUCTION = 4095
_LARGEST_MATRIX = 16384
_REQUEST = "xla_cpu_small_call"

_REDUCTIONS = frozenset(
    ["reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "cummin"]
)
_PLAIN = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp complex concatenate
    conj convert_element_type copy cos div dynamic_slice dynamic_update_slice empty empty2 eq erf
    exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite le le_to lgamma digamma log
    log1p logistic lt lt_to max min mul ne neg not or pad population_count pow real rem reshape
    rev round rsqrt select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack xor
    closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call jit scan while
    """.split()  # noqa: SIM905
)


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(operand.aval, "shape", ()) for operand in equation.invars]
    if name in _REDUCTIONS:
        return math.prod(shapes[0]) <= _LARGEST_REDUCTION or _no_library_takes(equation)
    if name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        small = max(map(math.prod, shapes)) <= _LARGEST_MATRIX
        return small and not batched and (not contracted or min(map(len, shapes)) == 1)
    if name == "custom_linear_solve":
        return all(_all_fit(part) for part in equation.params["jaxprs"] if part is not None)
    return name in _PLAIN and all(map(_all_fit, jaxprs_in_params(equation.params)))


def _no_library_takes(equation: JaxprEqn) -> bool:
    dtype = getattr(equation.invars[0].aval, "dtype", None)
    return dtype in (jnp.bool_, jnp.complex64, jnp.complex128)


def _all_fit(jaxpr: Any) -> bool:
    return all(map(_fits, open_jaxpr(jaxpr).eqns))


@functools.cache
def _passes_check() -> bool:
    """Whether XLA keeps the call whole, and a loop within it gives the right answer."""

    def doubled(x: Array) -> list[Array]:
        return [jax.lax.while_loop(lambda x: x.sum() < 1e4, lambda x: 2 * x, x)]

    def check() -> bool:
        ones = jax.device_put(np.ones(2000, np.float32), host())
        compiled = jax.jit(lambda x: _marked(doubled, x)).lower(ones).compile()
        return _REQUEST in (compiled.as_text() or "") and bool(np.all(compiled(ones)[0] == 8))

    try:
        with ThreadPoolExecutor(1) as outside_any_trace:
            passes = outside_any_trace.submit(check).result()
    except Exception:
        passes = False
    if not passes:
        message = "jaxlib %s cannot compile a solve as one kernel, so it will run at half speed."
        logging.getLogger("fracjax").warning(message, jaxlib.__version__)
    return passes


def _is_on() -> bool:
    if os.environ.get("FRACJAX_SINGLE_KERNEL") == "0":
        return False
    return jaxlib.__version__ in TESTED_JAXLIB or _passes_check()


def as_single_kernel(function: Callable[..., Sequence[Array]], *operands: Array) -> list[Array]:
    """`function(*operands)`, for use while lowering to a CPU."""
    return _marked(function, *operands) if _is_on() else list(function(*operands))


def _marked(function: Callable[..., Sequence[Array]], *operands: Array) -> list[Array]:
    # The emitter aborts on an operand that is never read. So each is read, none is empty, and a
    # barrier keeps XLA from copying constants into the call in their place.
    @jax.jit
    def call(*filled: Array) -> list[Any]:
        rest = iter(filled)
        whole = [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in operands]
        return [*function(*whole), sum(x.ravel()[0].real.astype("float32") for x in filled)]

    filled = jax.lax.optimization_barrier([x for x in operands if x.size])
    fits = _all_fit(call.trace(*filled).jaxpr)
    first, *rest, read = call(*filled)
    if fits:
        first = set_xla_metadata(first, **{_REQUEST: "true"}, inlineable="false")
        # Or JAX would drop the sum, and with it those readings.
        first, _ = jax.lax.optimization_barrier((first, read))
    return [first, *rest]


def whole_or_else(function: Callable[[Any], T], fallback: Callable[[Any], T], tree: Any) -> T:
    """`function(tree)` if all of it can be one kernel, which wakes no other thread."""
    leaves, structure = jax.tree.flatten(tree)
    numeric = all(jnp.issubdtype(leaf.dtype, jnp.number) for leaf in leaves)
    if not (_is_on() and numeric and on_cpu()):
        return fallback(tree)
    compiled = jax.jit(function)
    traced = compiled.trace(tree)
    if not _all_fit(traced.jaxpr):
        return fallback(tree)
    results = as_single_kernel(
        lambda *flat: jax.tree.leaves(compiled(jax.tree.unflatten(structure, flat))), *leaves
    )
    return traced.out_tree.unflatten(results)
