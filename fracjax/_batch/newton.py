"""Newton's iteration for one step of many members, which lie along the last axis."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.methods._radau.error import magnitude
from fracjax.methods._radau.modes import Pair, mix
from fracjax.methods._radau.stages import judge_iteration
from fracjax.methods._radau.tableau import radau_tableau

#: f(t, y), where y and the result are lists of components, each with one value per member.
#: Stacking them only outside `vmap` keeps the members on the last axis, where XLA vectorises.
TileRates = Callable[[Array, list[Array]], list[Array]]


def stage_rates(f: TileRates, times: Array, values: Array) -> Array:
    """Shape (stages, components, members), as `values`."""
    return jnp.stack(jax.vmap(f)(times, list(jnp.unstack(values, axis=1))), axis=1)


def jacobian_at(f: TileRates, t: Array, y: Array) -> Array:
    """Shape (components, components, members)."""
    units = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[:, :, None], (len(y), *y.shape))
    columns = jax.vmap(lambda unit: jax.jvp(lambda y: f(t, y), (list(y),), (unit,))[1])
    jacobian = jnp.stack(columns(list(units)))
    return jnp.where(abs(jacobian) < jnp.finfo(y.dtype).max / 2, jacobian, 0)


def matvec(matrix: Array, rows: Array) -> Array:
    """Each member's matrix, of shape (..., d, d, members), times its rows (..., d, members)."""
    terms = (matrix[..., k, :] * rows[..., k : k + 1, :] for k in range(rows.shape[-2]))
    return functools.reduce(jnp.add, terms)


def invert(jacobian: Array, gains: Pair) -> tuple[Pair, Array]:
    """(I − g J)⁻¹ for each row g of the gains, and the first one's negative pivots.

    Newton needs only a rough inverse, so it is in 32-bit. A member too stiff for that is out.
    """
    index = jnp.arange(len(jacobian))
    identity = (index[:, None] == index)[:, :, None]

    def eliminate(k: Array, state: tuple[Pair, Array]) -> tuple[Pair, Array]:
        work, negative = state

        def part(values: Pair, axis: int) -> Pair:
            return Pair(*(lax.dynamic_slice_in_dim(x, k, 1, axis) for x in values))

        row, column, in_column = part(work, 1), part(work, 2), (index == k)[:, None]
        pivot = part(row, 2)
        size = 1 / (pivot.re**2 + pivot.im**2)
        row = Pair(jnp.where(in_column, 1, row.re), jnp.where(in_column, 0, row.im))
        row = row.times(Pair(pivot.re * size, -pivot.im * size))
        parts = zip(row, work, column.times(row), strict=True)
        work = Pair(
            *(jnp.where(in_column[:, None], r, jnp.where(in_column, 0, w) - p) for r, w, p in parts)
        )
        return work, negative + (pivot.re[0, 0, 0] < 0)

    matrices = Pair(identity - gains.re[:, :, None] * jacobian, -gains.im[:, :, None] * jacobian)
    matrices = Pair(*(part.astype(jnp.float32) for part in matrices))
    return lax.fori_loop(
        0, index.size, eliminate, (matrices, jnp.zeros(jacobian.shape[-1], jnp.int32))
    )


def _once(x: Array) -> Array:
    """x, stored. XLA works a sum out again for each stage that reads it, but never a quotient."""
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


class TileStages(NamedTuple):
    values: Array
    rates: Array
    converged: Array
    iterations: Array


def find_roots(
    rates_at: Callable[[Array], Array],
    history: Array,
    gains: Pair,
    jacobian: Array,
    inverses: Pair,
    guess: Array,
    tolerance: Callable[[Array], Array],
    wanted: Array,
) -> TileStages:
    """Iterate until every `wanted` member has converged or is hopeless."""
    tableau = radau_tableau(guess.dtype)

    def to_eigen(rows: Array) -> Pair:
        return Pair(mix(tableau.to_eigen.real, rows), mix(tableau.to_eigen.imag, rows))

    def iterate(state: tuple) -> tuple:
        values, _, _, previous, count, converged, stopped = state
        rates = rates_at(values)
        gap, inflow = to_eigen(history - values), gains.times(to_eigen(rates))
        defect = Pair(gap.re + inflow.re, gap.im + inflow.im)
        re = matvec(inverses.re, defect.re) - matvec(inverses.im, defect.im)
        im = matvec(inverses.re, defect.im) + matvec(inverses.im, defect.re)
        change = mix(tableau.from_eigen.real, _once(re)) - mix(tableau.from_eigen.imag, _once(im))
        values = values + change
        ratios = magnitude(change) / tolerance(values)
        size = functools.reduce(jnp.maximum, ratios)
        passes, stops = judge_iteration(size, previous, count)
        # A member goes on iterating beside the others, and must not drift off meanwhile.
        converged = passes | (converged & (size <= previous))
        return values, rates, change, size, count + 1, converged, stopped | stops

    start = (guess, guess, guess, jnp.ones_like(guess[0, 0]), jnp.int32(0))
    values, rates, change, _, count, converged, _ = lax.while_loop(
        lambda state: ~jnp.all(state[-1]),
        iterate,
        (*start, jnp.zeros_like(wanted), ~wanted),
    )
    return TileStages(values, rates + matvec(jacobian, change), converged, count)
