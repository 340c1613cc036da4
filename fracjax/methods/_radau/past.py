"""The solution at a lag, read off the polynomials of earlier steps.

They are kept as the rows of a ring. A step is handed only the rows that it reads, so that its
derivative, and its record on the tape, do not grow with the ring.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.methods._radau.polynomial import Polynomial, lagrange_weights, values_at
from fracjax.methods._radau.tableau import radau_tableau, stage_count
from fracjax.methods._radau.timeline import Step, clip_value, entry, motion

# A row begins with its polynomial's opening, start and length.
_TIMES = 3


class Reading(NamedTuple):
    """Where a step reads each lag (the first axis). Steps are numbered from t0."""

    #: The number of this step.
    number: Array
    #: The first step after the next corner that the lag will meet.
    corners: Array
    #: Whether the lag still lies before t0.
    early: Array
    #: Times closer than this are one.
    near: Array
    #: For the step's start and for each stage, the step to read; and whether it is this one.
    steps: Array
    own: Array


class Recalled(NamedTuple):
    #: The ring's rows for `Reading.steps`.
    rows: Array
    #: The times of `Reading.corners`.
    corners: Array


class Past(NamedTuple):
    """y at each lag, as a linear function of the stage values. Its axes are lag and point."""

    first: Array
    known: Array
    weights: Array
    early: Array

    def seen(self, values: Array) -> Array:
        """What f reads at the step's start and at each stage: see `Problem.lags`."""
        lagged = self.known + jnp.sum(self.weights[..., None] * (values - self.first), axis=2)
        flags = jnp.broadcast_to(self.early, (len(values) + 1, self.early.size))
        return jnp.hstack([jnp.vstack([self.first, values]), *jnp.unstack(lagged), flags])

    def slopes(self) -> Array:
        """About how far each entry of `seen` moves with its component of y, for Newton."""
        own = jnp.sum(self.weights[:, 1:] * np.eye(self.weights.shape[2], dtype=bool), axis=(1, 2))
        shares = jnp.append(1, jnp.clip(own / self.weights.shape[2], 0, 1))
        return shares.astype(self.first.dtype)[:, None]


def empty_ring(y0: Array, capacity: int) -> Array:
    return jnp.zeros((capacity, _TIMES + (stage_count(y0.dtype) + 1) * y0.size), y0.dtype)


def as_row(polynomial: Polynomial) -> Array:
    return jnp.concatenate([jnp.stack(polynomial[:_TIMES]), polynomial.values.ravel()])


def _slots(ring: Array, steps: Array) -> Array:
    return steps & (len(ring) - 1)


def row_of(ring: Array, step: Array) -> Array:
    return entry(ring, _slots(ring, step))


def with_row(ring: Array, step: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(ring, row, _slots(ring, step), 0)


def _take(ring: Array, steps: Array, columns: int) -> Array:
    def one(slot: Array) -> Array:
        return lax.dynamic_slice(ring, (slot, 0 * slot), (1, columns))[0]

    return jax.vmap(one)(_slots(ring, steps).ravel()).reshape(*steps.shape, columns)


def corner_times(ring: Array, corners: Array) -> Array:
    return _take(ring, corners, 1)[:, 0]


def recall(ring: Array, reading: Reading) -> Recalled:
    return Recalled(_take(ring, reading.steps, ring.shape[1]), corner_times(ring, reading.corners))


def add_recalled(ring: Array, reading: Reading, recalled: Recalled) -> Array:
    """The transpose of `recall`, as a loop, since a single kernel cannot scatter."""
    corners = jnp.pad(recalled.corners[:, None], ((0, 0), (0, ring.shape[1] - 1)))
    rows = jnp.vstack([recalled.rows.reshape(-1, ring.shape[1]), corners])
    steps = jnp.append(reading.steps, reading.corners)

    def add(index: Array, ring: Array) -> Array:
        step = entry(steps, index)
        return with_row(ring, step, row_of(ring, step) + entry(rows, index))

    return lax.fori_loop(jnp.int32(0), jnp.int32(steps.size), add, ring)


def _points(dtype: np.dtype) -> np.ndarray:
    return np.r_[0, radau_tableau(dtype).nodes].astype(dtype)


def _offsets(rows: Array, lags: Array, opening: Array, step: Step, near: Array) -> Array:
    """How far each point, less its lag, lies into its row."""
    gap = (opening - lags[:, None]) - rows[..., 0]
    # After an echo the two openings are one, which rounding must not part.
    gap = jnp.where(abs(gap) <= 2 * near, motion(gap), gap)
    return gap + ((step.start + _points(rows.dtype) * step.length) - rows[..., 1])


def is_instant(lags: Array, near: Array) -> Array:
    """Whether a lag is too short to have echoes."""
    return lags <= 4 * near


def locate(
    ring: Array,
    reading: Reading,
    first: Array,
    pending: Array,
    lags: Array,
    opening: Array,
    step: Step,
) -> Reading:
    """Each lag is read from its `first` step on, and short of its corner if that is `pending`."""
    last = jnp.maximum(jnp.where(pending, reading.corners, reading.number) - 1, first)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = lax.shift_right_logical(low + high + 1, jnp.int32(1))
        begun = _offsets(_take(ring, middle, 2), lags, opening, step, reading.near) >= 0
        return jnp.where(begun, middle, low), jnp.where(begun, high, middle - 1)

    points = _points(ring.dtype)
    low, high = (jnp.repeat(end[:, None], points.size, axis=1) for end in (first, last))
    steps = lax.while_loop(lambda ends: jnp.any(ends[0] < ends[1]), halve, (low, high))[0]
    own = ~pending[:, None] & (points * step.length > lags[:, None])
    return reading._replace(steps=steps, own=own | is_instant(lags, reading.near)[:, None])


def past_of(
    recalled: Recalled, reading: Reading, lags: Array, opening: Array, step: Step, y: Array
) -> Past:
    rows, points, own = recalled.rows, _points(y.dtype), reading.own[..., None]
    lengths = lax.stop_gradient(rows[..., 2])
    offsets = _offsets(rows, lags, opening, step, reading.near)
    fractions = jnp.where(
        lengths > 0, clip_value(offsets / jnp.where(lengths > 0, lengths, 1), 0, 1), 1
    )

    def read(row: Array, fraction: Array) -> Array:
        polynomial = Polynomial(row[0], row[1], row[2], row[_TIMES:].reshape(points.size, -1))
        return values_at(polynomial, fraction[None])[0]

    known = jax.vmap(jax.vmap(read))(rows, fractions)
    back = lags[:, None] / jnp.where(step.length > 0, step.length, jnp.inf)
    weights = jax.vmap(lagrange_weights)(clip_value(points - back, 0, 1))[..., 1:]
    known = jnp.where(own | reading.early[:, None, None], y, known)
    return Past(y, known, jnp.where(own, weights, 0), reading.early.astype(y.dtype))
