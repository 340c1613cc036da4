"""E^γ_{α,β}(z) = ∫ exp(s) s^−β (1 − z s^−α)^−γ ds / 2πi, on hairpins round its branch points.

For α ≤ 2 these are the origin and at most one root of s^α = z in each half-plane. A cut runs left
from each. A root near the real axis shares the origin's hairpin, and any other has its own, so the
integrand is nowhere much larger than what it contributes. Only the upper half-plane is coded: the
lower is its mirror image for the conjugate of z.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from numpy.polynomial import legendre

from fracjax._numerics.mittag_leffler.roots import Root, find_root, polar
from fracjax._numerics.mittag_leffler.series import SMALL, series

_NODES = 20
_LONGEST_PANEL = 12.0
_MOST_PANELS = 200


class _Path(NamedTuple):
    """From anchor + start, up by `rise` (or down, if it is negative), then left for good."""

    anchor: Root
    at_root: Array
    start: Array
    rise: Array
    wanted: Array


class _Integrand(NamedTuple):
    z: Array
    alpha: Array
    beta: Array
    gamma: Array
    turns: Array  # arg z in [0, 1)
    cut_height: Array

    def __call__(self, path: _Path, offset: Array) -> tuple[Array, Array]:
        """The integrand over exp(anchor), and its rounding error in units of the last place."""
        z, alpha, beta, gamma, turns, cut_height = self
        s = path.anchor.high + offset
        log_s = jnp.log(s)
        near = path.at_root & (2 * abs(offset) < abs(path.anchor.high))
        exponent = -alpha * jnp.where(near, jnp.log1p(offset / path.anchor.high), log_s)
        factor = jnp.where(near, 1, z)
        base = jnp.where(
            abs(exponent) < 1,
            (1 - factor) - factor * jnp.expm1(exponent),
            1 - factor * jnp.exp(exponent),
        )
        log_base = jnp.log(base)
        # The principal logarithm is cut from the root to the origin; ours is cut leftwards.
        bearing = math.tau * turns - alpha * log_s.imag
        left = jnp.where(abs(bearing) < 1, log_base.imag > 0, bearing < 0)
        log_base = jnp.where(left & (s.imag < cut_height), log_base - 1j * math.tau, log_base)
        value = jnp.exp(offset - beta * log_s - gamma * log_base)
        return value, 1 + (abs(beta * log_s) + abs(gamma) * (1 + abs(log_base))) / 3


def _follow(
    integrand: _Integrand, path: _Path, obstacles: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The integral along a path and its error, on Gauss panels that shorten near obstacles."""
    dtype = path.rise.dtype
    eps = jnp.finfo(dtype).eps
    nodes, weights = legendre.leggauss(_NODES)
    # The weights that come with the nodes are a few digits short.
    slope = legendre.legval(nodes.astype(np.longdouble), legendre.legder([0] * _NODES + [1]))
    weights = 1 / ((1 - nodes.astype(np.longdouble) ** 2) * slope**2)
    to_last_two = legendre.legvander(nodes, _NODES - 1)[:, -2:].T * weights * (2 * _NODES)
    nodes, weights, *last_two = (
        row.astype(dtype).reshape(-1, *[1] * path.rise.ndim)
        for row in ((nodes + 1) / 2, weights, *to_last_two)
    )

    def add_panel(state: Any) -> Any:
        count, running, travelled, total, mass, error = state
        to_corner = abs(path.rise) - travelled
        climbing = to_corner > 0
        heading = jnp.where(climbing, 1j * jnp.sign(path.rise), -1)
        position = path.start + jnp.where(climbing, heading * travelled, 1j * path.rise + to_corner)
        length = jnp.where(climbing, jnp.minimum(to_corner, _LONGEST_PANEL), _LONGEST_PANEL)
        for point, clearance in obstacles:
            distance = abs(stop_gradient(path.anchor.high - point) + position)
            length = jnp.minimum(length, jnp.maximum(jnp.sqrt(clearance), distance / 2))
        length = jnp.ceil(length * 8) / 8  # ends of panels are exact, so that they meet
        values, noise = integrand(path, position + heading * length * nodes)
        part = heading * length * jnp.sum(weights * values, 0)

        values, noise = stop_gradient((values, noise))
        sizes = length * weights * abs(values)
        size = sizes.sum(0)
        tail = length * sum(abs(jnp.sum(row * values, 0)) for row in last_two)
        # Gauss's rule is exact to twice the degree that the nodes resolve.
        miss = jnp.where(size > 0, tail * (tail / size), 0) + eps * jnp.sum(sizes * noise, 0)
        total, mass, error = (
            jnp.where(running, old + new, old)
            for old, new in ((total, part), (mass, size), (error, miss))
        )
        running &= climbing | (abs(values[-1]) > 1e-3 * eps * mass)
        return count + 1, running, travelled + length, total, mass, error

    zero = jnp.zeros_like(path.rise)
    _, running, _, total, _, error = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_PANELS) & state[1].any(),
        add_panel,
        (0, path.wanted, zero, zero + 0j, zero, zero),
    )
    root = path.anchor
    half = jnp.exp((root.high.real + root.low.real) / 2)  # the whole may overflow too early
    total *= jnp.exp(1j * root.high.imag) * jnp.exp(1j * root.low.imag) * jnp.sign(path.rise)
    error = jnp.where(running, jnp.inf, error * half * half)
    return jnp.where(path.wanted, total * half * half, 0), jnp.where(path.wanted, error, 0)


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _upper_half(
    z: Array, alpha: Array, beta: Array, gamma: Array, wanted: Array
) -> tuple[Array, Array]:
    """The part of the function that comes from above the real axis, and its error."""
    log_size, turns = polar(z)
    above = jnp.where(turns < 0, 1, jnp.zeros_like(turns))
    windings = jnp.stack([above, above - 1])
    present = wanted & (z != 0) & (abs(turns + windings) < alpha / 2)
    roots = find_root(z, log_size, turns, windings, alpha, present)
    upper, lower = (Root(*(part[k] for part in roots)) for k in range(2))
    points = stop_gradient(roots.high)

    # Each branch point is passed at about the distance of the saddle that it makes with exp(s).
    strength = jnp.where(abs(points[0]) > beta, beta - alpha * gamma, beta)
    origin_gap, root_gap = (
        jnp.round(8 * jnp.maximum(stop_gradient(x), 0.75)) / 8 for x in (strength, gamma)
    )
    shared = abs(points.imag) < origin_gap + root_gap
    fronts = jnp.where(shared & present, points.real + root_gap, -jnp.inf)
    at_root = fronts.max(0) > origin_gap + root_gap
    origin = jax.tree.map(jnp.zeros_like, upper)
    anchor = _choose(at_root, _choose(fronts[0] >= fronts[1], upper, lower), origin)
    # The two halves must meet exactly on the real axis, wherever the anchor moves.
    start = jnp.where(at_root, root_gap, jnp.maximum(fronts.max(0), origin_gap))
    start = start - 1j * anchor.high.imag
    height = jnp.maximum(origin_gap, jnp.where(shared[0], points[0].imag + root_gap, 0))
    own = present[0] & ~shared[0] & (points[0].real > math.log(jnp.finfo(alpha.dtype).tiny))
    paths = [
        _Path(anchor, at_root, start, jnp.ceil(8 * height) / 8, wanted),
        _Path(upper, own, root_gap + 0j, root_gap, own),
        _Path(upper, own, root_gap + 0j, -root_gap, own),
    ]
    cut_height = jnp.where(present[0] & ~shared[0], points[0].imag, 0)
    integrand = _Integrand(z, alpha, beta, gamma, turns + above, cut_height)
    obstacles = [(origin.high, origin_gap), (points[0], root_gap), (points[1], root_gap)]
    parts, errors = jax.lax.map(
        lambda path: _follow(integrand, path, obstacles),
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *paths),
    )
    return parts.sum(0) / (1j * math.tau), stop_gradient(errors.sum(0)) / math.tau


