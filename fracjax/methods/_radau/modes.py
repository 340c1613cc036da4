"""Memory as a sum of exponentials: K(t) ≈ κ δ(t) + c + Re Σ w_q exp(λ_q t).

The sum is the trapezoid rule for the inverse Laplace transform of 1/Φ on a hyperbola (López-
Fernández, Palencia and Schädle, 2006). The exponents λ_q do not depend on the operator's numbers,
so gradients flow through the weights alone and are smooth at order 1.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.fusion import computed_once
from fracjax._operators.symbols import Operator
from fracjax.methods._radau.lanes import FEW_COMPONENTS, Pair, mix, tangent_count
from fracjax.methods._radau.tableau import Tableau

T = TypeVar("T")

_ANGLE = 0.8
# The shortest step, in units of the fastest mode's time constant.
_SHORTEST_STEP = 8.0
# The frequency, times the span, at which a rising kernel's sum is made exact.
_PINNED = 1000.0
# The frequencies at which the sum is checked, and their weights in a divided difference.
_CHECKS, _DIVISORS = np.array([2.0, 4.0, 8.0]), np.array([12.0, -8.0, 24.0])


class Contour(NamedTuple):
    """A hyperbola for a span of 1, whose nodes reach out to rates near exp(reach)."""

    #: Between its asymptote and the imaginary axis.
    angle: float
    spacing: float
    reach: float


class Modes(NamedTuple):
    weights: Pair  # (components with memory or 1, modes)
    exponents: Pair  # (modes,)
    #: c, the weight of an exact mode of rate 0. At order 1 it is the whole kernel.
    constant: Array
    #: The components whose kernel is that constant alone.
    memoryless: Array
    growth: Array
    shortest_step: Array
    #: Whether the sum reproduces the symbol to the tolerance.
    accurate: Array
    #: The components whose kernel rises as fast as t; or, with poles, rises at all.
    steep: Array
    #: For each component, the share of its slowest mode that counts toward the history's error.
    inexact: Array
    #: For each component, the kernel's integral over the span, and the order at which that rises.
    whole_gain: Array | None = None
    order: Array | None = None
    #: Whether the modes stay empty and may be skipped. None if their derivatives could be wanted.
    idle: Array | None = None


class Memory(NamedTuple):
    """The past of f, as the modes hold it."""

    #: y0 + c ∫ f
    base: Array
    #: w_q ∫ exp(λ_q (t − τ)) f(τ) dτ, with a row for each of the last components.
    modes: Pair

    def for_all(self, values: Array) -> Array:
        """Values for the modes' rows (the last axis), with 0 for the components before them."""
        if not (missing := self.base.size - values.shape[-1]):
            return values
        return jnp.pad(values, [*[(0, 0)] * (values.ndim - 1), (missing, 0)])


def finest_error(dtype: np.dtype) -> float:
    """The least relative error that rounding leaves in the sum."""
    return 100 * float(np.finfo(dtype).eps)


def kernel_transform(operator: Operator, s: Array) -> Array:
    """1/Φ at a vector of points, with shape (points, components or 1)."""
    return 1 / operator.symbol(s.astype(jnp.result_type(s, 1j))[:, None])


