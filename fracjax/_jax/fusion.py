"""Keeping XLA from working out a value again for each element that reads it.

Reason: its CPU compiler fuses any sum into its readers, however often they read it, and drops
optimisation barriers first. But it never does so with a quotient. Fallback: none is needed; were
the rule to change, only the speed would.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def computed_once(x: Array) -> Array:
    """x, divided by a 1 that XLA does not see through. LLVM does, so no division is left."""
    return x / (1 + ((x > 0).astype(jnp.uint32) >> 1)).astype(x.dtype)


def each_once(tree: T) -> T:
    """`computed_once` for every array, flags and counts too.

    It is for the results of long logic with many readers, each of which would get a copy of it.
    """

    def once(x: Array) -> Array:
        if not isinstance(x, jax.core.Tracer):
            return x
        if jnp.issubdtype(x.dtype, jnp.floating):
            return computed_once(x)
        whole = x.astype(jnp.int32)
        return jax.lax.div(
            whole, 1 + ((whole > 0).astype(jnp.uint32) >> 1).astype(jnp.int32)
        ).astype(x.dtype)

    return jax.tree.map(once, tree)


def after_reading(index: Array, read: object) -> Array:
    """The index of a write that must follow these reads, or XLA would copy what they are from."""
    signs = sum(jnp.sum(x) for x in jax.tree.leaves(read)) > 0
    return index + (jnp.asarray(signs, jnp.uint32) >> 1).astype(index.dtype)
