"""Compiling is nearly all that the methods' tests cost, and these helpers halve it twice."""

import functools

import jax
import jax.numpy as jnp


def compiled(function):
    """`jax.jit` with XLA's older emitters, which compile faster."""
    return jax.jit(function, compiler_options={"xla_cpu_use_fusion_emitters": False})


@functools.cache
def unjudged(kind):
    """The method without the second solve that estimates its error."""
    return type(kind.__name__, (kind,), {"_estimate": lambda *_: jnp.zeros(())})
