"""Newton's iteration on one step of a tile, for the stage equations and for their linear kin."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch.tile import FEW_COMPONENTS, largest
from fracjax._jax.fusion import computed_once
from fracjax.methods._radau.error import magnitude
from fracjax.methods._radau.modes import Pair, mix
from fracjax.methods._radau.stages import judge_iteration
from fracjax.methods._radau.tableau import radau_tableau

# With another member's Jacobian, the iteration gets this many turns more.
_EXTRA_ITERATIONS = 20


def jacobian_at(f: Callable[[Array], Array], y: Array) -> Array:
    """Shape (..., components, components, members), if f keeps the leading axes of y apart."""
    size = y.shape[-2]
    identity = jnp.eye(size, dtype=y.dtype).reshape(size, *[1] * (y.ndim - 2), size, 1)
    units = jnp.broadcast_to(identity, (size, *y.shape))
    jacobian = jax.vmap(lambda unit: jax.jvp(f, (y,), (unit,))[1], out_axes=-2)(units)
    return computed_once(jnp.where(abs(jacobian) < jnp.finfo(y.dtype).max / 2, jacobian, 0))


def diagonal(jacobian: Array) -> Array:
    return jacobian.reshape(-1, jacobian.shape[-1])[:: len(jacobian) + 1]


def matvec(matrix: Array, rows: Array) -> Array:
    """Each member's matrix, of shape (..., d, d, members or 1), times rows (..., d, members)."""
    if rows.shape[-2] <= FEW_COMPONENTS:
        terms = (matrix[..., k, :] * rows[..., k : k + 1, :] for k in range(rows.shape[-2]))
        return functools.reduce(jnp.add, terms)
    if matrix.shape[-1] == 1:
        return matrix[..., 0] @ rows
    return jnp.sum(matrix * rows[..., None, :, :], axis=-2)


def transposed_jacobian(f: Callable[[Array], Array], values: Array) -> Callable[[Array], Array]:
    """The product with it, at every stage."""
    if values.shape[1] > FEW_COMPONENTS:
        return lambda rows: jax.vjp(f, values)[1](rows)[0]
    # Reverse mode pads each component out to the whole state, which XLA does not vectorise.
    return functools.partial(matvec, jnp.swapaxes(jacobian_at(f, values), 1, 2))


def _invert(jacobian: Array, gains: Pair) -> tuple[Pair, Array]:
    """Newton needs only a rough inverse, so it is in 32-bit. A member too stiff for that is out."""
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
        row = Pair(*map(computed_once, row.times(Pair(pivot.re * size, -pivot.im * size))))
        parts = zip(row, work, column.times(row), strict=True)
        work = Pair(
            *(jnp.where(in_column[:, None], r, jnp.where(in_column, 0, w) - p) for r, w, p in parts)
        )
        return Pair(*map(computed_once, work)), negative + (pivot.re[0, 0, 0] < 0)

    matrices = Pair(identity - gains.re[:, :, None] * jacobian, -gains.im[:, :, None] * jacobian)
    matrices = Pair(*(part.astype(jnp.float32) for part in matrices))
    # Two at a time, so that each writes where the other read and nothing is copied.
    return lax.fori_loop(
        0, index.size, eliminate, (matrices, jnp.zeros(jacobian.shape[-1], jnp.int32)), unroll=2
    )


class Linearisation(NamedTuple):
    """A Jacobian J, and (I − g J)⁻¹ for each eigenvalue g of the step's block of W."""

    jacobian: Array
    inverses: Pair
    #: The negative pivots for the real eigenvalue; see `is_regular`.
    flips: Array

    @classmethod
    def of(cls, jacobian: Array, gains: Pair, wanted: Array) -> "Linearisation":
        """With many components, the most typical member's serves all, in one matrix product.

        A member whose own determinant has another sign cannot converge with it.
        """
        if len(jacobian) > FEW_COMPONENTS:
            mean = jnp.mean(jacobian, axis=-1, where=wanted, keepdims=True)
            distance = jnp.sum(abs(jacobian - mean), axis=(0, 1))
            typical = jnp.argmin(jnp.where(wanted, distance, jnp.inf))
            jacobian, gains = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, typical, 1, -1 % x.ndim), (jacobian, gains)
            )
        return cls(jacobian, *_invert(jacobian, gains))


def precondition(inverses: Pair, defect: Array, transposed: bool = False) -> Array:
    """(I − W J)⁻¹ within a step, or its transpose, times a defect at the stages."""
    tableau = radau_tableau(defect.dtype)
    inward, outward = tableau.to_eigen, tableau.from_eigen
    if transposed:
        inward, outward = outward.T, inward.T
        inverses = Pair(*(jnp.swapaxes(part, 1, 2) for part in inverses))
    rows = Pair(computed_once(mix(inward.real, defect)), computed_once(mix(inward.imag, defect)))
    re = matvec(inverses.re, rows.re) - matvec(inverses.im, rows.im)
    im = matvec(inverses.re, rows.im) + matvec(inverses.im, rows.re)
    return mix(outward.real, computed_once(re)) - mix(outward.imag, computed_once(im))


class Iterate(NamedTuple):
    values: Array
    #: What the equations gave beside their defect, before the last change.
    rates: Array
    change: Array
    converged: Array
    iterations: Array


def iterate(
    equations: Callable[[Array], tuple[Array, Array]],
    solve: Callable[[Array], Array],
    guess: Array,
    tolerance: Callable[[Array], Array],
    wanted: Array,
) -> Iterate:
    """Add `solve(defect)` until every `wanted` member has converged or is hopeless."""
    extra = _EXTRA_ITERATIONS * (guess.shape[1] > FEW_COMPONENTS)

    def turn(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        last, previous, stopped = state
        defect, rates = equations(last.values)
        change = computed_once(solve(computed_once(defect)))
        values, count = last.values + change, last.iterations
        size = largest(magnitude(change) / tolerance(values))
        passes, stops = judge_iteration(
            size, previous, jnp.clip(count - extra, jnp.minimum(count, 4))
        )
        # A member goes on iterating beside the others, and must not drift off meanwhile.
        converged = passes | (last.converged & (size <= previous))
        return Iterate(values, rates, change, converged, count + 1), size, stopped | stops

    first = Iterate(guess, guess, guess, jnp.zeros_like(wanted), jnp.int32(0))
    start = (first, jnp.ones_like(guess[0, 0]), ~wanted)
    return lax.while_loop(lambda state: ~jnp.all(state[-1]), turn, start)[0]
