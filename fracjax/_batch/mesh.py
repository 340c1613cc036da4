"""One mesh for many members: from those that a few pilots chose alone, and refined where it fails.

Its steps are fractions of their segment, so that it serves members whose breaks differ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.methods._radau.march import store
from fracjax.methods._radau.tableau import stage_count
from fracjax.methods._radau.timeline import Step

# Members that lie between the pilots need some room.
_MARGIN = 0.95
# A pilot with this many times the steps of the easiest is left for a later round.
_OUTLIER = 2.0
# Just after a first step below this fraction, a step may be this multiple of its start.
_TINY, _GRADING = 1e-3, 2.5


class Mesh(NamedTuple):
    #: With a leading axis, of which `used` entries are in use. A step of length 0 is a jump.
    steps: Step
    #: 0 if no mesh could be made.
    used: Array

    @classmethod
    def empty(cls, capacity: int, dtype: Any, *rows: int) -> "Mesh":
        segment, start, length = (np.zeros((*rows, capacity), x) for x in (np.int32, dtype, dtype))
        return cls(Step(segment, start, length), np.zeros(rows, np.int32))  # type: ignore[arg-type]

    def resized(self, capacity: int) -> "Mesh":
        steps = jax.tree.map(lambda x: jnp.pad(x, (0, capacity))[:capacity], self.steps)
        return Mesh(steps, jnp.where(self.used <= capacity, self.used, 0))


class Pilots(NamedTuple):
    """The meshes of members that were solved alone, in units of time. A failed one uses no step."""

    meshes: Mesh
    edges: Array

    @classmethod
    def empty(cls, count: int, capacity: int, edges: Array) -> "Pilots":
        none: Any = np.zeros((count, edges.shape[1]), edges.dtype)
        return cls(Mesh.empty(capacity, edges.dtype, count), none)


class StepLimits(NamedTuple):
    """What every mesh of a group must keep to."""

    #: See `Timeline.next_live`.
    next_live: Array
    #: For each segment, as fractions of it.
    shortest: Array
    longest: Array
    #: Whether a segment opens with a jump.
    jumps: Array


def _walk(
    guides: Mesh, factors: Array | float, boldness: Array | float, limits: StepLimits
) -> Mesh:
    """Take at each time the shortest step that any guide would take there, times its factor.

    On each guide's step, a length of `boldness` times the start is allowed in any case.
    """
    steps, capacity = guides.steps, guides.steps.start.shape[1]
    ahead = guides.used[:, None] - jnp.arange(capacity)
    following = jax.tree.map(lambda x: jnp.roll(x, -1, axis=1), steps)
    goes_on = (following.segment == steps.segment) & (ahead > 1)
    slope = jnp.where(goes_on, following.length / steps.length - 1, 0)
    # A segment's last step is short only because the segment ends.
    slope = jnp.where(jnp.roll(goes_on, -1, axis=1), slope, jnp.maximum(slope, 0))
    regraded = (steps.start == 0) & (factors < _MARGIN)
    slope = jnp.where(regraded, _GRADING - 1, slope * factors)
    until = jnp.where(goes_on, following.start, jnp.inf)
    segments = limits.shortest.size

    def advance(state: tuple) -> tuple:
        segment, start, jumping, mesh = state
        here = (ahead > 0) & (steps.segment == segment) & (steps.length > 0)
        here &= (steps.start <= start) & (start < until)
        wanted = factors * steps.length + slope * (start - steps.start)
        length = jnp.min(jnp.where(here, jnp.maximum(wanted, boldness * start), jnp.inf))
        length = jnp.clip(length, limits.shortest[segment], limits.longest[segment])
        closes = (1.05 * length >= 1 - start) & ~jumping
        length = jnp.where(jumping, 0, jnp.where(closes, 1 - start, length))
        mesh = Mesh(store(mesh.steps, Step(segment, start, length), mesh.used), mesh.used + 1)
        segment = jnp.where(closes, limits.next_live[segment + 1], segment)
        return segment, jnp.where(closes, 0, start + length), closes & limits.jumps, mesh

    empty = Mesh(jax.tree.map(lambda x: jnp.zeros_like(x[0]), steps), jnp.int32(0))
    segment, *_, mesh = lax.while_loop(
        lambda state: (state[0] < segments) & (state[-1].used < capacity),
        advance,
        (limits.next_live[0], jnp.zeros((), steps.start.dtype), limits.jumps, empty),
    )
    complete = jnp.any(guides.used > 0) & (segment >= segments)
    return mesh._replace(used=jnp.where(complete, mesh.used, 0))


def from_pilots(pilots: Pilots, limits: StepLimits) -> Mesh:
    (steps, counts), edges = pilots
    capacity, segments = steps.start.shape[1], limits.shortest.size
    # A pilot counts time from each event or switch. It serves if those are just the group's breaks.
    opens = (steps.start == 0) & (steps.length > 0) & (jnp.arange(capacity) < counts[:, None])
    live = limits.next_live[:-1] == np.arange(segments)
    counts = jnp.where(jnp.sum(opens, axis=1) == jnp.sum(live), counts, 0)
    opened = jnp.cumsum(opens, axis=1) + (steps.length == 0)
    segment = jnp.sum(jnp.cumsum(live) < opened[..., None], axis=-1, dtype=jnp.int32)
    steps = steps._replace(segment=segment)
    usable = counts <= jnp.minimum(
        capacity, _OUTLIER * jnp.min(counts, where=counts > 0, initial=capacity)
    )
    spans = jnp.take_along_axis(jnp.diff(edges), steps.segment, axis=1, mode="clip")
    fractions = steps._replace(start=steps.start / spans, length=steps.length / spans)
    # A solve is slow to lengthen its steps after the first, and a mesh of several all the more so.
    early = opens | jnp.roll(opens, 1, axis=1) | jnp.roll(opens, 2, axis=1)
    boldness = _GRADING * (early & (fractions.length < _TINY))
    return _walk(Mesh(fractions, jnp.where(usable, counts, 0)), _MARGIN, boldness, limits)


def refined(mesh: Mesh, excess: Array, limits: StepLimits) -> Mesh:
    """A mesh with shorter steps where the error was `excess` times what is allowed."""
    start, length = mesh.steps.start, mesh.steps.length
    inner = jnp.maximum(0.9 * (2 * excess) ** (-1 / (stage_count(start.dtype) + 1)), 0.3)
    # Near a segment's start the error falls far more slowly than the method's order promises.
    inner = jnp.where(
        length > start, jnp.minimum(inner**1.5, (_GRADING - 1) * start / length), inner
    )
    first = jnp.maximum(0.4 * excess**-0.6, 1e-3)
    # Steps shift when earlier ones shrink, so those that only just passed get room too.
    factors = jnp.where(excess > 0.5, jnp.where(start == 0, first, inner), 1)
    return _walk(
        jax.tree.map(lambda x: x[None], mesh), factors[None].astype(start.dtype), 0.0, limits
    )
