"""Dwell times as kernels: their modes, and the people who enter them or are taken away.

Each density is the sum of its modes exactly, within a step too. So the scheme is Radau's rule on a
system of ordinary equations: it conserves people, and its errors fade as people leave.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.stays import Stays
from fracjax._operators.composite import Blockwise
from fracjax.methods._base import Dwells
from fracjax.methods._radau.modes import (
    Contour,
    Memory,
    Modes,
    Pair,
    build_modes,
    finest_error,
    hyperbola,
)
from fracjax.methods._radau.rules import Rules

# The error of a survival function, as a share of `rtol`. It is what remains in an emptied state.
_ERROR_SHARE = 3e-3
# Below this share of `rtol` times the fullest state with a dwell time, errors are not chased.
_FLOOR_SHARE = 5e-5
# A state is lost in that error below so many times it, and has grown back at so many times that.
_LOST, _GROWN = 100.0, 1e4


def _contour(dwells: Dwells, rules: Rules, has_memory: bool) -> Contour:
    settings = rules.settings
    error = min(max(_ERROR_SHARE * settings.rtol, 1e-14), 1e-9)
    angle = min(distribution.angle for distribution in dwells.distributions)
    # Those who leave sooner than the fastest mode can tell are few, and are moved by little.
    reach = rules.reach if has_memory or rules.refined else rules.reach - settings.log_range
    reach = min(max(reach, settings.log_range + 6), rules.reach)
    return Contour(angle, 2 * math.pi * angle / -math.log(error), reach)


def with_dwell_times(operator: Blockwise, dwells: Dwells, span: Array, rules: Rules) -> Modes:
    """The modes of the first block's operator, and then a row for each outflow."""
    own, (size, count), rtol = operator.operators[0], operator.sizes, rules.settings.rtol
    has_memory = bool(own.mode_density())
    contour = _contour(dwells, rules, has_memory)
    if has_memory:
        contour = contour._replace(spacing=contour.spacing / own.mode_density())
    modes = build_modes(own, span, rtol, rules.reach, contour)
    nodes, quadrature = hyperbola(contour, span.dtype)
    rates = modes.growth + nodes / span
    transforms = jnp.hstack([each.transform(rates[:, None]) for each in dwells.distributions]).T
    weights = transforms * quadrature / span
    # The fastest mode takes those who leave sooner still, so that everybody leaves in the end.
    missing = -jnp.sum(weights / rates, axis=1, keepdims=True).real
    weights += missing * jnp.where(np.arange(nodes.size) == nodes.size - 1, rates, 0)
    # That moves the mean stay, which must still hold to the tolerance.
    stay = abs(1 - transforms[:, 0]) / abs(rates[0])
    moved = abs(transforms[:, -1] / rates[-1])
    accurate = modes.accurate & jnp.all(moved <= max(rtol, finest_error(span.dtype)) * stay)

    def joined(first: Array, outflows: float | bool) -> Array:
        return jnp.append(jnp.broadcast_to(first, (size,)), jnp.full(count, outflows, first.dtype))

    def rows(first: Array, outflows: Array) -> Array:
        if not has_memory:
            return outflows
        poles = first.shape[1] - nodes.size
        first = jnp.broadcast_to(first, (size, first.shape[1]))
        return jnp.vstack([first, jnp.pad(outflows, ((0, 0), (0, poles)))])

    return modes._replace(
        weights=Pair(*map(rows, modes.weights, (weights.real, weights.imag))),
        exponents=modes.exponents if has_memory else Pair(rates.real, rates.imag),
        constant=joined(modes.constant, 0.0),
        memoryless=joined(modes.memoryless, False),
        accurate=accurate,
        steep=joined(modes.steep, False),
        inexact=joined(modes.inexact, 1.0),
        whole_gain=None if modes.whole_gain is None else joined(modes.whole_gain, 1.0),
        order=None if modes.order is None else joined(modes.order, 0.0),
    )


def with_outflow_gains(gains: Array, stays: Stays, modes: Modes, points: Array) -> Array:
    """The gains, with those of the outflows from their modes: Σ w_q / (s − λ_q)."""
    count, (re, im) = len(stays.sources), modes.exponents
    weights = (modes.weights.re + 1j * modes.weights.im)[-count:, None]
    # Re Σ w exp(λ t) has the transform Σ (w/(s − λ) + w̄/(s − λ̄))/2.
    along = points[:, None] - re
    terms = (weights.real * along - weights.imag * im) * _reciprocal(along * along + im * im)
    return jnp.hstack([gains[:, :-count], jnp.sum(terms, axis=2).T])


def _reciprocal(z: Array) -> Array:
    """In real arithmetic, which XLA vectorises. It is scaled, so that no square overflows."""
    scale = 1 / (abs(z.real) + abs(z.imag))
    re, im = z.real * scale, z.imag * scale
    scale /= re * re + im * im
    return re * scale - 1j * (im * scale)


def restarted(
    stays: Stays, modes: Modes, memory: Memory, y: Array, entrants: bool
) -> tuple[Memory, Array]:
    """The memory and y, once each survival has been moved into the memory and set to 1.

    With `entrants`, y's outflows hold people whose clocks start now, and become rates again.
    """
    rows, people = len(memory.modes.re), stays.carry_people
    held = memory.modes
    if stays.thinned:
        kept = jnp.pad(stays.surviving(y), (rows - len(stays.sources), 0), constant_values=1)
        held = Pair(*(kept[:, None] * part for part in held))
    if entrants:
        added = jnp.where(people, y, 0)[-rows:, None]
        held = Pair(held.re + added * modes.weights.re, held.im + added * modes.weights.im)
    is_survival = stays.are_survivals
    memory = Memory(jnp.where(people, 0, jnp.where(is_survival, 1, memory.base)), held)
    leaving = memory.for_all(jnp.sum(held.re, axis=1))
    return memory, jnp.where(people, leaving, jnp.where(is_survival, 1, y))


def noise(stays: Stays, peak: Array, rates: Array, length: Array, rtol: float) -> Array:
    """The error in each component that is not worth a shorter step.

    A state that fills from a narrow distribution holds only the modes' error at first, so it cannot
    be held to a relative tolerance. `rates` is f, which for a delayed signal is that signal.
    """
    share = _FLOOR_SHARE * rtol + finest_error(peak.dtype)
    people = jnp.max(jnp.where(np.isin(np.arange(peak.size), stays.sources), peak, 0))
    place, long = np.arange(peak.size), jnp.where(length > 0, length, jnp.inf)
    found = jnp.where(place < stays.size, people, jnp.where(place < stays.outflows.start, 0, rates))
    return share * jnp.where(stays.carry_people, people / long + rates, found)


def regrowth(
    dwells: Dwells, since: Array, y: Array, peak: Array, length: Array, rtol: float
) -> tuple[Array, Array]:
    """How long each outflow's source has been growing out of its error; and whether one has.

    An emptied state keeps an error of either sign, from which an outbreak can grow as if from real
    people. That takes several dwell times, whereas people who arrive from elsewhere fill it at
    once. `since` is −∞ for a state that has not been lost.
    """
    sources = np.array(dwells.stays.sources)
    share = min(_LOST * (_FLOOR_SHARE * rtol + finest_error(y.dtype)), 1e-7)
    size, lost = abs(y[sources]), share * peak[sources] * (sources >= 0)
    grown = size > _GROWN * lost
    slowly = since > jnp.concatenate([each.typical for each in dwells.distributions])
    since = jnp.where(size < lost, 0, jnp.where(grown, -jnp.inf, since + length))
    return since, jnp.any(grown & slowly)
