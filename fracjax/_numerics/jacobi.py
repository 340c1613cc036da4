"""The three-term recurrence of the Jacobi polynomials, orthonormal on [0, 1]."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def recurrence(count: int, alpha: Any, beta: Any) -> tuple[Array, Array]:
    """Vectors a and b in x p_k = b_k p_(k+1) + a_k p_k + b_(k−1) p_(k−1), for k < `count`."""
    k = jnp.arange(1.0, count)
    total = alpha + beta
    s = 2 * k + total
    # The general terms are 0/0 at k = 0 when alpha + beta is 0 or -1.
    first_a = (beta + 1) / (total + 2)
    first_b = (alpha + 1) * (beta + 1) / ((total + 2) ** 2 * (total + 3))
    a = (1 + (beta - alpha) * total / (s * (s + 2))) / 2
    b = (k + 1) * (k + 1 + alpha) / (s + 2) ** 2 * (k + 1 + beta) * (k + 1 + total)
    b = b / ((s + 1) * (s + 3))
    return jnp.append(first_a, a), jnp.sqrt(jnp.append(first_b, b))


def mass(alpha: Any, beta: Any) -> Array:
    """∫₀¹ (1 − x)^alpha x^beta dx."""
    return jnp.exp(gammaln(alpha + 1) + gammaln(beta + 1) - gammaln(alpha + beta + 2))


def orthonormal(degree: int, alpha: Any, beta: Any, x: Array) -> Array:
    """p_0 … p_degree on a new last axis, orthonormal under the weight scaled to unit mass."""
    a, b = recurrence(degree + 1, alpha, beta)

    def advance(pair: tuple[Array, Array], terms: tuple[Array, ...]) -> Any:
        (before, now), (centre, above, below) = pair, terms
        return (now, ((x - centre) * now - below * before) / above), now

    one = jnp.ones_like(x * a[0])
    _, values = jax.lax.scan(advance, (0 * one, one), (a, b, jnp.roll(b, 1)))
    return jnp.moveaxis(values, 0, -1)
