"""Reading a group's Chebyshev coefficients at the coordinates of one tile's members.

A large group is dealt to tiles in order, so each spans little of it. Its series are then expanded
again over that span alone, in fewer terms.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._batch.groups import chebyshev_basis, to_chebyshev
from fracjax._jax.fusion import computed_once
from fracjax._jax.placement import on_cpu
from fracjax.methods._radau.lanes import mix

_LOCAL_TERMS = 5
# The shorter series may be off by this share of what the last coefficient is allowed.
_LOCAL_SHARE = 0.1


def _series(coefficients: Array, basis: Array) -> Array:
    terms = (c[..., None] * b for c, b in zip(coefficients, basis, strict=True))
    return computed_once(functools.reduce(jnp.add, terms))


class Interpolation(NamedTuple):
    #: The Chebyshev polynomials at each member's coordinate, in the group and in the tile.
    basis: Array
    local_basis: Array
    #: From coefficients in the first to those in the second, and whether that is accurate.
    to_local: Array
    is_local: Array

    @classmethod
    def at(cls, coordinates: Array, wanted: Array, sizes: Array) -> "Interpolation":
        """For `sizes`, see `Weights.sizes`."""
        x, dtype = jnp.where(wanted, coordinates, coordinates[0]), coordinates.dtype
        centre, radius = (jnp.max(x) + jnp.min(x)) / 2, (jnp.max(x) - jnp.min(x)) / 2
        nodes = centre + radius * np.polynomial.chebyshev.chebpts1(_LOCAL_TERMS).astype(dtype)
        at_nodes = jnp.stack(chebyshev_basis(nodes, sizes.size), axis=1)
        to_local = mix(to_chebyshev(_LOCAL_TERMS).astype(dtype), at_nodes)
        local = (x - centre) / jnp.where(radius > 0, radius, 1)
        basis = jnp.stack(chebyshev_basis(x, sizes.size))
        local_basis = jnp.stack(chebyshev_basis(local, _LOCAL_TERMS))
        error = jnp.sum(sizes * jnp.max(abs(_series(to_local, local_basis) - basis), axis=1))
        return cls(basis, local_basis, to_local, error <= _LOCAL_SHARE)

    def __call__(self, coefficients: Array) -> Array:
        """The values, with a last axis for the members."""

        def local() -> Array:
            return _series(computed_once(mix(self.to_local, coefficients)), self.local_basis)

        def whole() -> Array:
            return _series(coefficients, self.basis)

        # A GPU would wait longer to hear which branch to take than the longer series takes.
        return lax.cond(self.is_local, local, whole) if on_cpu() else whole()