def three_parameter(
    z: Array, alpha: Array, beta: Array, gamma: Array, wanted: Array, smooth: bool = False
) -> Array:
    """E^γ_{α,β}(z) where it is `wanted`, or NaN if its estimated error is too large.

    `smooth` is for derivatives, which are still good where a value is too near zero to pass.
    """
    z, alpha, beta, gamma, wanted = jnp.broadcast_arrays(z, alpha, beta, gamma, wanted)
    on_contour = wanted & (alpha <= 2) & (z != 0)
    if jnp.iscomplexobj(z):
        both = jnp.broadcast_arrays(jnp.stack([z, z.conj()]), alpha, beta, gamma, on_contour)
        halves, errors = _upper_half(*both)
        value, error = halves[0] + halves[1].conj(), errors.sum(0)
    else:
        half, error = _upper_half(z, alpha, beta, gamma, on_contour)
        value, error = 2 * half.real, 2 * error
    error = jnp.where(on_contour & jnp.isfinite(value) & jnp.isfinite(error), error, jnp.inf)

    single = alpha.dtype == jnp.float32
    tolerance, floor = (1e-4, 1e-2) if single else (1e-12, 1e-3)

    def passes(value: Array, error: Array, slack: float = 1) -> Array:
        return jnp.isfinite(error) & (error <= slack * tolerance * (abs(value) + floor))

    retry = wanted & ((abs(z) < SMALL) | ~passes(value, error))
    summed, series_error = series(z, alpha, beta, gamma, retry, smooth)
    better = (series_error < error) | ((abs(z) < SMALL) & passes(summed, series_error))
    value, error = _choose(better, (summed, series_error), (value, error))
    slack = (30 if single else 1000) if smooth else 1
    return value * jnp.where(passes(value, error, slack), 1, jnp.nan)
