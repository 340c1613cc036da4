"""The span, cut at the breaks into segments.

Time is counted from the last break or switch, so that the tiny first steps after one keep their
digits however large t is. Steps move with that opening and keep their lengths.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: A time that is worked out from f may be off by this many times the `slack`.
LEEWAY = 4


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


def _next_of(live: Array) -> Array:
    index = jnp.arange(live.size + 1, dtype=jnp.int32)
    return lax.cummin(jnp.where(jnp.append(live, True), index, live.size), reverse=True)


class Timeline(NamedTuple):
    #: t0, the breaks in order, and the last output time.
    edges: Array
    #: For each segment, the first from there on that is longer than a rounding error.
    next_live: Array
    #: Where the current segment's time is counted from, if not from its edge.
    opening: Array | None = None
    #: Where the steps must end next, if a moment can come before the edge.
    closing: Array | None = None
    #: For each segment, the piece of f that it lies on. None unless f has breaks of its own.
    pieces: Array | None = None
    #: For each segment, how often each event fires as it opens. Only a shared mesh has these.
    firings: Array | None = None

    @classmethod
    def build(cls, t0: Array, end: Array, breaks: Array, own: int = 0) -> "Timeline":
        """The last `own` of the breaks are those of f."""
        begun, pieces = breaks > t0, None
        if own:
            order = jnp.argsort(lax.stop_gradient(breaks))
            breaks, is_own = breaks[order], order >= breaks.size - own
            # One of these that falls on t0 can still move into the span.
            begun = (breaks > t0) | (is_own & (breaks == t0))
            pieces = jnp.pad(jnp.cumsum(is_own, dtype=jnp.int32), (1, 0))
        inner = jnp.where(begun, jnp.where(breaks < end, breaks, end), t0)
        inner = jnp.sort(inner) if breaks.size > 1 and not own else inner
        edges = jnp.concatenate([t0[None], inner, end[None]])
        live = jnp.diff(edges) > (LEEWAY if own else 1) * slack(edges[:-1])
        return cls(edges, _next_of(live), pieces=pieces)

    def with_ties(self, times: Array) -> "Timeline":
        """With a segment, of length 0 if need be, before each of f's own breaks at these `times`.

        Breaks that fall together may move apart, and then f takes the piece between them.
        """
        assert self.pieces is not None
        within = (times >= self.edges[0]) & (times < self.edges[-1] - slack(self.edges[-1]))
        before_own = (jnp.diff(self.pieces) > 0) & jnp.append(within, False)[self.pieces[:-1]]
        live = self.next_live[:-1] == np.arange(self.segments)
        return self._replace(next_live=_next_of(live | jnp.append(before_own, False)))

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
