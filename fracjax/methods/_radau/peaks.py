"""The greatest values of a solution, read off its steps' polynomials."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.methods._base import Settings
from fracjax.methods._radau.lanes import mix
from fracjax.methods._radau.tableau import radau_tableau

_NEWTON_STEPS = 4


class Peaks(NamedTuple):
    """The greatest so far of each watched quantity. A batch's members follow along a last axis."""

    values: Array
    times: Array

    @classmethod
    def start(cls, y0: Array, t0: Array, settings: Settings) -> "Peaks | None":
        if settings.watched is None:
            return None
        values = _watched(y0[None], settings)[0]
        return cls(values, jnp.zeros_like(values) + t0)

    def after(self, values: Array, begins: Array, length: Array, settings: Settings) -> "Peaks":
        """After a step whose polynomial has these values, at its start and its stages."""
        height, fraction = _greatest(_watched(values, settings))
        higher = height > self.values
        times = jnp.where(higher, begins + fraction * length, self.times)
        return Peaks(jnp.where(higher, height, self.values), times)

    def rows(self, width: int) -> Array:
        """The values and then the times, as rows of the solution's own width."""
        spare = [(0, -len(self.values) % width), *[(0, 0)] * (self.values.ndim - 1)]
        return jnp.concatenate([jnp.pad(x, spare) for x in self]).reshape(
            -1, width, *self.values.shape[1:]
        )


def _watched(values: Array, settings: Settings) -> Array:
    """The states, or the sums of them that are asked for."""
    if not settings.watched:
        return values
    sums = (
        functools.reduce(jnp.add, (weight * values[:, k] for k, weight in terms), 0 * values[:, 0])
        for terms in settings.watched
    )
    return jnp.stack(list(sums), axis=1)


def _greatest(values: Array) -> tuple[Array, Array]:
    """Each polynomial's maximum on the step and its place, by Newton from the highest node."""
    nodes = np.r_[-1.0, 2 * radau_tableau(values.dtype).nodes - 1]
    height, x = values[0], jnp.full_like(values[0], -1)
    for node, value in zip(nodes[1:].tolist(), values[1:], strict=True):
        height, x = jnp.maximum(height, value), jnp.where(value > height, node, x)
    # As an increment, so that a quantity that stands still is read exactly.
    to_powers = np.linalg.inv(np.vander(nodes)).astype(values.dtype)
    coefficients, best = list(mix(to_powers, values - values[0])), x

    def at(x: Array) -> tuple[Array, Array, Array]:
        value = slope = bend = jnp.zeros_like(x)
        for coefficient in coefficients:
            value, slope, bend = value * x + coefficient, slope * x + value, bend * x + 2 * slope
        return values[0] + value, slope, bend

    for _ in range(_NEWTON_STEPS):
        _, slope, bend = at(x)
        x = jnp.clip(x - jnp.where(bend < 0, slope / jnp.where(bend < 0, bend, 1), 0), -1, 1)
    refined = at(x)[0]
    return jnp.fmax(refined, height), (jnp.where(refined > height, x, best) + 1) / 2
