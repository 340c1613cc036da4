"""Quadrature over the order, for distributed-order operators.

s^a is interpolated in a on equal panels, and the weight is integrated against the interpolant on
a much finer rule. The weight may so be narrow, or singular at 0 and 1, at no cost to a solve.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from fracjax._numerics.arrays import is_traced

_PANELS = 10
_NODES = 14
_PIECES_PER_PANEL = 20
_UNIT_NODES = (legendre.leggauss(_NODES)[0] + 1) / 2
ORDERS = ((np.arange(_PANELS)[:, None] + _UNIT_NODES) / _PANELS).ravel()


@functools.cache
def _fine_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Orders at which to sample a weight, and the matrix that takes the samples to masses."""
    pieces = _PANELS * _PIECES_PER_PANEL
    halvings = 0.5 ** np.arange(1, 100) / pieces
    edges = np.unique(np.r_[np.linspace(0, 1, pieces + 1), halvings, 1 - halvings[:36]])
    nodes, weights = legendre.leggauss(points)
    widths = np.diff(edges)[:, None]
    orders = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
    panel = np.minimum((orders * _PANELS).astype(int), _PANELS - 1)
    cardinal = legendre.legvander(2 * (orders * _PANELS - panel) - 1, _NODES - 1) @ np.linalg.inv(
        legendre.legvander(2 * _UNIT_NODES - 1, _NODES - 1)
    )
    matrix = np.zeros((orders.size, _PANELS, _NODES))
    matrix[np.arange(orders.size), panel] = cardinal * (widths * weights / 2).reshape(-1, 1)
    return orders, matrix.reshape(orders.size, -1)


def _sample(weight: Callable[[Any], Any], orders: np.ndarray) -> Any:
    try:
        values = weight(orders)
    except (TypeError, ValueError):  # written for one order at a time
        values = jnp.asarray([weight(order) for order in orders.tolist()])
    if np.shape(values) not in ((), orders.shape):
        raise ValueError("DistributedOrder: `weight` must return one number for each order.")
    return (values if is_traced(values) else np.asarray(values)) * np.ones_like(orders)


def masses(weight: Callable[[Any], Any]) -> Any:
    """Masses m with Σ m_k g(ORDERS_k) = ∫₀¹ weight(a) g(a) da for smooth g."""
    if not callable(weight):
        raise TypeError(
            f"DistributedOrder: `weight` must be a function of the order, got {weight!r}."
        )
    (orders, matrix), (check_orders, check_matrix) = _fine_rule(12), _fine_rule(9)
    values = _sample(weight, orders)
    result = values @ matrix
    gap = abs(result - _sample(weight, check_orders) @ check_matrix).sum()
    resolved = gap <= max(1e-8, 100 * np.finfo(values.dtype).eps) * result.sum()
    if is_traced(values):
        return jnp.where(resolved & jnp.all(values >= 0), result, jnp.nan)
    if not (usable := np.isfinite(values) & (values >= 0)).all() or not values.any():
        first = np.argmin(usable)
        raise ValueError(
            "DistributedOrder: `weight` must be finite, not negative and somewhere positive, "
            f"got weight({orders[first]:.3g}) = {values[first]:.3g}."
        )
    if not resolved:
        raise ValueError(
            "DistributedOrder: `weight` is too rough to integrate accurately. Put its jumps and "
            "kinks at multiples of 0.005, or use MultiTerm for weight on single orders."
        )
    return result


def mix_powers(masses: Array, s: Array) -> Array:
    """Σ masses_k s^ORDERS_k, by Horner's rule over the panels: one exponential for each node."""
    log_s = jnp.log(s)[..., None] / _PANELS
    across, within = jnp.exp(log_s), jnp.exp(log_s * _UNIT_NODES.astype(log_s.real.dtype))
    panels = jnp.unstack(jax.lax.reshape(masses, (_PANELS, _NODES)))
    by_node = functools.reduce(lambda total, panel: total * across + panel, panels[::-1])
    return jnp.sum(by_node * within, axis=-1)
