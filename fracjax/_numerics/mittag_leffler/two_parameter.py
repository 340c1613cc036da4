"""E_{α,β}(z) = ∫ exp(s) s^(α−β) / (s^α − z) ds / 2πi, on a parabola round the negative axis.

With s = v² the parabola is a vertical line, on which the trapezoid rule converges geometrically
(Weideman and Trefethen, 2007). The rule's error from a pole is known in closed form, so it is
added back and the line need not avoid the poles. The nodes therefore do not depend on z: all
points share their powers and exponentials, and each pays one real division per node.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from fracjax._numerics.mittag_leffler.derivatives import pinned
from fracjax._numerics.mittag_leffler.roots import find_root, polar
from fracjax._numerics.mittag_leffler.series import SMALL, short_series

# The branch point at v = 0 leaves an error of exp(−2π _LEAST_ABSCISSA / _STEP) = 1e-22. A line
# further right would need fewer nodes, but its terms would grow and cancel.
_STEP = 3 / 32
_LEAST_ABSCISSA = 0.75
_NODES_PER_PASS = 6


def _pole_terms(z: Array, alpha: Array, beta: Array, abscissa: Array) -> tuple[Array, Array]:
    """What the poles add, and where to use the grid shifted by half a step to keep off them."""
    is_real = not jnp.iscomplexobj(z)
    log_size, turns = polar(z)
    # A pole this close to the origin acts as part of the branch point there.
    apart = log_size > 2 * alpha * jnp.log(jnp.maximum(beta, 1) * _STEP / math.pi)
    apart &= abs(z) >= SMALL

    def winding(count: Array) -> Array:
        if is_real:  # the poles below the axis mirror those above
            return count
        return jnp.ceil(count / 2) * jnp.where((count % 2 == 1) == (turns > 0), -1, 1)

    def present(count: Array) -> Array:
        return apart & (abs(turns + winding(count)) < alpha / 2)

    def add_pole(state: Any) -> Any:
        count, totals, nearness = state
        here = present(count)
        root = find_root(z, log_size, turns, winding(count), alpha, here)
        rest = root.low + (1 - beta) * root.log
        size = jnp.exp(root.high.real + rest.real - jnp.log(alpha))
        here &= size != 0
        phase = jnp.exp(1j * jnp.where(here, root.high.imag, 0)) * jnp.exp(1j * rest.imag)
        if is_real:
            phase *= jnp.where(turns + count == 0, 1, 2)
        offset = (root.sqrt - abscissa) * (math.tau / _STEP)
        beyond = offset.real > 0
        decay = jnp.exp(
            jnp.where(here & (abs(offset.real) < 200), 1, 0) * offset * (1 - 2 * beyond)
        )
        decay = jnp.where(abs(offset.real) < 200, decay, 0)
        updated = []
        for total, ratio in zip(totals, (decay, -decay), strict=True):
            share = phase * jnp.where(beyond, 1, -ratio) / (1 - ratio)
            term = size * share.real
            if not is_real:
                term = jax.lax.complex(term, jnp.where(share.imag == 0, 0, size * share.imag))
            updated.append(total + jnp.where(here, term, 0))
        lean = stop_gradient(jnp.where(here, decay.real, 0))
        return count + 1, updated, jnp.where(abs(lean) > abs(nearness), lean, nearness)

    zero = jnp.zeros(jnp.broadcast_shapes(z.shape, alpha.shape), z.dtype)
    _, totals, nearness = jax.lax.while_loop(
        lambda state: present(state[0]).any(),
        add_pole,
        (jnp.zeros((), alpha.dtype), [zero, zero], zero.real),
    )
    shifted = nearness > 0
    return jnp.where(shifted, totals[1], totals[0]), shifted


def _trapezoid(z: Array, alpha: Array, beta: Array, abscissa: Array, shifted: Array) -> Array:
    digits = -math.log(jnp.finfo(alpha.dtype).eps)
    peak = jnp.sqrt(jnp.clip(stop_gradient(alpha - beta), 0, 200))
    passes = jnp.max(math.sqrt(digits + 6) + 0.9 * peak) / (_STEP * _NODES_PER_PASS)
    grid = np.arange(_NODES_PER_PASS)[:, None] + np.array([0, 0.5])
    grid = grid.reshape(*grid.shape, *[1] * alpha.ndim).astype(alpha.dtype)

    def nodes(count: Array) -> Array:
        height = (grid + count * _NODES_PER_PASS) * _STEP
        v = abscissa + 1j * height
        log_s = 2 * jnp.log(v)
        weight = jnp.exp(v * v + (alpha - beta + 0.5) * log_s) * jnp.where(height == 0, 0.5, 1)
        power = jnp.expm1(alpha * log_s)  # s^α − 1 keeps its digits when α is small
        return jnp.stack([weight.real, weight.imag, power.real, power.imag])

    scale = stop_gradient(1 / jnp.maximum(1, abs(z.real) + abs(z.imag)))  # squares stay finite
    x, y = z.real - 1, z.imag

    def add_nodes(state: Any) -> Any:
        count, table, real, imag = state
        for k in range(_NODES_PER_PASS):
            a, b, c, d = (jnp.where(shifted, part[k, 1], part[k, 0]) for part in table)
            across = (c - x) * scale
            for sign in (1, -1) if jnp.iscomplexobj(z) else (1,):
                up = (sign * d - y) * scale
                inverse = 1 / (across * across + up * up)
                real += (a * across + sign * b * up) * inverse
                if jnp.iscomplexobj(z):
                    imag += (sign * b * across - a * up) * inverse
        # The next table is carried over so that it cannot be fused into the loop over points.
        return count + 1, nodes(count + 1), real, imag

    first, zero = jnp.zeros((), alpha.dtype), jnp.zeros(shifted.shape, alpha.dtype)
    _, _, real, imag = jax.lax.while_loop(
        lambda state: state[0] < passes, add_nodes, (first, nodes(first), zero, zero)
    )
    total = jax.lax.complex(real, imag) if jnp.iscomplexobj(z) else 2 * real
    return total * scale * (_STEP / math.pi)


def two_parameter(z: Array, alpha: Array, beta: Array) -> Array:
    """E_{α,β}(z), for α and β of one shape and of z's rank."""
    # The line passes through the saddle of exp(s) s^−β. Its nodes are exact in binary.
    saddle = jnp.sqrt(jnp.maximum(stop_gradient(beta) - 0.5, _LEAST_ABSCISSA**2))
    abscissa = jnp.round(32 * saddle) / 32
    poles, shifted = _pole_terms(z, alpha, beta, abscissa)
    value = poles + _trapezoid(z, alpha, beta, abscissa, shifted)

    # Here there is no cut, and the pole alone keeps its relative accuracy as it decays.
    exponential = (alpha == 1) & (beta <= 1) & (beta == jnp.round(beta))

    def closed_form() -> Array:
        at, power = stop_gradient((z, 1 - beta))
        half = jnp.exp(at / 2)
        exact = jnp.where(power == 0, jnp.exp(at), half * at**power * half)
        return pinned(jnp.where(exponential & jnp.isfinite(exact), exact, value), value)

    value = jax.lax.cond(exponential.any(), closed_form, lambda: value)
    return jnp.where(abs(z) < SMALL, short_series(z, alpha, beta), value)
