"""Timed events on a shared mesh. Each time is a break, and the change opens its segment."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.events import Events
from fracjax.methods._base import Problem
from fracjax.methods._radau.timeline import LEEWAY, Timeline, motion, slack

# A shared mesh has too few steps for more segments than this.
_MOST_REPEATS = 64


def are_timed(events: Events | None) -> bool:
    """Whether each has its times, and lets the solve go on."""
    return events is None or all(kind.timed and not kind.stop for kind in events.kinds)


def _times(problem: Problem, most: float = np.inf, more: int = 0) -> list[Array]:
    """Each event's from t0 on, and then infinities: as many as its log holds, and `more`."""
    events, found = problem.events, []
    assert events is not None
    firsts = events.count_before(problem.t0 - slack(problem.t0))
    for times, kind, first in zip(events.times, events.kinds, firsts, strict=True):
        count = min(kind.capacity, most) if kind.periodic else kind.capacity
        numbers = first + np.arange(count + more, dtype=np.int32)
        if kind.periodic:
            found.append(times[0] + numbers * times[1])
        else:
            found.append(jnp.append(times, jnp.inf)[jnp.minimum(numbers, times.size)])
    return found


def _end(problem: Problem) -> Array:
    return jnp.maximum(jnp.max(problem.ts), problem.t0)


def timeline_of(problem: Problem) -> Timeline:
    t0, end = problem.t0, _end(problem)
    if problem.events is None:
        return Timeline.build(t0, end, problem.breaks)
    times = [jnp.maximum(own, t0) for own in _times(problem, _MOST_REPEATS)]
    timeline = Timeline.build(t0, end, jnp.concatenate([problem.breaks, *times]))

    def firings(own: Array) -> Array:
        opened = timeline.next_live[jnp.searchsorted(timeline.edges, own, "right") - 1]
        return jnp.sum(opened == np.arange(timeline.segments)[:, None], axis=1, dtype=jnp.int32)

    return timeline._replace(firings=jnp.stack(list(map(firings, times)), axis=1))


def can_share(problem: Problem) -> Array:
    """Whether the member is valid, and its `timeline_of` holds all that its events do."""
    if problem.events is None:
        return problem.is_valid()
    timeline = timeline_of(problem)
    assert timeline.firings is not None
    omitted = jnp.stack([own[-1] for own in _times(problem, _MOST_REPEATS, 1)])
    suits = jnp.all(timeline.firings <= 1) & ~jnp.any(_are_reached(problem, omitted))
    if problem.operator.jump() is not None:
        # The operator's own jump at t0 comes before an event there.
        suits &= ~jnp.any(timeline.firings[timeline.next_live[0]] > 0)
    return problem.is_valid() & suits


def _are_reached(problem: Problem, times: Array) -> Array:
    return times <= _end(problem) + 2 * LEEWAY * slack(_end(problem))


def event_times(problem: Problem) -> tuple[Array, ...]:
    """As in the `Outcome` of a solve that succeeds."""
    found = [] if problem.events is None else _times(problem)
    return tuple(jnp.where(_are_reached(problem, own), own, jnp.nan) for own in found)


def moving(problem: Problem, logged: tuple[Array, ...]) -> tuple[Array, ...]:
    """The times that a solve has logged, with their derivatives."""
    pairs = zip(logged, event_times(problem), strict=True)
    return tuple(log + motion(jnp.nan_to_num(own)) for log, own in pairs)
