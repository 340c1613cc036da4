"""Quadrature rules on [0, 1].

Each returns `(nodes, weights)`, with the nodes in rising order, so that `weights @ g(nodes)` is
the integral of g against the rule's weight function. Counts are fixed at compile time.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from fracjax._numerics import jacobi
from fracjax._numerics.arrays import as_above, as_count

__all__ = ["gauss_jacobi", "gauss_legendre", "gauss_radau", "simpson"]


def simpson(intervals: int) -> tuple[Array, Array]:
    """The composite Simpson rule on an even number of equal intervals; its error falls as h⁴."""
    intervals = as_count(intervals, "intervals", 2)
    if intervals % 2:
        raise ValueError(f"`intervals` must be even, got {intervals}.")
    weights = np.where(np.arange(intervals + 1) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1
    return jnp.asarray(np.linspace(0, 1, intervals + 1)), jnp.asarray(weights / (3 * intervals))


def gauss_legendre(points: int) -> tuple[Array, Array]:
    """The Gauss-Legendre rule, exact for polynomials of degree below 2·points."""
    nodes, weights = scipy.special.roots_sh_legendre(as_count(points, "points", 1))
    return jnp.asarray(nodes), jnp.asarray(weights)


def gauss_jacobi(points: int, alpha: Any, beta: Any) -> tuple[Array, Array]:
    """The Gauss rule for the weight (1 − x)^alpha x^beta, exact below degree 2·points.

    Both exponents are above −1, and can be traced and differentiated.
    """
    points = as_count(points, "points", 1)
    return _rule(points, as_above(alpha, "alpha", -1), as_above(beta, "beta", -1), radau=False)


def gauss_radau(points: int, alpha: Any = 0.0, beta: Any = 0.0) -> tuple[Array, Array]:
    """The rule for the weight (1 − x)^alpha x^beta whose first node is 0.

    It is exact below degree 2·points − 1. For a node at 1 instead, swap the exponents and take
    1 − nodes. Both exponents are above −1, and can be traced and differentiated.
    """
    points = as_count(points, "points", 1)
    return _rule(points, as_above(alpha, "alpha", -1), as_above(beta, "beta", -1), radau=True)


def _roots(degree: int, alpha: Array, beta: Array) -> Array:
    """Eigenvalues of the recurrence (Golub and Welsch), polished by one Newton step."""
    if degree == 0:
        return jnp.zeros(0)
    a, b = jacobi.recurrence(degree, alpha, beta)
    x = jnp.linalg.eigvalsh(jnp.diag(a) + jnp.diag(b[:-1], 1) + jnp.diag(b[:-1], -1))
    value, slope = jax.jvp(
        lambda x: jacobi.orthonormal(degree, alpha, beta, x)[:, -1], (x,), (jnp.ones_like(x),)
    )
    return x - value / slope


@functools.partial(jax.jit, static_argnames=("points", "radau"))
def _rule(points: int, alpha: Array, beta: Array, radau: bool) -> tuple[Array, Array]:
    if radau:
        nodes = jnp.append(0.0, _roots(points - 1, alpha, beta + 1))
    else:
        nodes = _roots(points, alpha, beta)
    # Christoffel's sum keeps the relative accuracy of small weights, which eigenvectors lose.
    squares = jnp.sum(jacobi.orthonormal(points - 1, alpha, beta, nodes) ** 2, axis=-1)
    return nodes, jacobi.mass(alpha, beta) / squares
