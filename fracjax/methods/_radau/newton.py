"""Simplified Newton iteration on one step, for the stage equations and their linearisations.

Values have the axes of stages, components and any lanes. In the eigenbasis of the Radau matrix the
stages decouple (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._jax.fusion import computed_once
from fracjax.methods._radau.lanes import Complex, Pair, kept_apart, largest, magnitude, matvec, mix
from fracjax.methods._radau.tableau import radau_tableau

_MAX_ITERATIONS = 12


def to_eigen(rows: Array, transposed: bool = False) -> Complex:
    tableau = radau_tableau(rows.dtype)
    matrix = tableau.from_eigen.T if transposed else tableau.to_eigen
    parts = mix(matrix.real, rows), mix(matrix.imag, rows)
    return kept_apart(Pair(*parts)) if rows.ndim > 2 else lax.complex(*parts)


def from_eigen(rows: Complex, transposed: bool = False) -> Array:
    tableau = radau_tableau(rows.real.dtype)
    matrix = tableau.to_eigen.T if transposed else tableau.from_eigen
    return mix(matrix.real, rows.real) - mix(matrix.imag, rows.imag)


def precondition(inverses: Pair, defect: Array, transposed: bool = False) -> Array:
    """(I − W J)⁻¹ within a step, or its transpose, times a defect with lanes."""
    if transposed:
        inverses = jax.tree.map(lambda part: jnp.swapaxes(part, 1, 2), inverses)
    rows = to_eigen(computed_once(defect), transposed)
    return computed_once(from_eigen(matvec(inverses, rows), transposed))


class Iterate(NamedTuple):
    values: Array
    #: What `correct` gave beside the last change.
    rates: Array
    change: Array
    converged: Array
    #: Whether those rates were finite at the first guess.
    finite: Array
    iterations: Array


def iterate(
    correct: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    tolerance: Callable[[Array], Array],
    wanted: Array,
    extra: int = 0,
    unchecked: int = 0,
) -> Iterate:
    """Add the change that `correct` gives, until every `wanted` lane has converged or is hopeless.

    It may take `extra` turns more than is usual. The first `unchecked` are taken in any case.
    """

    def turn(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        last, previous, stopped = state
        change, rates = correct(last.values)
        values, count = last.values + change, last.iterations
        allowed = tolerance(values)
        if values.ndim > 2:
            size, finite = largest(magnitude(change) / allowed), last.finite
        else:
            size = jnp.where(jnp.all(jnp.isfinite(values)), jnp.max(abs(change) / allowed), jnp.nan)
            finite = jnp.where(count == 0, jnp.all(jnp.isfinite(rates)), last.finite)
        counted = jnp.clip(count - extra, jnp.minimum(count, 4)) if extra else count
        converged, stops = _judge(size, previous, counted)
        if wanted.ndim:
            # A lane goes on iterating beside the others, and must not drift off meanwhile.
            converged, stops = converged | (last.converged & (size <= previous)), stopped | stops
        return Iterate(values, rates, change, converged, finite, count + 1), size, stops

    first = Iterate(guess, guess, guess, jnp.zeros_like(wanted), wanted, jnp.int32(0))
    state = (first, jnp.ones_like(guess[0, 0]), ~wanted)
    for _ in range(unchecked):
        state = turn(state)
    return lax.while_loop(lambda state: ~jnp.all(state[-1]), turn, state)[0]


def _judge(size: Array, previous: Array, count: Array) -> tuple[Array, Array]:
    """Whether Newton has converged, and whether to stop, from the sizes of its last two changes."""
    contraction = size / previous
    converged = size * jnp.where(count == 0, 1, jnp.minimum(1, 3 * contraction)) <= 1
    # Components that start at 0 wake one per iteration, which looks like divergence at first.
    hopeless = jnp.isnan(size) | ((count >= 4) & (contraction > 1))
    return converged, converged | hopeless | (count + 1 >= _MAX_ITERATIONS)
