"""The span, cut at the breaks into segments.

Time is counted from the last break or switch, so that the tiny first steps after one keep their
digits however large t is. Steps move with that opening and keep their lengths.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Step(NamedTuple):
    """Where a step lies. Nothing here is differentiated."""

    segment: Array
    start: Array
    length: Array


def slack(t: Array) -> Array:
    """Times closer to t than this are t."""
    return 4 * jnp.finfo(t.dtype).eps * abs(lax.stop_gradient(t))


def clip_value(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """Clip away a rounding error, and keep the derivative."""
    return lax.stop_gradient(jnp.clip(x, lower, upper)) + (x - lax.stop_gradient(x))


def motion(x: Array) -> Array:
    """0, with the derivative of x."""
    return x - lax.stop_gradient(x)


def entry(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


class Timeline(NamedTuple):
    #: t0, the breaks in order, and the last output time.
    edges: Array
    #: For each segment, the first from there on that is longer than a rounding error.
    next_live: Array
    #: Where the current segment's time is counted from, if not from its edge.
    opening: Array | None = None
    #: Where the steps must end next, if a moment can come before the edge.
    closing: Array | None = None

    @classmethod
    def build(cls, t0: Array, end: Array, breaks: Array) -> "Timeline":
        inner = jnp.where(breaks > t0, jnp.where(breaks < end, breaks, end), t0)
        inner = jnp.sort(inner) if breaks.size > 1 else inner
        edges = jnp.concatenate([t0[None], inner, end[None]])
        count = breaks.size + 1
        live = jnp.diff(edges) > slack(edges[:-1])
        index = jnp.arange(count + 1, dtype=jnp.int32)
        return cls(
            edges,
            lax.cummin(jnp.where(jnp.append(live, True), index, count), reverse=True),
        )

    @property
    def segments(self) -> int:
        return self.edges.size - 1

    @property
    def span(self) -> Array:
        return self.edges[-1] - self.edges[0]

    def bounds(self, segment: Array) -> tuple[Array, Array]:
        opening = entry(self.edges, segment) if self.opening is None else self.opening
        return opening, entry(self.edges, segment + 1) if self.closing is None else self.closing

    def next_edge(self, segment: Array) -> Array:
        """The last of the edges that end this segment together."""
        return entry(self.edges, entry(self.next_live, segment + 1))

    def stage_times(self, step: Step, nodes: Array) -> Array:
        """Times strictly inside the segment, so that `t > b` and `t >= b` mean the same."""
        opening, closing = self.bounds(step.segment)
        times = opening + (step.start + nodes * step.length)
        tiny, end = jnp.finfo(times.dtype).tiny, jnp.minimum(times[-1], closing)
        earliest, latest = (
            opening + slack(opening) / 2 + tiny,
            end - slack(end) / 2 - tiny,
        )
        if self.closing is not None:
            # A moment that falls on a break comes before it.
            edge = entry(self.edges, step.segment + 1)
            earliest = jnp.minimum(earliest, edge - slack(edge) / 2 - tiny)
        return clip_value(times, earliest, jnp.maximum(latest, earliest))
