"""An operator's derivative and integral of a function, from samples on a fixed graded mesh.

The span is scaled to [0, 1]. Gauss panels cover all of it but a short last piece, and shrink
geometrically towards both ends. On the last piece the kernel is too singular to sample, so the
function's polynomial there is convolved exactly, in the Laplace domain. That also takes care of
impulses in the kernel, and of orders from 1 up.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from fracjax._operators import laplace
from fracjax._operators.laplace import Estimate
from fracjax._operators.symbols import Operator, within_limits
from fracjax.quadrature import gauss_legendre

_NODES = 16
_LAST_NODES = 10
_HALVINGS = 3
# Edges of the panels at the start, in −log(time). There t^a is smooth for every a.
_DEPTHS = np.r_[0:16, 16:30:2, 32, 38, 48, 64, 88, 128, 188]


class _Rule(NamedTuple):
    """A Gauss rule on [0, 1] with both ends added, where its interpolant is put to the test."""

    points: Any
    weights: Any
    to_legendre: Any
    misfit: Any


class Mesh(NamedTuple):
    """Everything that depends on neither the operator nor the function."""

    rule: _Rule
    last_rule: _Rule
    times: Any  # by panel and point
    lags: Any
    stretch: Any  # d(time) / d(the rule's variable)
    last_length: Any
    contour: Any
    inversion: Any  # takes a transform on the contour to its kernel at each lag


def _rule(count: int) -> _Rule:
    with jax.ensure_compile_time_eval():
        nodes, weights = (np.asarray(x, float) for x in gauss_legendre(count))
    points = np.r_[0, nodes, 1]
    values = legendre.legvander(2 * points - 1, count - 1)
    to_legendre = np.pad(np.linalg.inv(values[1:-1]), ((0, 0), (1, 1)))
    misfit = (values @ to_legendre - np.eye(count + 2))[[0, -1]]
    return _Rule(points, np.pad(weights, 1), to_legendre, misfit)


@functools.lru_cache(maxsize=4)
def graded_mesh(panels: int, dtype: Any) -> Mesh:
    """`panels` equal panels, of which the first and the last are subdivided."""
    rule = _rule(_NODES)
    x, width = rule.points, 1 / panels
    depths = _DEPTHS[-math.log(np.finfo(dtype).tiny) / 2 > _DEPTHS][::-1, None]
    drops = -np.diff(depths, axis=0)
    early = width * np.exp(drops * x - depths[:-1])
    middle = width * (np.arange(1, panels - 1)[:, None] + x)
    lengths = width / 2.0 ** np.arange(1, _HALVINGS + 1)[:, None]
    late = lengths * (2 - x)
    times, lags = np.r_[early, middle, 1 - late], np.r_[1 - early, 1 - middle, late]
    stretch = np.r_[drops * early, np.full_like(middle, width), lengths * np.ones_like(x)]
    contour, weights = laplace.hyperbola(lags.min())
    inversion = weights * np.exp(lags.reshape(-1, 1) * contour)
    inversion[abs(inversion) < 1e-30] = 0
    return Mesh(rule, _rule(_LAST_NODES), times, lags, stretch, lags.min(), contour, inversion)


@jax.jit
def sample_times(mesh: Mesh, t: Array, t0: Array) -> tuple[Array, Array]:
    """Where the function is needed for each time in `t`: on the panels, and on the last piece."""
    t = t[:, None]
    info = jnp.finfo(t.dtype)
    # No sample may round onto t0, where the function or its slope may be infinite.
    least = jax.lax.stop_gradient(jnp.maximum(info.eps * abs(t0), info.tiny))
    on_panels = t0 + jnp.maximum((t - t0)[..., None] * mesh.times, least)
    return on_panels, t - (t - t0) * mesh.last_length * (1 - mesh.last_rule.points)


def _kernel(mesh: Mesh, transform: Callable[[Array], Array], growth: Array, span: Array) -> Any:
    """span × the kernel, by time, panel, point and component."""
    samples = transform(growth + mesh.contour[:, None] / span[:, None])
    value, error = laplace.contour_sum(mesh.inversion, samples)
    factor = jnp.exp(mesh.lags[..., None] * (growth * span)[:, None, None])
    shape = (len(span), *mesh.lags.shape, -1)
    return Estimate(value.reshape(shape) * factor, error.reshape(shape) * factor)


def _misfit(rule: _Rule, values: Array, sizes: Array) -> Array:
    """How far the interpolant misses the ends of each panel, beyond the rounding of `sizes`."""
    miss = abs(jnp.matmul(rule.misfit, values, precision="highest"))
    rounding = 8 * jnp.finfo(miss.dtype).eps * jnp.matmul(abs(rule.misfit), sizes)
    return jnp.maximum(miss - rounding, 0).sum(-2)


def _over_panels(mesh: Mesh, kernel: Estimate, values: Array, sizes: Array) -> Estimate:
    stretch, weights = mesh.stretch[..., None], mesh.rule.weights[:, None]
    integrand = stretch * kernel.value * values
    error = _misfit(mesh.rule, integrand, stretch * abs(kernel.value) * sizes).sum(1)
    error += jnp.sum(weights * stretch * kernel.error * abs(values), (1, 2))
    error += 100 * abs(integrand[:, 0, 0])  # what lies before the first panel
    return Estimate(jnp.sum(weights * integrand, (1, 2)), error)


def _over_last_piece(
    mesh: Mesh, transform: Callable[[Array], Array], growth: Array, span: Array, values: Array
) -> Estimate:
    contour, weights = laplace.hyperbola(1.0, width=6.0)
    length = (span * mesh.last_length)[:, None]
    s = growth * length + contour[:, None]
    # The transform of the shifted Legendre polynomial P_n is Σ_j table[n, j] / s^(j + 1).
    degrees = range(_LAST_NODES)
    table = [
        [(-1) ** (n + j) * math.comb(n, j) * math.perm(n + j, j) for j in degrees] for n in degrees
    ]
    powers = jnp.cumprod(jnp.stack([1 / s] * _LAST_NODES, 1), axis=1)
    polynomials = jnp.einsum("nj,tjqd->tnqd", np.array(table, float), powers, precision="highest")
    samples = polynomials * (transform(s / length) * jnp.exp(s))[:, None]
    moments, errors = (x[:, :, 0] for x in laplace.contour_sum(weights[None], samples))

    coefficients = jnp.matmul(mesh.last_rule.to_legendre, values, precision="highest")
    error = _misfit(mesh.last_rule, values, abs(values)) * abs(moments[:, :4]).max(1)
    error += jnp.sum(errors * abs(coefficients), 1)
    return Estimate(jnp.sum(moments * coefficients, 1), error)


def _mean_size(mesh: Mesh, values: Array) -> Array:
    return jnp.sum((mesh.stretch * mesh.rule.weights)[..., None] * abs(values), (1, 2))


@jax.jit
def integrate(operator: Operator, mesh: Mesh, span: Array, values: Array, last: Array) -> Array:
    """K ∗ f, from f on the panels and on the last piece. `span` is a column."""
    growth, transform = laplace.shift(operator), laplace.integral_transform(operator)
    early = _over_panels(mesh, _kernel(mesh, transform, growth, span), values, abs(values))
    late = _over_last_piece(mesh, transform, growth, span, last)
    scale = _mean_size(mesh, values) / abs(operator.symbol(growth + (1 + 1j) / span))
    total = Estimate(early.value + late.value, early.error + late.error)
    return laplace.checked(total, scale, within_limits(operator))


@jax.jit
def differentiate(
    operator: Operator,
    mesh: Mesh,
    span: Array,
    values: Array,
    last: Array,
    last_slopes: Array,
    first: Array,
    first_slope: Array,
) -> Array:
    """k ∗ (f′ − first_slope), where k has the transform Φ/s and `first` is f(t0).

    The panels are integrated by parts, into Marchaud's form ∫ k′(u) (f(t − u) − f(t)) du, since f
    is far tamer than f′ at the start.
    """
    growth, transform = laplace.shift(operator), laplace.derivative_transform(operator)
    now = last[:, -1:]
    change = values - now[:, None] + first_slope * span[:, None, None] * mesh.lags[..., None]
    kernel_slope = _kernel(mesh, operator.symbol, growth, span)
    early = _over_panels(mesh, kernel_slope, change, abs(values) + abs(now[:, None]))
    late = _over_last_piece(mesh, transform, growth, span, last_slopes - first_slope)

    length = span * mesh.last_length
    lags = jnp.stack([span, length])
    ends = laplace.invert(transform, growth, lags)
    rise = now[:, 0] - last[:, 0]
    steps = jnp.stack([now[:, 0] - first - first_slope * span, first_slope * length - rise])
    value = early.value + late.value + jnp.sum(ends.value * steps, 0)
    error = early.error + late.error + jnp.sum(ends.error * abs(steps), 0)

    # A jump on the last piece shows in the values but not in the slopes.
    gap = abs(rise - length * jnp.sum(mesh.last_rule.weights[:, None] * last_slopes, 1))
    rounding = jnp.finfo(gap.dtype).eps * 16 * abs(last).max(1)
    error += jnp.maximum(gap - rounding, 0) * abs(ends.value[1])
    scale = _mean_size(mesh, values - first) * abs(operator.symbol(growth + (1 + 1j) / span))
    return laplace.checked(Estimate(value, error), scale, within_limits(operator))
