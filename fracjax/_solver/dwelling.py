"""A right-hand side with dwell times, and the flat equation that it makes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._numerics.arrays import is_traced
from fracjax._numerics.stays import Stays
from fracjax._operators.distributions import Distribution
from fracjax._operators.symbols import Caputo, Operator, Ordinary

#: How far the shares of a state's ways out may miss 1, in 64-bit.
SHARE_TOLERANCE = 1e-9


class Movement(NamedTuple):
    """What a right-hand side with dwell times gives.

    Attributes:
        change: Inflow less outflow, for each state.
        entering: For each outflow, the rate at which people enter its source, or the signal that it
            delays.
        hazards: For each state, the rate at which one person leaves it in other ways.
    """

    change: Any
    entering: Any
    hazards: Any


@dataclasses.dataclass(frozen=True)
class Dwelling:
    """What `solve` takes in place of a call to `f`, if `f` has this as its attribute `dwelling`.

    A `Model` with dwell times has one. Its *outflows* are the rates of those flows.

    Attributes:
        sources: For each outflow, the place of the state that it leaves. With −1 it moves nobody,
            and is a signal as it is seen after a random delay.
        contested: The places of those sources that people also leave at a rate.
        distributions: A function of `args` that gives those of the outflows, in their order.
        shares: A function of (t, args): for each outflow, the share of its source's entrants.
        movement: A function of (t, y, past, outflows, args) that gives a `Movement`.
        check: A function of (t, args) that raises if a number is out of range.
    """

    sources: tuple[int, ...]
    contested: tuple[int, ...]
    distributions: Callable[[Any], Sequence[Distribution]]
    shares: Callable[[Any, Any], Any]
    movement: Callable[[Any, Any, Any, Any, Any], Movement]
    check: Callable[[Any, Any], None]

    def adapted(self, adapt: Callable[[Callable], Callable]) -> "Dwelling":
        """With each function wrapped, as for an `f` that takes other `args`."""
        functions: tuple[Callable, ...] = self.distributions, self.shares, self.movement, self.check
        return Dwelling(self.sources, self.contested, *map(adapt, functions))


def dwelling_of(f: Any) -> Dwelling | None:
    found = getattr(f, "dwelling", None)
    return found if isinstance(found, Dwelling) else None


def stays_of(dwelling: Dwelling, size: int, has_events: bool) -> Stays:
    sources = dwelling.sources
    thinned = {*sources} - {-1} if has_events else {*dwelling.contested}
    return Stays(size, sources, tuple(sorted(thinned)))


def operator_for(dwelling: Dwelling, operator: Operator) -> Operator:
    if type(operator) is Caputo and not is_traced(operator) and np.all(operator.order == 1):
        return Ordinary()
    if max(dwelling.sources) >= 0 and type(operator) is not Ordinary:
        raise ValueError(
            "A model with dwell times takes the ordinary derivative, `Caputo(1)`, since its memory "
            "lies in those times. For fractional recovery, give the flow a Mittag-Leffler dwell "
            "time."
        )
    return operator


@dataclasses.dataclass(frozen=True)
class Extension:
    """The user's functions, extended to the hidden components."""

    dwelling: Dwelling
    stays: Stays
    args: Any

    @property
    def _sources(self) -> np.ndarray:
        return np.array(self.stays.sources)

    def _shares(self, t: Array) -> Array:
        """NaN unless those of each state add up to 1. They are scaled, to lose nobody."""
        shares, sources = jnp.asarray(self.dwelling.shares(t, self.args), t.dtype), self._sources
        together = (sources[:, None] == sources) & (sources >= 0) | np.eye(len(sources), dtype=bool)
        totals = jnp.sum(together * shares, axis=1)
        slack = max(SHARE_TOLERANCE, 10 * float(jnp.finfo(t.dtype).eps))
        sound = (abs(lax.stop_gradient(totals) - 1) <= slack) & (
            lax.stop_gradient(shares) >= -slack
        )
        return jnp.where(sound, shares / totals, jnp.nan)

    def initial(self, t0: Array, y0: Array, past: Any) -> Array:
        """An outflow begins with the people who are bound for it, or with its signal."""
        sources = self._sources
        first = self._shares(t0) * y0[sources]
        if (sources < 0).any():
            signals = self.dwelling.movement(t0, y0, past, 0 * first, self.args).entering
            first = jnp.where(sources < 0, signals, first)
        return jnp.concatenate([y0, jnp.ones(len(self.stays.thinned), y0.dtype), first])

    def rates(self, t: Array, y: Array, past: Any, y0: Array) -> Array:
        stays = self.stays
        found = self.dwelling.movement(t, y[: stays.size], past, stays.leaving(y), self.args)
        entering = self._shares(t) * found.entering / stays.surviving(y)
        # Before t0 a signal had its first value, so only its change is delayed.
        entering -= jnp.where(self._sources < 0, y0[stays.outflows], 0)
        lost = found.hazards[np.array(stays.thinned, int)] * y[stays.survivals]
        return jnp.concatenate([found.change, -lost, entering]).astype(y.dtype)

    def changed(self, t: Array, y: Array, new: Array) -> Array:
        """After an event: outflows count the people who are added, and survivals those who stay."""
        stays, sources, old = self.stays, self._sources, y[: self.stays.size]
        falls = new < old
        kept = jnp.where(falls, new / jnp.where(falls, old, 1), 1)
        added = self._shares(t) * jnp.where(falls, 0, new - old)[sources]
        outflows = y[stays.outflows]
        outflows = jnp.where(sources < 0, outflows, outflows * kept[sources] + added)
        survivals = y[stays.survivals] * kept[np.array(stays.thinned, int)]
        return jnp.concatenate([new, survivals, outflows])
