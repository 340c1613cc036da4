"""The zeros of a sum of powers, which give a kernel its oscillations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Orders up to 4 leave two pairs of zeros, and seldom a third.
_MOST = 4
_ANGLES = np.radians([50, 95, 145])
# Nearer to the negative axis two zeros can meet, and the modes hold them anyway.
_WIDEST = np.radians(165)
_ITERATIONS = 60


class Poles(NamedTuple):
    """Simple poles in the upper half-plane. A spare entry has the residue 0."""

    places: Array
    #: Shape (poles, components or 1).
    residues: Array


def poles_of_sum(orders: Array, coefficients: Array) -> Poles:
    """Those of 1 / Σ coefficients[k] s^orders[k], by Newton's method in z = ln s."""

    def value_and_slope(z: Array, orders: Array, coefficients: Array) -> tuple[Array, Array]:
        terms = coefficients * jnp.exp(orders * z[:, None])
        return terms.sum(1), (orders * terms).sum(1)

    fixed = lax.stop_gradient((jnp.asarray(orders), jnp.asarray(coefficients)))

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change = jnp.divide(*value_and_slope(state[0], *fixed))
        return state[0] - change / jnp.maximum(1, 2 * abs(change)), change

    starts = _starts(*fixed)
    z, change = lax.fori_loop(0, _ITERATIONS, improve, (starts, starts))
    z, near = lax.complex(z.real, abs(z.imag)), jnp.finfo(starts.real.dtype).eps ** 0.5
    left, chosen = (abs(change) < near) & (z.imag < _WIDEST), []
    for _ in range(_MOST):
        first = left & (lax.cummin(jnp.where(left, np.arange(z.size), z.size)) == np.arange(z.size))
        chosen.append(jnp.sum(jnp.where(first, z, 0)))
        left &= abs(z - chosen[-1]) > 100 * near
    z = jnp.stack(chosen)
    found = z != 0
    # Each step from the root makes twice as many of its derivatives exact.
    for _ in range(2):
        z -= jnp.where(found, jnp.divide(*value_and_slope(z, orders, coefficients)), 0)
    residues = jnp.exp(z) / value_and_slope(z, orders, coefficients)[1]
    return Poles(jnp.where(found, jnp.exp(z), -1), jnp.where(found, residues, 0)[:, None])


def _starts(orders: Array, coefficients: Array) -> Array:
    """A zero lies near a radius at which two terms are equally large."""
    first, second = np.triu_indices(orders.size, k=int(orders.size > 1))
    radii = jnp.log(coefficients[first] / coefficients[second]) / (orders[second] - orders[first])
    radii = jnp.where(jnp.isfinite(radii), jnp.clip(radii, -20, 20), 0)
    return lax.complex(*jnp.broadcast_arrays(radii[:, None], _ANGLES.astype(radii.dtype))).ravel()
