"""Inverse Laplace transforms by the trapezoid rule on a hyperbola.

One contour serves a whole range of times (López-Fernández, Palencia and Schädle, 2006). Arrays
that go with it have the axes (..., node, component).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._operators.symbols import Operator

_ANGLE = 0.8
_STEP = 0.06  # every second node alone leaves an error of exp(−2π (π/2 − _ANGLE) / 0.12) = 3e-18


class Estimate(NamedTuple):
    """A value and the likely size of its error."""

    value: Array
    error: Array


@functools.cache
def hyperbola(shortest: float, width: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    """Nodes s and weights w with g(t) = Re Σ w exp(st) G(s), for `shortest` ≤ t ≤ 1."""
    reach = math.acosh((1 + 55 / (width * shortest)) / math.sin(_ANGLE))
    angles = 1j * np.arange(0, reach, _STEP) - _ANGLE
    weights = width * _STEP / math.pi * np.cos(angles)
    weights[0] /= 2
    return width * (1 + np.sin(angles)), weights


def shift(operator: Operator) -> Array:
    """How far right the contour must move to enclose the operator's singularities."""
    growth = operator.growth()
    return jnp.zeros(1) if growth is None else jax.lax.stop_gradient(jnp.atleast_1d(growth))


def integral_transform(operator: Operator) -> Callable[[Array], Array]:
    """1/Φ − κ."""
    jump = operator.jump()
    return lambda s: 1 / operator.symbol(s) - (0 if jump is None else jump)


def derivative_transform(operator: Operator) -> Callable[[Array], Array]:
    """Φ/s."""
    return lambda s: operator.symbol(s) / s


def contour_sum(weights: Any, samples: Array) -> Estimate:
    """Re(weights @ samples), with its error judged from every second node."""
    product = functools.partial(jnp.matmul, precision="highest")
    value = product(weights.real, samples.real) - product(weights.imag, samples.imag)
    weights, samples = jax.lax.stop_gradient((weights, samples))
    signed = samples * np.resize([1, -1], samples.shape[-2])[:, None]
    coarse = product(weights.real, signed.real) - product(weights.imag, signed.imag)
    mass = product(abs(weights), abs(samples))
    # Halving the step squares the relative error.
    miss = jnp.where(mass == 0, 0, coarse * (coarse / mass))
    return Estimate(value, miss + jnp.finfo(value.dtype).eps * mass)


def invert(transform: Callable[[Array], Array], growth: Array, t: Array) -> Estimate:
    """The inverse at times t > 0, which have a last axis of length 1. Impulses are left out."""
    nodes, weights = hyperbola(1.0)
    samples = transform(growth + nodes[:, None] / t[..., None])
    value, error = contour_sum((weights * np.exp(nodes))[None], samples)
    factor = jnp.exp(growth * t) / t
    return Estimate(value[..., 0, :] * factor, error[..., 0, :] * factor)


def checked(estimate: Estimate, scale: Array, usable: Array) -> Array:
    """The value, or NaN (in its derivatives too) unless the error is small beside `scale`."""
    value, error = estimate
    tolerance = 1e-3 if error.dtype == jnp.float32 else 1e-8
    return value * jnp.where(usable & (error <= tolerance * (abs(value) + scale)), 1, jnp.nan)
