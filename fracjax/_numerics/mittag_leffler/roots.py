"""The roots of s^α = z, where the Laplace transform of the function is singular."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from fracjax._numerics.mittag_leffler import double_word
from fracjax._numerics.mittag_leffler.derivatives import pinned


class Root(NamedTuple):
    """A root s = high + low, with its logarithm and square root."""

    log: Array
    sqrt: Array
    high: Array
    low: Array


def polar(z: Array) -> tuple[Array, Array]:
    """log |z| and arg z in turns. Zero counts as a very small number."""
    z = jnp.where(z == 0, jnp.finfo(z.dtype).tiny ** 0.25, z)
    if jnp.iscomplexobj(z):
        log = jnp.log(z)
        return log.real, log.imag / math.tau
    return jnp.log(abs(z)), jnp.where(z < 0, 0.5, jnp.zeros_like(z))


def find_root(
    z: Array, log_size: Array, turns: Array, winding: Array, alpha: Array, wanted: Array
) -> Root:
    """The root that goes with arg z + 2π winding; one beyond the cut is moved onto it.

    Where it is `wanted`, exp(s) is right to rounding, or `low` is NaN.
    """
    info = jnp.finfo(alpha.dtype)
    reach = math.log(info.max) / 3
    log_radius = jnp.clip(log_size / alpha, -reach, reach)
    angle = math.tau * (turns + winding) / alpha
    angle = jnp.where(abs(angle) <= math.pi, angle, jnp.sign(angle) * math.pi)
    radius = jnp.exp(log_radius / 2)
    sqrt = jax.lax.complex(radius * jnp.cos(angle / 2), radius * jnp.sin(angle / 2))
    rough = sqrt * sqrt

    slack = 1000 * info.eps * radius**2
    matters = wanted & (radius > 1.5) & (abs(rough.real) < 4 * reach + slack)
    too_large = radius**2 > 0.02 / info.eps
    refine = matters & ~too_large
    arguments = stop_gradient((z, turns, winding + jnp.zeros_like(turns), alpha))
    high, low = jax.lax.cond(
        refine.any(),
        lambda: double_word.root(*arguments),
        lambda: (jnp.zeros_like(rough), jnp.zeros_like(rough)),
    )
    low = jnp.where(refine, low, jnp.where(matters, jnp.nan, 0))
    high = pinned(jnp.where(refine, high, rough), rough)
    return Root(log_radius + 1j * angle, sqrt, high, low)
