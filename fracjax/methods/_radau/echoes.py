"""The corners that lags carry forward.

Wherever the mesh opens, the solution has a corner, and a lag later it has a smoother one: an echo.
Echoes are followed for a few generations, and beyond that while the steps show them to be rough.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax.methods._radau.past import Reading, is_instant, row_of, with_row

# Several lags multiply the echoes of a corner; about so many are followed.
_MOST_ECHOES = 120
# An operator need not have one order, so any with memory is taken to be as rough as this.
_LOW_ORDER = 0.25


def generations(lags: int, degree: int, memoryless: Array) -> Array:
    """Each echo is smoother by the order, and out of a polynomial's sight once past its degree."""

    def affordable(wanted: int) -> int:
        return max([2, *(n for n in range(wanted + 1) if math.comb(n + lags, n) <= _MOST_ECHOES)])

    counts = affordable(degree), affordable(math.ceil(degree / _LOW_ORDER))
    return jnp.where(jnp.all(memoryless), *counts).astype(jnp.int32)


class Echoes(NamedTuple):
    #: How many steps have been kept, and how many corners noted.
    steps: Array
    noted: Array
    #: A ring of the corners: the first step after each, and how many generations it has left.
    corners: Array
    #: For each lag, how many corners it has passed, and the earliest step that it can still read.
    passed: Array
    first: Array

    @classmethod
    def start(cls, lags: int, capacity: int, life: Array) -> "Echoes":
        corners = jnp.tile(jnp.array([0, life], jnp.int32), (capacity, 1))
        zeros = jnp.zeros(lags, jnp.int32)
        return cls(jnp.int32(0), jnp.int32(1), corners, zeros, zeros)

    def _next(self) -> Array:
        return jnp.stack([row_of(self.corners, count) for count in jnp.unstack(self.passed)])

    def ahead(self, lags: Array, near: Array) -> tuple[Reading, Array]:
        """A reading that lacks its steps, and for each lag whether it has a corner to meet."""
        lasting = ~is_instant(lags, near)
        early = lasting & (self.passed == 0)
        reading = Reading(self.steps, self._next()[:, 0], early, near, self.first, early)
        return reading, lasting & (self.passed < self.noted)

    def after(
        self, reading: Reading, kept: Array, rough: Array, passes: Array, life: Array
    ) -> "Echoes":
        """After an attempt. `life` is that of a corner at its end which is no echo; else 0."""
        latest = row_of(self.corners, self.noted - 1)
        longer = jnp.stack([latest[0], jnp.maximum(latest[1], 2)])
        renewed = jnp.where(rough & (latest[0] >= self.steps - 1), longer, latest)
        known = self._replace(corners=with_row(self.corners, self.noted - 1, renewed))
        sources, steps = known._next(), self.steps + kept
        life = jnp.maximum(life, jnp.max(jnp.where(passes, sources[:, 1] - 1, 0)))
        first = jnp.where(passes, sources[:, 0], jnp.where(kept, reading.steps[:, 0], self.first))
        corners = with_row(known.corners, self.noted, jnp.stack([steps, life]))
        return Echoes(steps, self.noted + (life > 0), corners, self.passed + passes, first)

    def overflows(self, needed: Array) -> Array:
        """Whether the next step would be written over one that a `needed` lag has yet to read."""
        return jnp.any(needed & (self.steps - self.first >= len(self.corners) - 2))