def hyperbola(contour: Contour, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Its nodes and trapezoid weights."""
    angle, spacing, reach = contour
    u = spacing * np.arange(8 * math.ceil(reach / spacing / 8))
    weights = spacing * np.cos(1j * u - angle) / np.pi * np.where(u > 0, 1, 0.5)
    as_complex = np.result_type(dtype, np.complex64)
    return (1 + np.sin(1j * u - angle)).astype(as_complex), weights.astype(as_complex)


def build_modes(
    operator: Operator, span: Array, rtol: float, reach: float, contour: Contour | None = None
) -> Modes:
    """Modes that hold the kernel to `rtol` at lags from about span·exp(−reach) to `span`."""
    dtype = span.dtype
    if not operator.mode_density():
        return _no_modes(dtype)
    growth, jump = operator.growth(), operator.jump()
    # A growing kernel multiplies the error of the sum by exp(σ span), so take all there is.
    error = max(rtol / 4 if growth is None else 0.0, finest_error(dtype))
    shift = lax.stop_gradient(jnp.max(jnp.asarray(0.0 if growth is None else growth, dtype)))
    density, poles = operator.mode_density(), operator.poles()
    contour = contour or Contour(_ANGLE, 4.4 / (4 - math.log(error)) / density, reach)
    nodes, quadrature = hyperbola(contour, dtype)
    # A kernel with singularities of its own is checked at every scale.
    scales = np.exp(np.arange(0, reach / 2 if density > 1 else 1, 1.5))
    checks = np.outer(scales, _CHECKS).astype(dtype)
    count, fastest = nodes.size, np.abs(nodes[-1:])

    points = np.concatenate([nodes, checks.ravel(), [_PINNED], fastest], dtype=nodes.dtype)
    # Products with reciprocals compile sooner, but their rounding triples errors above order 2.
    points = shift + points / span
    whole = kernel_transform(operator, points)
    transform = whole - (0.0 if jump is None else jump)
    slopes = lax.stop_gradient(points[:, None] * transform).real
    steep = slopes[count] > slopes[-1] * (fastest[0] / 2) ** (0.98 if poles is None else 0.3)
    steep &= slopes[-1] > 0
    if poles is not None:
        # One that is slower than the slowest mode is no different from a singularity at 0.
        residues = jnp.where(abs(poles.places[:, None]) * span > 0.03, poles.residues, 0)
        for places, own in ((poles.places, residues), (poles.places.conj(), residues.conj())):
            transform -= jnp.sum(own / (points[:, None] - places)[..., None], axis=1)
    # The kernel's least value at the two ends of its range: taking out more would cancel digits.
    levels = lax.stop_gradient(points[:, None] * transform).real
    constant = jnp.minimum(levels[count], levels[-1])
    rest = transform - constant / points[:, None]
    memoryless = jnp.all(abs(rest) <= finest_error(dtype) * abs(whole), axis=0) & (poles is None)
    rest = rest - lax.stop_gradient(jnp.where(memoryless, rest, 0))
    weights = (quadrature[:, None] * rest[:count]).T
    if density == 1:
        exact = jnp.concatenate([rest[count + 1 : count + 3], rest[-2:-1]]).real
        weights += jnp.where(steep[:, None], _polynomial_part(nodes, quadrature, weights, exact), 0)

    # Cauchy's formula gives back a divided difference of the transform, unless the transform has
    # a singularity beyond the hyperbola, or one too strong for the rule.
    divided = scales[:, None] ** 2 * np.prod(
        1 / (checks[..., None] - nodes.astype(complex)), axis=1
    )
    terms = weights[:, None] * divided.astype(nodes.dtype)
    direct = rest[count:-2].real.T.reshape(-1, *checks.shape) / _DIVISORS.astype(dtype)
    allowed = max(rtol, finest_error(dtype)) * abs(whole[count:-2:3].T)
    if density > 1:
        allowed += finest_error(dtype) * jnp.sum(abs(terms), 2)
    accurate = jnp.all(abs(jnp.sum(terms, 2).real - jnp.sum(direct, 2)) <= allowed)
    # A rising kernel's error is nearly a constant, which would damp or feed every oscillation.
    missed = rest[-2].real - jnp.sum(weights / (_PINNED - nodes), axis=1).real
    constant += lax.stop_gradient(
        jnp.where(levels[count] > levels[-1], points[-2].real * missed, 0)
    )
    exponents, weights = points[:count], weights / span
    if poles is not None:
        exponents = jnp.append(exponents, poles.places)
        weights = jnp.hstack(
            [weights, jnp.broadcast_to(2 * residues.T, (len(weights), len(residues)))]
        )
    # Once its polynomial part is exact, a steep kernel's sum has only rounding error.
    inexact = jnp.where(steep, min(1, 2e5 * float(np.finfo(dtype).eps) / rtol), 1).astype(dtype)
    gains = lax.stop_gradient(abs(jnp.stack([whole[count], whole[-2]]).real))
    return Modes(
        exponents=Pair(exponents.real, exponents.imag),
        weights=Pair(weights.real, weights.imag),
        constant=constant,
        memoryless=memoryless,
        growth=shift,
        shortest_step=jnp.where(jnp.all(memoryless), 0, _SHORTEST_STEP * span / fastest[0]),
        accurate=accurate,
        steep=steep,
        inexact=jnp.where(shift > 0, 0, inexact),
        whole_gain=gains[0],
        order=jnp.log(gains[0] / gains[1]) / math.log(_PINNED / _CHECKS[0]),
    )


def _no_modes(dtype: np.dtype) -> Modes:
    """Those of the ordinary derivative, whose kernel is 1."""
    none, zero, one = jnp.zeros(0, dtype), jnp.zeros((), dtype), jnp.ones(1, dtype)
    weights, exponents = Pair(none[None], none[None]), Pair(none, none)
    return Modes(weights, exponents, one, one > 0, zero, zero, zero == 0, one < 0, one)


def _polynomial_part(
    nodes: np.ndarray, quadrature: np.ndarray, weights: Array, exact: Array
) -> Array:
    """What makes a sum's transform `exact` at the last two checks and at the pin.

    The rule's error for a steep kernel is nearly a quadratic in t, which the same modes can hold.
    """
    fractions = 1 / (np.r_[_CHECKS[1:], _PINNED][:, None] - nodes)
    powers = quadrature / nodes.astype(complex) ** np.arange(1, 4)[:, None]
    cardinal = np.linalg.solve((powers @ fractions.T).real, powers).astype(nodes.dtype)
    missed = exact.T - jnp.sum(weights[:, None] * fractions.astype(nodes.dtype), axis=2).real
    return jnp.sum(missed[..., None] * cardinal, axis=1)


def empty_memory(modes: Modes, y0: Array, rows: int | None = None) -> Memory:
    zeros = jnp.zeros((rows or y0.size, modes.exponents.re.size), y0.dtype)
    return Memory(y0, Pair(zeros, zeros))


def unless_idle(modes: Modes, work: Callable[[], T], without_modes: T) -> T:
    """`work()`, or what it comes to when no component has memory."""
    if not modes.exponents.re.size:
        return without_modes
    return work() if modes.idle is None else lax.cond(modes.idle, lambda: without_modes, work)


def responses(tableau: Tableau, exponents: Pair, h: Array) -> Pair:
    """φ_k(hλ_q), with shape (stages, modes); see `Tableau.poles`."""

    def term(poles: np.ndarray, mixers: np.ndarray) -> Pair:
        product = Pair(h * exponents.re, h * exponents.im).times(_columns(poles))
        size = 1 / ((1 - product.re) ** 2 + product.im**2)
        return Pair((1 - product.re) * size, product.im * size).times(_columns(mixers))

    direct = term(tableau.poles, tableau.mixers)
    mirrored = term(tableau.poles.conj(), tableau.mixers.conj())
    return Pair(computed_once(direct.re + mirrored.re), computed_once(direct.im + mirrored.im))


def _columns(values: np.ndarray) -> Pair:
    return Pair(jnp.asarray(values.real[:, None]), jnp.asarray(values.imag[:, None]))


def history(tableau: Tableau, modes: Modes, memory: Memory, response: Pair, h: Array) -> Array:
    """What the past contributes at each stage of a step, with shape (stages, components)."""
    # As an increment, since the tableau's large entries multiply the rounding error of their input.
    flow = modes.exponents.times(memory.modes)
    if len(flow.re) * tangent_count() > FEW_COMPONENTS:
        moments = (flow.re @ response.re.T - flow.im @ response.im.T).T
    else:
        # A single kernel has no matrix product, and each product with a vector is long to compile.
        moments = lax.map(lambda row: flow.re @ row.re - flow.im @ row.im, response)
    held, change = jnp.sum(memory.modes.re, axis=1), h * mix(tableau.from_modes, moments)
    return memory.base + memory.for_all(held) + memory.for_all(change)


def recall(tableau: Tableau, modes: Modes, memory: Memory, h: Array) -> tuple[Pair, Array]:
    """The modes' responses over a step of length h, and its history."""

    def through_modes() -> tuple[Pair, Array]:
        response = responses(tableau, modes.exponents, h)
        return response, history(tableau, modes, memory, response, h)

    stages = tableau.nodes.size
    zeros = jnp.zeros((stages, modes.exponents.re.size), h.dtype)
    level = jnp.broadcast_to(memory.base, (stages, memory.base.size))
    return unless_idle(modes, through_modes, (Pair(zeros, zeros), level))


def _outer_sum(columns: Sequence[Array], rows: Array) -> Array:
    """Σ columns[k] ⊗ rows[k], written out so that it and its transpose both vectorise."""
    pairs = zip(columns, jnp.unstack(rows), strict=True)
    return functools.reduce(
        jnp.add, (lax.dot_general(*pair, (((), ()), ((), ()))) for pair in pairs)
    )


def remember(
    tableau: Tableau,
    modes: Modes,
    memory: Memory,
    response: Pair | None,
    h: Array,
    rates: Array | None,
) -> Memory:
    """The memory after a step of length h with these values of f at its stages, or with none."""

    def advanced() -> Pair:
        phi = responses(tableau, modes.exponents, h) if response is None else response

        # As an increment, so that slow modes do not gather a rounding error with every step.
        decay = Pair(*(tableau.to_modes.sum(1) @ part for part in phi))
        change = decay.times(modes.exponents.times(memory.modes))
        if rates is not None:
            amounts = jnp.unstack(mix(tableau.to_modes, rates[:, -len(change.re) :]))
            inflow = Pair(*(_outer_sum(amounts, part) for part in phi)).times(modes.weights)
            change = Pair(change.re + inflow.re, change.im + inflow.im)
        return Pair(memory.modes.re + h * change.re, memory.modes.im + h * change.im)

    held = unless_idle(modes, advanced, memory.modes)
    if rates is None:
        return Memory(memory.base, held)
    return Memory(memory.base + h * modes.constant * mix(tableau.weights[None], rates)[0], held)
