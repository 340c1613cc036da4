"""Applying an operator, known only by its Laplace symbol Ψ, to polynomials.

With the step response R = L⁻¹[Ψ/s], a function u that starts at time 0 goes to
R(t) u(0) + ∫₀ᵗ R(t − τ) u′(τ) dτ. That serves for integrals (Ψ = 1/Φ) and for derivatives of order
up to 1 (Ψ = Φ). R is tabulated once, by octave of time, and the integral is a graded rule.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.polynomial import chebyshev

from fracjax import quadrature
from fracjax._numerics.arrays import precision

_TERMS = 16


@functools.cache
def _contour() -> tuple[np.ndarray, np.ndarray]:
    """Points z on a hyperbola, and the matrix from F(z) to L⁻¹[F](2^(−v/2)) in powers of v.

    The hyperbola's constants were chosen by experiment, for rounding error over |v| ≤ 1.
    """
    spacing = 0.1
    angles = 1j * spacing * np.arange(39) - 0.8
    points = 4 * (1 + np.sin(angles))
    weights = spacing * 4 * np.cos(angles) / np.pi
    weights[0] /= 2
    v = chebyshev.chebpts1(_TERMS)
    series = chebyshev.chebfit(v, weights * np.exp(np.outer(2 ** (-v / 2), points)), _TERMS - 1)
    to_powers = np.zeros((_TERMS, _TERMS))
    for k in range(_TERMS):
        to_powers[: k + 1, k] = chebyshev.cheb2poly(np.eye(_TERMS)[k])
    return points, to_powers @ series


class Response(eqx.Module):
    """An operator's response to a unit step and to a unit ramp, at lags in (0, span].

    Results gain a last axis for the components, of length 1 if they share the operator.
    """

    steps: Array
    ramps: Array
    span: Array
    growth: Array

    def __init__(
        self, symbol: Callable[[Array], Array], span: Any, growth: Any, *, deep: bool = False
    ):
        """`deep` reaches the very short lags between the first nodes of a fractional basis."""
        octaves = 40 if precision().bits < 64 else 200 if deep else 72
        self.span = jax.lax.stop_gradient(jnp.asarray(span, float))
        self.growth = jax.lax.stop_gradient(jnp.max(jnp.asarray(0.0 if growth is None else growth)))
        # Copies, since JAX remembers an array at the precision in which it first met it.
        points, matrix = map(np.array, _contour())
        centres = self.span * 2 ** -(np.arange(octaves)[:, None, None] + 0.5)
        shifted = points[:, None] + self.growth * centres
        transform = symbol(shifted / centres) / shifted
        self.steps = (matrix @ transform).real
        self.ramps = (matrix @ (transform / shifted)).real * centres

    def step(self, lag: Array) -> Array:
        return self._look_up(self.steps, lag)

    def ramp(self, lag: Array) -> Array:
        return self._look_up(self.ramps, lag)

    def _look_up(self, table: Array, lag: Array) -> Array:
        octaves = len(table)
        ratio = jnp.maximum(lag / self.span, 0.5**octaves)
        octave = jnp.clip(-jnp.log2(jax.lax.stop_gradient(ratio)), 0, octaves - 1).astype(int)
        v = -2 * jnp.log2(ratio * jnp.asarray(2.0 ** np.arange(octaves))[octave]) - 1
        *lower, value = jnp.unstack(table[octave], axis=-2)
        for term in reversed(lower):
            value = value * v[..., None] + term
        return value * jnp.exp(self.growth * lag)[..., None]


class Rule(NamedTuple):
    """A rule on (0, 1) after a substitution that flattens singularities at both ends."""

    #: Logarithms keep the distance of the last nodes from 1.
    log_nodes: Array
    weights: Array

    @property
    def samples(self) -> Array:
        """Where `memory_weights` wants slopes: the nodes, and then 1."""
        return jnp.append(jnp.exp(self.log_nodes), 1.0)


def _substituted(nodes: np.ndarray, weights: np.ndarray) -> Rule:
    short = scipy.special.betainc(4, 4, np.minimum(nodes, 1 - nodes))
    log_nodes = np.where(nodes < 0.5, np.log(short), np.log1p(-short))
    return Rule(jnp.asarray(log_nodes), jnp.asarray(weights * 140 * (nodes * (1 - nodes)) ** 3))


def gauss_rule(points: int) -> Rule:
    return _substituted(*scipy.special.roots_sh_legendre(points))


def simpson_rule(intervals: int) -> Rule:
    with jax.ensure_compile_time_eval():
        nodes, weights = (np.asarray(part, float) for part in quadrature.simpson(intervals))
    return _substituted(nodes[1:-1], weights[1:-1])  # the ends are left with no weight


def memory_weights(
    response: Response, rule: Rule, power: Any, length: Array, gap: Array | None = None
) -> Array:
    """Weights that take du/dξ at `rule.samples` to ∫ R(lag) du, over a stretch of time.

    The stretch is τ = length · ξ^(1/power), and ends `gap` before the present. The result has
    axes for the samples and the components after those of `length`.
    """
    lags = -length[..., None] * jnp.expm1(rule.log_nodes / power)
    weights = rule.weights[:, None] * response.step(lags if gap is None else lags + gap[..., None])
    # The last weight makes the rule exact for a ramp. It stands for whatever R holds too close
    # to lag 0 for any node to see, which at order 1 is all of it.
    stretch = jnp.exp(rule.log_nodes * (1 / power - 1))
    seen = jnp.sum(weights * stretch[:, None], axis=-2)
    if gap is None:
        last = response.ramp(length) * (power / length)[..., None] - seen
    else:
        ramps = response.ramp(jnp.stack([gap + length, gap]))
        last = (ramps[0] - ramps[1]) * (power / length)[..., None] - seen
        last = jnp.where((gap < length)[..., None], last, 0)  # from afar it is only rounding
    return jnp.concatenate([weights, last[..., None, :]], axis=-2)
