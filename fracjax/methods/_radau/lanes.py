"""Small linear algebra with or without a last axis of *lanes*: a batch's members, or tangents.

The mathematics is the same either way. But XLA vectorises along the lanes only if sums over the
other axes are written out and complex numbers are held as two real arrays. Without lanes, one
reduction or one complex array compiles sooner.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._jax.fusion import computed_once

#: Up to this many components, sums over them are written out.
FEW_COMPONENTS = 16

_TANGENTS = contextvars.ContextVar("tangents", default=1)


def tangent_count() -> int:
    """How many tangents the step being traced will carry, as under `jax.jacfwd`."""
    return _TANGENTS.get()


@contextlib.contextmanager
def carrying(count: int) -> Iterator[None]:
    token = _TANGENTS.set(count)
    try:
        yield
    finally:
        _TANGENTS.reset(token)


class Pair(NamedTuple):
    """A complex array as two real ones."""

    re: Array
    im: Array

    @property
    def real(self) -> Array:
        return self.re

    @property
    def imag(self) -> Array:
        return self.im

    def times(self, other: "Pair") -> "Pair":
        return Pair(
            self.re * other.re - self.im * other.im,
            self.re * other.im + self.im * other.re,
        )


#: A `Pair` with lanes, and a complex array without.
Complex = Any


def product(left: Complex, right: Complex) -> Complex:
    return left.times(right) if isinstance(left, Pair) else left * right


def reciprocal(z: Complex) -> Complex:
    size = 1 / (z.real**2 + z.imag**2)
    return Pair(z.re * size, -z.im * size) if isinstance(z, Pair) else z.conj() * size


def with_real(where: Array, value: int, z: Complex) -> Complex:
    if isinstance(z, Pair):
        return Pair(jnp.where(where, value, z.re), jnp.where(where, 0, z.im))
    return jnp.where(where, value, z)


def kept_apart(z: Complex) -> Complex:
    """See `computed_once`. Without lanes, working a value out again costs less than storing it."""
    return Pair(*map(computed_once, z)) if isinstance(z, Pair) else z


def mix(matrix: np.ndarray | Array, rows: Array) -> Array:
    """A small matrix times `rows`, written so that XLA fuses it with its neighbours."""
    if rows.ndim == 2 and tangent_count() == 1:
        return jnp.sum(matrix[:, :, None] * rows, axis=1)
    columns = matrix.reshape(*matrix.shape, *[1] * (rows.ndim + 1 - matrix.ndim))
    return functools.reduce(jnp.add, (columns[:, k] * row for k, row in enumerate(rows)))


def matvec(matrix: Complex, rows: Complex) -> Complex:
    """Each lane's matrix, of shape (..., d, d, lanes or 1), times rows (..., d, lanes)."""
    if isinstance(matrix, Pair):
        re = matvec(matrix.re, rows.re) - matvec(matrix.im, rows.im)
        return kept_apart(Pair(re, matvec(matrix.re, rows.im) + matvec(matrix.im, rows.re)))
    if rows.shape[-2] <= FEW_COMPONENTS:
        terms = (matrix[..., k, :] * rows[..., k : k + 1, :] for k in range(rows.shape[-2]))
        return functools.reduce(jnp.add, terms)
    if matrix.shape[-1] == 1:
        return matrix[..., 0] @ rows
    return jnp.sum(matrix * rows[..., None, :, :], axis=-2)


def magnitude(values: Array) -> Array:
    """The largest size over the stages."""
    if values.ndim > 2:
        return functools.reduce(jnp.maximum, map(jnp.abs, values))
    return jnp.max(abs(values), axis=0)


def largest(rows: Array) -> Array:
    """Over the components, for each lane. It is NaN if any is."""
    if rows.ndim == 1 or len(rows) > FEW_COMPONENTS:
        return jnp.where(jnp.any(jnp.isnan(rows), axis=0), jnp.nan, jnp.max(rows, axis=0))
    return functools.reduce(jnp.maximum, rows)
