"""Compiling is nearly all that the methods' tests cost, and these helpers halve it twice."""

import functools

import jax
import jax.numpy as jnp

from fracjax._jax.compiler import quick_options


def compiled(function):
    """`jax.jit` with the options that compile faster."""
    return jax.jit(function, compiler_options=quick_options())


@functools.cache
def unjudged(kind):
    """The method without the second solve that estimates its error."""
    return type(kind.__name__, (kind,), {"_estimate": lambda *_: jnp.zeros(())})
