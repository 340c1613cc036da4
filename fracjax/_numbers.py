"""Turning what people pass into arrays, on the host wherever the values are known."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any value in the tree is known only when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(value: Any, name: str) -> Any:
    """A float array: NumPy's if the value is known, so that checks on it stay off the device."""
    if isinstance(value, dict):
        return {key: as_real(entry, f"{name}[{key!r}]") for key, entry in value.items()}
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must be a real number or an array of them, got {value!r}.")
    return array.astype(float)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number that fixes a shape, and so must be known."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, got {value!r}.")
    return int(value)
