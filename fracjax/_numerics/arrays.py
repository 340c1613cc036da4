"""Turning what people pass into arrays, on the host wherever the values are known."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax._jax.tracing import is_tracer


def is_traced(tree: Any) -> bool:
    """Whether any value in the tree is known only when a compiled program runs."""
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def library(*arrays: Any) -> Any:
    """JAX's NumPy if any of these is JAX's, and else NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_real(value: Any, name: str) -> Any:
    """A float array: NumPy's if the value is known, so that checks on it stay off the device."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must be a real number or an array of them, got {value!r}.")
    return array.astype(float)


def as_per_component(value: Any, name: str) -> Any:
    """As `as_real`, or a dictionary of such arrays, for a state that is a dictionary."""
    if not isinstance(value, dict):
        return as_real(value, name)
    return {key: as_per_component(entry, f"{name}[{key!r}]") for key, entry in value.items()}


def as_count(value: Any, name: str, least: int, most: int | None = None) -> int:
    """A whole number that fixes a shape."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        raise TypeError(f"`{name}` must be a whole number, known before tracing, got {value!r}.")
    if count < least or (most is not None and count > most):
        wanted = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"`{name}` must be {wanted}, got {count}.")
    return count


def as_above(value: Any, name: str, bound: float) -> Any:
    """One finite number above `bound`. A traced one that is not becomes NaN."""
    number = as_real(value, name)
    if number.shape:
        raise ValueError(f"`{name}` must be one number, got shape {number.shape}.")
    holds = (number > bound) & (number < np.inf)
    if is_traced(number):
        return jnp.where(holds, number, jnp.nan)
    if not holds:
        raise ValueError(f"`{name}` must be finite and above {bound:g}, got {number}.")
    return np.float64(number)  # hashable, which `jax.jit` asks of a basis's methods


def precision() -> Any:
    """The limits of the floats in use. `jnp.finfo(float)` has those of 64-bit in 32-bit too."""
    return jnp.finfo(jnp.result_type(float))


def no_derivative(inputs: Any, where: Any) -> Any:
    """Zeros like `where`. Where it is true, their derivative in any of the `inputs` is NaN."""
    numbers = (x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.inexact))
    return _nan_tangent(sum(jnp.sum(x).real for x in numbers), where)


@jax.custom_jvp
def _nan_tangent(x: Any, where: Any) -> Any:
    return jnp.zeros(jnp.shape(where), jnp.result_type(x))


@_nan_tangent.defjvp
def _nan_tangent_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    x, where = primals
    return _nan_tangent(x, where), jnp.where(where, jnp.nan, 0).astype(x.dtype) * tangents[0]
