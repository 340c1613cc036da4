"""Watching the switches of f on a shared mesh, which cannot end a step where one changes side.

A member may change a side only at a declared break. Any other is solved alone.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._batch.tile import StepTimes, Tile
from fracjax._solver.solution import TracedProblem

# A margin could dip below 0 between two stages unless it stays above this share of its range on
# the step; and above a smaller one if it only rises or only falls.
_CLEARANCE = 0.1
_MONOTONE_CLEARANCE = 0.005


def _each_member(tile: Tile, function: Callable, t: Array, *arrays: Array) -> Array:
    t = jnp.broadcast_to(t, tile.wanted.shape)
    return tile.problems.map(function, t, *arrays, in_axes=-1, out_axes=-1)


def _sides(member: TracedProblem, t: Array, y: Array) -> Array:
    return member.problem.f.sides(t, y)  # type: ignore[attr-defined]


def _margins(member: TracedProblem, t: Array, y: Array, sides: Array) -> Array:
    return member.problem.f.at_time(t).held(sides).margins(t, y)  # type: ignore[attr-defined]


def sides_at(tile: Tile, t: Array, y: Array) -> Array:
    """Shape (switches, members)."""
    return _each_member(tile, _sides, t, y)


def margins_at(tile: Tile, t: Array, y: Array, sides: Array) -> Array:
    """Negative where a switch is not on its side."""
    return _each_member(tile, _margins, t, y, sides)


def keeps_sides(tile: Tile, times: StepTimes, values: Array, sides: Array) -> Array:
    """Which members do so all through a step, whose `values` begin with those at its start."""
    switches = tile.problems.rates.switches
    assert switches is not None
    moments = jnp.concatenate([times.first[None], times.stages])
    margins = jax.vmap(lambda t, y: margins_at(tile, t, y, sides))(moments, values)
    # A corner that is left before a segment's first stage does no harm.
    harmless = (switches.corners & ~switches.timed)[:, None] & (times.start == 0)
    points = [jnp.where(harmless, margins[1], margins[0]), *margins[1:]]
    least, most = (functools.reduce(pick, points) for pick in (jnp.minimum, jnp.maximum))
    variation = sum(abs(jnp.diff(jnp.stack(points), axis=0)))
    clearance = jnp.where(variation > 1.001 * (most - least), _CLEARANCE, _MONOTONE_CLEARANCE)
    watched = np.logical_not(switches.timed | switches.corners)[:, None]
    return jnp.all(least >= jnp.where(watched, clearance * (most - least), 0), axis=0)
