"""When events have fired, and whether they pile up."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._numerics.events import Events
from fracjax.methods._radau.moments import Place
from fracjax.methods._radau.timeline import entry

# Firings pile up if their gaps keep shrinking, and the next will be this share of the longest.
_SHRUNK = 1e-4


class Firings(NamedTuple):
    """For each event."""

    counts: Array
    last: Array
    #: The time between the last two firings, and the longest such time.
    gap: Array
    longest: Array
    #: How many gaps in a row have been shorter than the one before.
    shrinking: Array

    @classmethod
    def start(cls, events: Events, t0: Array) -> "Firings":
        zeros, counts = (
            jnp.zeros(len(events.kinds), t0.dtype),
            jnp.zeros(len(events.kinds), jnp.int32),
        )
        return cls(counts, zeros + t0, zeros, zeros, counts)

    def after(
        self, events: Events, fires: Array, t: Array, grazing: Array
    ) -> tuple["Firings", Array]:
        """With these events fired at t, and whether they pile up.

        `grazing` says which conditions have hardly left 0 since their last firing.
        """
        gap = jnp.where(self.counts > 0, t - self.last, 0)
        shrinking = jnp.where(gap < 0.99 * self.gap, self.shrinking + 1, 0)
        longest = jnp.maximum(self.longest, gap)
        fired = Firings(self.counts + 1, self.last * 0 + t, gap, longest, shrinking)
        vanishes = (shrinking >= 2) & (gap * gap < _SHRUNK * longest * self.gap)
        crowded = _feeds_back(events) & (vanishes | (grazing & (self.counts > 0)))
        full = self.counts >= np.diff(events.offsets)
        new = Firings(*(jnp.where(fires, *pair) for pair in zip(fired, self, strict=True)))
        return new, jnp.any(fires & (crowded | full))

    def first_step(self, events: Events) -> Array:
        """The longest that a step may be after an opening, to see the next of hastening firings."""
        return jnp.min(
            jnp.where(_feeds_back(events) & (self.shrinking > 0), self.gap / 10, jnp.inf)
        )


def _feeds_back(events: Events) -> np.ndarray:
    pairs = zip(events.kinds, events.changes, strict=True)
    return np.array([not kind.timed and change is not None for kind, change in pairs])


def by_event(events: Events, timed: Array, watched: Array) -> Array:
    """Flags of the timed events and of the others, in the order of all."""
    parts = {True: iter(timed), False: iter(watched)}
    return jnp.stack([next(parts[kind.timed]) for kind in events.kinds])


def blank_log(events: Events | None, dtype: np.dtype) -> Array | None:
    """Room for the time of every firing."""
    return None if events is None else jnp.full(events.offsets[-1], jnp.nan, dtype)


def _entries(events: Events, place: Place) -> tuple[Array, Array]:
    """Where each event's next firing goes in the log, and whether it does so now."""
    assert place.counts is not None and place.fires is not None
    room = np.diff(events.offsets)
    return events.offsets[:-1] + jnp.minimum(place.counts, room - 1), place.fires & (
        place.counts < room
    )


def logged(log: Array, events: Events, place: Place, t: Array) -> Array:
    for index, fires in zip(*_entries(events, place), strict=True):
        log = lax.dynamic_update_index_in_dim(log, jnp.where(fires, t, entry(log, index)), index, 0)
    return log


def from_log(cotangent: Array, events: Events, place: Place) -> Array:
    """The transpose of `logged` in t."""
    pairs = zip(*_entries(events, place), strict=True)
    return jnp.sum(
        jnp.stack([jnp.where(fires, entry(cotangent, index), 0) for index, fires in pairs])
    )
