"""The defining power series, Σ (γ)_k z^k / (k! Γ(αk + β))."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln

from fracjax._numerics.mittag_leffler.derivatives import pinned

#: Below this |z| the series is short and free of cancellation.
SMALL = 0.125
_SHORT_TERMS = 22
_MOST_TERMS = 500


def _reflected(x: Array) -> tuple[Array, Array]:
    """1/Γ(x) as a factor of size at most 1, which holds its zeros, and the log of the rest."""
    left = x < 0.5
    nearest = jnp.round(x)
    sine = jnp.sin(jnp.pi * (x - nearest)) * (1 - 2 * (nearest % 2)) / jnp.pi
    positive = jnp.where(left, 1 - x, x)
    log_gamma = gammaln(positive)
    log_gamma = pinned(jnp.where((positive == 1) | (positive == 2), 0, log_gamma), log_gamma)
    return jnp.where(left, sine, 1), jnp.where(left, log_gamma, -log_gamma)


def reciprocal_gamma(x: Array) -> Array:
    """1/Γ(x), with the right derivatives at its zeros."""
    factor, log_size = _reflected(x)
    return factor * jnp.exp(log_size)


def short_series(z: Array, alpha: Array, beta: Array) -> Array:
    """The two-parameter function for |z| < SMALL."""
    powers = jnp.arange(_SHORT_TERMS, dtype=alpha.dtype).reshape(-1, *[1] * alpha.ndim)
    start = jnp.zeros(jnp.broadcast_shapes(z.shape, alpha.shape), z.dtype)
    coefficients = reciprocal_gamma(alpha * powers + beta)
    return jax.lax.scan(lambda total, c: (total * z + c, None), start, coefficients[::-1])[0]


def series(
    z: Array, alpha: Array, beta: Array, gamma: Array, wanted: Array, smooth: bool
) -> tuple[Array, Array]:
    """The sum and an estimate of its error, which is infinite where it is not `wanted`.

    A whole γ ≤ 0 ends the series but not its derivative in γ; `smooth` asks to go on.
    """
    eps = jnp.finfo(alpha.dtype).eps

    def add_term(state: Any) -> Any:
        k, running, total, error, power, bound = state
        x = alpha * k + beta
        factor, log_size = _reflected(x)
        size = jnp.exp(log_size)
        term = power * factor * size
        # Rounding αk + β moves it off or onto a zero of 1/Γ.
        slip = abs(power) * size * jnp.where((x < 0.5) & (k > 0), abs(beta), 0)
        noise = abs(term) * (4 + k / 2 + 3 * abs(log_size)) + slip
        total = jnp.where(running, total + term, total)
        error = jnp.where(running, error + eps * stop_gradient(noise), error)
        ratio = abs(z) * jnp.maximum(abs(gamma + k), 1) / (k + 1)
        falling = ratio < 0.9 * jnp.maximum(x, 1) ** alpha
        done = (k > 3) & falling & (bound * size <= 1e-3 * error)
        done |= (gamma + k == 0) & (not smooth)
        error = jnp.where(running & (log_size < jnp.log(jnp.finfo(x.dtype).tiny)), jnp.inf, error)
        running &= ~done & jnp.isfinite(error)
        power = power * z * (gamma + k) / (k + 1)
        return k + 1, running, total, error, power, stop_gradient(bound * ratio)

    zero = jnp.zeros_like(alpha)
    _, running, total, error, _, _ = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_TERMS) & state[1].any(),
        add_term,
        (jnp.zeros((), alpha.dtype), wanted, jnp.zeros_like(z), zero, jnp.ones_like(z), zero + 1),
    )
    return total, jnp.where(wanted & ~running & jnp.isfinite(error), error, jnp.inf)
