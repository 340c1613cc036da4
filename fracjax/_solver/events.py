"""`Event`, and its tracing to functions of the flat state."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_above, as_count, as_real, is_traced
from fracjax._numerics.events import Events, Kind
from fracjax._solver.dwelling import Extension
from fracjax._solver.rates import check_signature, traced
from fracjax._solver.state import StateLayout


class Event(eqx.Module):
    """Something that happens at given times, or when a condition crosses zero.

    A change is an impulse, and the memory is kept: y = y0 + Σ impulses + K ∗ f. An output at an
    event's time has the value just before it. Events of one instant act in the order given.

    Attributes:
        at: A time or a list of times, or a function of `args` that gives them.
        when: In place of `at`, a function of (t, y, args) that gives one number. The event fires
            as that crosses 0, unless its own change has carried it over.
        change: A function of (t, y, args) that gives the new state.
        direction: 1 fires only as `when` rises, −1 only as it falls, and 0 for both.
        stop: Whether the solve ends there, as a success. Later outputs are NaN.
        every: Repeats one time `at` with this period: a number, or a function of `args`.
        max_firings: How often `when` or `every` may fire before the solve fails.
    """

    at: Any
    when: Any
    change: Any
    every: Any
    direction: int = eqx.field(static=True)
    stop: bool = eqx.field(static=True)
    max_firings: int = eqx.field(static=True)

    def __init__(
        self,
        at: Any = None,
        when: Callable[[Any, Any, Any], Any] | None = None,
        change: Callable[[Any, Any, Any], Any] | None = None,
        direction: int = 0,
        stop: bool = False,
        *,
        every: Any = None,
        max_firings: int = 1000,
    ):
        if (at is None) == (when is None):
            raise ValueError("Event: give either `at`, its times, or `when`, its condition.")
        for name, function in (("when", when), ("change", change)):
            if function is not None:
                check_signature(function, name, "t, y, args")
        if is_traced(direction) or direction not in (-1, 0, 1) or (direction and when is None):
            raise ValueError(
                f"Event: `direction` is 1, -1 or 0, and needs `when`; got {direction!r}."
            )
        if not isinstance(stop, bool | np.bool_):
            raise TypeError(f"Event: `stop` must be True or False, got {stop!r}.")
        self.at = at if at is None or callable(at) else _checked_times(at)
        if every is not None and at is None:
            raise ValueError("Event: `every` repeats a time, so it needs `at`.")
        self.every = every if every is None or callable(every) else as_above(every, "every", 0)
        self.when, self.change = when, change
        self.direction, self.stop = int(direction), bool(stop)
        self.max_firings = as_count(max_firings, "max_firings", 1, 10_000_000)


def _checked_times(at: Any) -> Any:
    times = as_real(at, "at")
    if times.ndim > 1 or (not is_traced(times) and np.isnan(times).any()):
        raise ValueError(f"Event: `at` must be a time or a list of times, got {at!r}.")
    return times.reshape(-1)


def checked_events(events: Any) -> tuple[Event, ...]:
    listed = (events,) if isinstance(events, Event) else () if events is None else events
    if not isinstance(listed, list | tuple) or not all(isinstance(x, Event) for x in listed):
        raise TypeError(f"`events` must be a list of fracjax.Event, got {events!r}.")
    return tuple(listed)


def with_conditions(rates: Array, events: Sequence[Event], t: Array, y: Any, args: Any) -> Array:
    """The rates, unchanged, from a function whose last switches are the events' conditions."""
    conditions = [jnp.asarray(event.when(t, y, args)) for event in events if event.when]
    for condition in conditions:
        if condition.size != 1 or condition.dtype.kind not in "fi":
            raise TypeError(
                "Event: `when` must give one real number, which crosses 0, such as y[1] - 500; "
                f"got {condition.dtype} of shape {condition.shape}."
            )
    if not conditions:
        return rates
    # A condition that is constant, or straight in t, must keep its place among the switches.
    margins = jnp.stack([x.reshape(()).astype(t.dtype) for x in conditions]) + 0 * jnp.tanh(t)
    return rates + jnp.sum(jnp.where(margins > 0, 0, jnp.zeros_like(margins)))


def _times(event: Event, args: Any, dtype: Any) -> Array:
    """As `Events.times` holds them."""
    at = jnp.asarray(_checked_times(event.at(args) if callable(event.at) else event.at), dtype)
    if event.every is None:
        return jnp.sort(at) if at.size > 1 else at if at.size else jnp.full(1, jnp.inf, dtype)
    if at.size != 1:
        raise ValueError(f"Event: `every` repeats one time, but `at` has {at.size}.")
    every = event.every(args) if callable(event.every) else event.every
    return jnp.append(at, jnp.asarray(every, dtype).reshape(()))


def trace_events(
    events: Sequence[Event], args: Any, layout: StateLayout, y0: Array, extension: Extension | None
) -> Events:
    def flat(change: Callable) -> Callable[[Array, Array], Array]:
        def changed(t: Array, y: Array) -> Array:
            new = change(t, layout.unflatten(y), args)
            new = jnp.asarray(layout.flatten(new, "change(t, y, args)"), y.dtype)
            return new if extension is None else extension.changed(t, y, new)

        return changed

    times, kinds = [], []
    for event in events:
        periodic = event.every is not None
        if event.when is None:
            times.append(_times(event, args, y0.dtype))
        capacity = times[-1].size if event.when is None and not periodic else event.max_firings
        kinds.append(Kind(event.when is None, event.stop, 1 if event.stop else capacity, periodic))
    changes = [
        None if x.stop or x.change is None else traced(flat(x.change), y0, "change") for x in events
    ]
    return Events(tuple(times), tuple(changes), tuple(kinds))
