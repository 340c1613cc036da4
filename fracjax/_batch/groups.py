"""Finding members that can share a mesh and its memory weights.

The weights depend on the operator's numbers and on the segments' edges. Members form a group when
those lie on one line, as they do if only an order or only a break differs. The weights are then
smooth in one coordinate, and are interpolated in it from Chebyshev nodes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from fracjax._batch.impulses import timeline_of
from fracjax._batch.problems import Problems, edge_times, shaping
from fracjax.methods._radau.timeline import Timeline

#: Enough for the orders from 0.6 to 1 at the default tolerance; a wider range is split.
NODES = 12
# The weights are singular where a segment vanishes, so its length may vary by this factor at most.
_STRETCH = 2.8
# Lines are tried from the first member through this many others.
_CANDIDATES = 12


def node_count(problems: Problems) -> int:
    return NODES if problems.differ_in(shaping) else 1


def chebyshev_basis(x: Any, count: int) -> list[Any]:
    basis = [1 + 0 * x, x]
    while len(basis) < count:
        basis.append(2 * x * basis[-1] - basis[-2])
    return basis[:count]


def to_chebyshev(count: int) -> np.ndarray:
    """The matrix from values at the nodes to coefficients."""
    return np.linalg.inv(
        np.transpose(chebyshev_basis(np.polynomial.chebyshev.chebpts1(count), count))
    )


def timelines_of(problems: Problems) -> Timeline:
    """With a row per member, or one row if they have the same breaks and times of events."""
    some = problems if problems.differ_in(edge_times) else problems.take(jnp.zeros(1, int))
    return some.map(lambda member: timeline_of(member.problem))


class Nodes(NamedTuple):
    """What a group's meshes and weights are built from."""

    #: The operator and the edges at each node; the edges have one row if they are the same.
    operators: Any
    edges: Array
    #: See `Timeline.next_live`.
    next_live: Array
    #: Each segment's least and greatest length in the group.
    shortest: Array
    longest: Array


class Group(NamedTuple):
    members: Array
    #: Each member's place on the line, from −1 to 1.
    coordinates: Array
    #: How far the number that varies most does so.
    extent: Array
    nodes: Nodes


def _line(numbers: Array, eligible: Array, first: Array) -> tuple[Array, Array, Array]:
    """Of some lines through the first member, the one with most: those, their places, its slope."""
    offsets = numbers - numbers[first]
    (others,) = jnp.nonzero(eligible & jnp.any(offsets != 0, 1), size=_CANDIDATES, fill_value=first)
    rounding = 16 * jnp.finfo(numbers.dtype).eps * (abs(numbers) + abs(numbers[first]))

    def through(other: Array) -> tuple[Array, Array, Array]:
        pivot = jnp.argmax(abs(offsets[other]))
        slope = offsets[other] / jnp.where(offsets[other, pivot] == 0, 1, offsets[other, pivot])
        places = offsets[:, pivot]
        on_line = jnp.all(abs(offsets - places[:, None] * slope) <= rounding, axis=1)
        return eligible & on_line, places, slope

    return through(others[jnp.argmax(lax.map(lambda other: through(other)[0].sum(), others))])


def next_group(problems: Problems, timelines: Timeline, eligible: Array, extent: Array) -> Group:
    """Eligible members on a line with the first of them, over no more than this extent."""
    first = jnp.argmax(eligible)
    timeline = jax.tree.map(lambda x: jnp.take(x, first, axis=0, mode="clip"), timelines)
    operator, edges = problems.member(first).problem.operator, timeline.edges
    if node_count(problems) == 1:
        operators = jax.tree.map(lambda x: x[None], operator)
        zeros = jnp.zeros(eligible.shape, edges.dtype)
        nodes = Nodes(operators, edges[None], timeline.next_live, *[jnp.diff(edges)] * 2)
        return Group(eligible, zeros, zeros[0], nodes)

    numbers = problems.map(
        lambda member, edges: ravel_pytree((member.problem.operator, edges))[0],
        jnp.broadcast_to(timelines.edges, (problems.size, edges.size)),
    )
    eligible &= jnp.all(timelines.next_live == timeline.next_live, axis=1)
    members, places, slope = _line(numbers, eligible, first)
    low = jnp.min(places, where=members, initial=0)
    members &= places <= low + extent
    spans = jnp.diff(timelines.edges)
    if len(spans) > 1:
        lowest = spans[jnp.argmin(jnp.where(members, places, jnp.inf))]
        members &= jnp.all((spans <= _STRETCH * lowest) & (lowest <= _STRETCH * spans), axis=1)
    radius = (jnp.max(places, where=members, initial=low) - low) / 2
    coordinates = (places - low - radius) / jnp.where(radius > 0, radius, 1)
    points = low + radius * (1 + np.polynomial.chebyshev.chebpts1(NODES).astype(edges.dtype))
    unravel = ravel_pytree((operator, edges))[1]
    operators, all_edges = jax.vmap(unravel)(numbers[first] + points[:, None] * slope)
    edges = all_edges if len(timelines.edges) > 1 else edges[None]
    within = members[:, None] if len(spans) > 1 else None
    shortest = jnp.min(spans, axis=0, initial=jnp.inf, where=within)
    longest = jnp.max(spans, axis=0, initial=0, where=within)
    nodes = Nodes(operators, edges, timeline.next_live, shortest, longest)
    return Group(members, coordinates, 2 * radius, nodes)
