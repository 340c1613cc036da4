"""Moments: the times at which a step must end, besides the breaks.

There is one for each timed event, its next time, and one for each lag, the *echo* of the next
corner that it will meet. Moments that fall together but move apart are passed one at a time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.events import Events
from fracjax.methods._radau.past import Recalled
from fracjax.methods._radau.timeline import entry, motion


class Place(NamedTuple):
    """Where a step stands among the moments. Nothing here is differentiated."""

    #: For each timed event, how many of its times have passed.
    done: Array
    #: For each moment, whether there is one.
    pending: Array
    #: The moment at which the steps end next, or −1 for the segment's edge; and its time.
    lead: Array
    closing: Array
    #: Times closer than this are one.
    near: Array
    #: The slope with which y came to the last opening.
    arrival: Array
    #: A `Reading`; None without lags.
    reading: Any
    #: For each event, how often it has fired, and whether it fires after this step. Or None.
    counts: Array | None
    fires: Array | None = None


def times_of(
    place: Place,
    events: Events | None,
    lags: Array | None,
    opening: Array,
    corners: Any,
    edge: Array,
) -> Array:
    """The moments, and then the edge. `corners` is as in `Recalled`."""
    found = events.next_times(place.done) if events else []
    if lags is not None:
        # The corner at the present opening is not yet in the ring.
        found.append(
            jnp.where(place.reading.corners == place.reading.number, opening, corners) + lags
        )
    return jnp.concatenate([*found, edge[None]])


def with_lead(place: Place, times: Array) -> Place:
    """Of those that fall together, events lead echoes, and echoes the edge."""
    times, index = jnp.where(jnp.append(place.pending, True), times, jnp.inf), np.arange(times.size)
    together = times <= jnp.min(times) + place.near
    lead = jnp.min(jnp.where(together, index, times.size)).astype(jnp.int32)
    closing = jnp.where(together[-1], times[-1], entry(times, lead))
    return place._replace(lead=jnp.where(lead == times.size - 1, -1, lead), closing=closing)


def _is_lead(place: Place) -> Array:
    count = place.pending.size
    return np.arange(count + 1, dtype=np.int32) == jnp.where(place.lead < 0, count, place.lead)


def moving_closing(
    place: Place,
    events: Events | None,
    lags: Array | None,
    opening: Array,
    recalled: Recalled | None,
    edge: Array,
) -> Array:
    """The closing, with the derivative of its lead."""
    times = times_of(place, events, lags, opening, recalled and recalled.corners, edge)
    return place.closing + motion(jnp.sum(jnp.where(_is_lead(place), times, 0)))


def passed(place: Place, times: Array, drifts: Array | None) -> Array:
    """Which of the `times` a step passes as it closes. `drifts` are their derivatives, if any."""
    due = jnp.append(place.pending, True) & (times <= place.closing + 2 * place.near)
    is_edge = np.arange(times.size) == times.size - 1
    due &= ~is_edge | (times == place.closing)
    if drifts is None:
        return due
    own = jnp.sum(jnp.where(_is_lead(place), drifts, 0))
    stays = due & (abs(drifts - own) > 1e-7 * (abs(drifts) + abs(own)))
    # Events keep their order, and come before the rest.
    index, count = np.arange(times.size), place.done.size
    return due & ~stays & (index < jnp.min(jnp.where(stays & (index < count), index, times.size)))
