"""Keeping XLA from working out a value again for each element that reads it.

Reason: its CPU compiler fuses any sum into its readers, however often they read it, and drops
optimisation barriers first. But it never does so with a quotient. Fallback: none is needed; were
the rule to change, only the speed would.
"""

import jax.numpy as jnp
from jax import Array


def computed_once(x: Array) -> Array:
    """x, divided by a 1 that XLA does not see through. LLVM does, so no division is left."""
    return x / (1 + ((x > 0).astype(jnp.uint32) >> 1)).astype(x.dtype)
