"""The Jacobian of f, and the systems I − g J into which a step's stages decouple."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from fracjax._jax.fusion import computed_once
from fracjax.methods._radau.lanes import (
    FEW_COMPONENTS,
    Complex,
    Pair,
    kept_apart,
    matvec,
    product,
    reciprocal,
    with_real,
)
from fracjax.methods._radau.timeline import Step

# Up to this size, elimination in XLA is quicker than a call to LAPACK.
_SMALL = 12


def _finite(jacobian: Array) -> Array:
    # A root of a state at 0 has an infinite slope. Newton needs only a rough Jacobian.
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def invert(matrices: Complex) -> tuple[Complex, Array]:
    """Gauss-Jordan inverses, and the first one's count of negative pivots.

    The axes are the matrices, their rows, their columns and any lanes. Without pivoting the result
    does not depend on the states' units. A poor pivot only slows Newton's iteration, and the
    shorter step that follows brings the matrices closer to I.
    """
    size, _, *lanes = matrices.real.shape[1:]
    index = jnp.arange(size).reshape(size, *[1] * len(lanes))

    def eliminate(k: Array, state: tuple[Complex, Array]) -> tuple[Complex, Array]:
        def part(values: Complex, axis: int) -> Complex:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, k, 1, axis), values)

        (work, negative), here = state, index == k
        row, column = part(work, 1), part(work, 2)
        pivot = part(row, 2)
        row = kept_apart(product(with_real(here, 1, row), reciprocal(pivot)))
        parts = row, with_real(here, 0, work), product(column, row)
        work = jax.tree.map(lambda r, w, p: jnp.where(here[:, None], r, w - p), *parts)
        return kept_apart(work), negative + (pivot.real[0, 0, 0] < 0)

    # With lanes two at a time, so that each writes where the other read and nothing is copied.
    first = matrices, jnp.zeros(lanes, jnp.int32)
    return lax.fori_loop(0, size, eliminate, first, unroll=1 + len(lanes))


def is_regular(flips: Array, step: Step) -> Array:
    """Whether a root is on the solution's branch, and has not crossed a pole or a fold.

    A step too long for a growing mode damps it, and lands on an unstable equilibrium. Each crossing
    turns the sign of det(I − g J), and a segment's first step can make several at once.
    """
    return jnp.where((step.start == 0) & (step.length > 0), flips, flips & 1) == 0


class Dense(NamedTuple):
    """A full Jacobian, with the factors of I − g J for each row g of the gains."""

    jacobian: Array
    factors: Array | tuple[tuple[Array, Array], ...]
    #: Negative pivots of I − g J for the real gain; see `is_regular`.
    flips: Array

    @classmethod
    def at(cls, f: Callable[[Array], Array], y: Array, gains: Array) -> "Dense":
        jacobian = _finite(jax.jacfwd(f)(y))
        matrices = jnp.eye(y.size, dtype=y.dtype) - gains[:, :, None] * jacobian
        if y.size <= _SMALL:
            return cls(jacobian, *invert(matrices))
        # One at a time: JAX's LAPACK calls on stacks deadlock when every core is in one.
        factors = tuple(map(jax.scipy.linalg.lu_factor, matrices))
        lu, pivots = factors[0]
        flips = jnp.sum(pivots != jnp.arange(y.size)) + jnp.sum(jnp.diag(lu).real < 0)
        return cls(jacobian, factors, (flips % 2).astype(jnp.int32))

    def solve(self, rows: Array) -> Array:
        if isinstance(self.factors, tuple):
            return jnp.stack(list(map(jax.scipy.linalg.lu_solve, self.factors, rows)))
        return jnp.sum(self.factors * rows[:, None], axis=-1)

    def times(self, rows: Array) -> Array:
        if isinstance(self.factors, tuple):
            return rows @ self.jacobian.T
        return jnp.sum(self.jacobian * rows[:, None], axis=-1)

    def diagonal(self) -> Array:
        return jnp.sum(self.jacobian * np.eye(len(self.jacobian), dtype=bool), axis=-1)

    def absolute_times(self, y: Array) -> Array:
        return jnp.sum(abs(self.jacobian * y), axis=-1)


def jacobians_at(f: Callable[[Array], Array], y: Array) -> Array:
    """Shape (..., components, components, lanes), if f keeps the leading axes of y apart."""
    size = y.shape[-2]
    identity = jnp.eye(size, dtype=y.dtype).reshape(size, *[1] * (y.ndim - 2), size, 1)
    units = jnp.broadcast_to(identity, (size, *y.shape))
    jacobian = jax.vmap(lambda unit: jax.jvp(f, (y,), (unit,))[1], out_axes=-2)(units)
    return computed_once(jnp.where(abs(jacobian) < jnp.finfo(y.dtype).max / 2, jacobian, 0))


class DenseLanes(NamedTuple):
    """`Dense` for each member of a batch."""

    jacobian: Array
    #: Newton needs only a rough inverse, so it is in 32-bit. A member too stiff for that is out.
    inverses: Pair
    flips: Array

    @classmethod
    def of(cls, jacobian: Array, gains: Pair, wanted: Array) -> "DenseLanes":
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
        index = jnp.arange(len(jacobian))
        identity = (index[:, None] == index)[:, :, None]
        parts = identity - gains.re[:, :, None] * jacobian, -gains.im[:, :, None] * jacobian
        return cls(jacobian, *invert(Pair(*(part.astype(jnp.float32) for part in parts))))

    def times(self, rows: Array) -> Array:
        return matvec(self.jacobian, rows)


def diagonals(jacobians: Array) -> Array:
    return jacobians.reshape(-1, jacobians.shape[-1])[:: len(jacobians) + 1]


class Banded(NamedTuple):
    """A Jacobian that is zero beyond a bandwidth, held as a block-tridiagonal matrix.

    It costs three products with J per column of a block, and work linear in the states.
    """

    #: Shape (blocks, 3, width, width): the blocks left of, on and right of the diagonal.
    blocks: Array
    #: Block LU of each equations, with a leading axis of blocks.
    multipliers: Array
    inverses: Array
    uppers: Array
    flips: Array

    @classmethod
    def at(cls, f: Callable[[Array], Array], y: Array, gains: Array, width: int) -> "Banded":
        count = -(-y.size // width)
        colours = np.arange(y.size) % (3 * width) == np.arange(3 * width)[:, None]
        products = jax.vmap(jax.linearize(f, y)[1])(colours.astype(y.dtype))
        products = _blocked(_finite(products), width).reshape(3, width, count, width)
        block = np.arange(count)[:, None]
        blocks = products[(block + np.arange(-1, 2)) % 3, :, block].swapaxes(-1, -2)
        block_gains = _blocked(jnp.broadcast_to(gains, (len(gains), y.size)), width).swapaxes(0, 1)
        lower, middle, upper = -block_gains[..., None] * blocks.swapaxes(0, 1)[:, :, None]

        def eliminate(above: tuple, row: tuple) -> tuple[tuple, tuple]:
            (inverse, upper_above, flips), (left, centre, right) = above, row
            multiplier = _product(left, inverse)
            inverse, negative = invert(centre - _product(multiplier, upper_above))
            return (inverse, right, flips + negative), (multiplier, inverse)

        start = (jnp.zeros_like(middle[0]), jnp.zeros_like(middle[0]), jnp.int32(0))
        rows = (lower, middle + np.eye(width, dtype=y.dtype), upper)
        (_, _, flips), (multipliers, inverses) = lax.scan(eliminate, start, rows)
        return cls(blocks, multipliers, inverses, upper, flips)

    def solve(self, rows: Array) -> Array:
        def down(above: Array, row: tuple) -> tuple[Array, Array]:
            value = row[0] - _product(row[1], above)
            return value, value

        def up(below: Array, row: tuple) -> tuple[Array, Array]:
            value = _product(row[1], row[0] - _product(row[2], below))
            return value, value

        columns = _blocked(rows, self.blocks.shape[-1]).swapaxes(0, 1)[..., None]
        start = jnp.zeros(columns.shape[1:], columns.dtype)
        _, columns = lax.scan(down, start, (columns, self.multipliers))
        _, columns = lax.scan(up, start, (columns, self.inverses, self.uppers), reverse=True)
        return columns.swapaxes(0, 1).reshape(len(rows), -1)[:, : rows.shape[-1]]

    def times(self, rows: Array) -> Array:
        padded = jnp.pad(_blocked(rows, self.blocks.shape[-1]), ((0, 0), (1, 1), (0, 0)))
        neighbours = jnp.stack([padded[:, :-2], padded[:, 1:-1], padded[:, 2:]], axis=2)
        product = jnp.sum(self.blocks * neighbours[:, :, :, None], axis=(2, 4))
        return product.reshape(len(rows), -1)[:, : rows.shape[-1]]

    def diagonal(self) -> Array:
        """Padded with zeros to a whole number of blocks."""
        return jnp.diagonal(self.blocks[:, 1], axis1=1, axis2=2).ravel()

    def absolute_times(self, y: Array) -> Array:
        return self._replace(blocks=abs(self.blocks)).times(abs(y)[None])[0]


def _blocked(rows: Array, width: int) -> Array:
    return jnp.pad(rows, ((0, 0), (0, -rows.shape[-1] % width))).reshape(len(rows), -1, width)


def _product(left: Array, right: Array) -> Array:
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


Linearisation = Dense | Banded


def linearise(
    f: Callable[[Array], Array], y: Array, gains: Array, bandwidth: int | None
) -> Linearisation:
    if bandwidth is None:
        return Dense.at(f, y, gains)
    return Banded.at(f, y, gains, max(bandwidth, 1))
