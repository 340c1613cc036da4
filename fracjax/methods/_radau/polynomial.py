"""The solution on one step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._jax.fusion import computed_once
from fracjax.methods._radau.lanes import mix
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import clip_value


class Polynomial(NamedTuple):
    """It passes through `values`, at the start and the stages."""

    opening: Array
    start: Array
    length: Array
    values: Array


def lagrange(nodes: np.ndarray, fractions: Array) -> Array:
    """The Lagrange polynomials of these nodes, with shape (fractions, nodes)."""
    others = np.stack([np.roll(nodes, shift) for shift in range(1, nodes.size)])
    factors = fractions[:, None, None] - others
    products = functools.reduce(jnp.multiply, jnp.unstack(factors, axis=1))
    return products * (1 / np.prod(nodes - others, axis=0))


def lagrange_weights(fractions: Array) -> Array:
    """The weight of each of a step's values at these fractions of it: (fractions, values)."""
    nodes = np.r_[0, radau_tableau(fractions.dtype).nodes].astype(fractions.dtype)
    return lagrange(nodes, fractions)


def values_at(polynomial: Polynomial, fractions: Array) -> Array:
    # As an increment, so that a component that stands still is read exactly.
    values = polynomial.values
    return values[0] + mix(computed_once(lagrange_weights(fractions)), values - values[0])


def fractions_of(polynomial: Polynomial, ts: Array) -> Array:
    return clip_value(((ts - polynomial.opening) - polynomial.start) / polynomial.length, 0, 1)


def interpolate(polynomial: Polynomial, ts: Array) -> Array:
    return values_at(polynomial, fractions_of(polynomial, ts))


def last_slope(values: Array, length: Array) -> Array:
    """Between the last two stages of a step."""
    return (values[-1] - values[-2]) / ((1 - radau_tableau(values.dtype).nodes[-2]) * length)
