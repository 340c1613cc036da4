"""Events on flat states, as a method takes them."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._numerics.rates import Rates


class Kind(NamedTuple):
    """What is fixed about an event."""

    timed: bool
    stop: bool
    #: How many of its firings can be recorded.
    capacity: int
    periodic: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Events:
    """The conditions of those that are not timed are the last switches of f."""

    #: For each timed event, its times in ascending order; or its first, and its period.
    times: tuple[Array, ...]
    #: For each event, the new state as a function of t and y; or None.
    changes: tuple[Rates | None, ...]
    kinds: tuple[Kind, ...] = dataclasses.field(metadata={"static": True})

    @property
    def offsets(self) -> np.ndarray:
        """Where each event's firings begin in one record of them all, and where that ends."""
        return np.cumsum([0, *(kind.capacity for kind in self.kinds)], dtype=np.int32)

    def _timed(self) -> Iterator[tuple[Array, bool]]:
        periodic = (kind.periodic for kind in self.kinds if kind.timed)
        return zip(self.times, periodic, strict=True)

    def are_valid(self) -> Array:
        checks = [
            ~jnp.any(jnp.isnan(times)) & (times[-1] > 0 if periodic else True)
            for times, periodic in self._timed()
        ]
        return jnp.all(jnp.array(checks, bool))

    def count_before(self, t: Array) -> Array:
        """For each timed event, how many of its times come before t."""
        counts = [
            jnp.maximum(jnp.ceil((t - times[0]) / times[1]), 0) if periodic else jnp.sum(times < t)
            for times, periodic in self._timed()
        ]
        return jnp.array([count.astype(jnp.int32) for count in counts], jnp.int32)

    def have_more(self, done: Array) -> Array:
        most = [2**31 - 1 if periodic else times.size for times, periodic in self._timed()]
        return done < np.array(most, np.int32)

    def next_times(self, done: Array) -> list[Array]:
        """For each timed event, the time after so many of them; its last if there is none."""
        return [
            times[:1] + count * times[1]
            if periodic
            else lax.dynamic_slice_in_dim(times, count, 1, allow_negative_indices=False)
            for (times, periodic), count in zip(self._timed(), done, strict=True)
        ]

    def without_stops(self) -> "Events":
        """A condition may then fire a few more times, as a solve passes it."""
        kinds = [kind._replace(stop=False, capacity=kind.capacity + 9) for kind in self.kinds]
        return dataclasses.replace(self, kinds=tuple(kinds))

    def applied(self, fires: Array, t: Array, y: Array) -> Array:
        """The state after the events that fire, one after another."""
        for fired, change in zip(fires, self.changes, strict=True):
            if change is not None:
                y = lax.cond(fired, lambda change, y: change(t, y), lambda _, y: y, change, y)
        return y
