"""What `solve` hands to a method, and what it gets back."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from fracjax._numerics.events import Events
from fracjax._numerics.stays import Stays
from fracjax._operators.distributions import Distribution
from fracjax._operators.symbols import Operator, within_limits


class Dwells(eqx.Module):
    """The kernels of a problem's last components, its outflows."""

    distributions: tuple[Distribution, ...]
    stays: Stays = eqx.field(static=True)


class Problem(eqx.Module):
    """D y = f(t, y) for a flat, real state of length d.

    `f` is a pytree whose leaves are every array that the user's function reads, so a method can
    pass the whole problem through a custom derivative rule.
    """

    f: Callable[[Array, Array], Array]
    y0: Array
    #: Zero in components that take no initial slope.
    dy0: Array
    t0: Array
    #: At least one time, none before `t0`; in any order, with repeats.
    ts: Array
    #: In any order, perhaps outside the span; of length 0 if there are none. For the default
    #: method, those of f's own `pieces` follow the caller's.
    breaks: Array
    operator: Operator
    #: The rest are None unless the method is the default. The second and third derivatives at t0.
    higher: Array | None = None
    events: Events | None = None
    #: With lags, f reads y, then y at each lag, then for each a flag that it lies before t0.
    lags: Array | None = None
    #: With dwell times, `y0` holds the people who are bound for each outflow.
    dwells: Dwells | None = None

    @property
    def at_start(self) -> Array:
        """y at t0, before anybody has begun to leave."""
        return self.y0 if self.dwells is None else self.y0 * ~self.dwells.stays.carry_people

    def is_valid(self, classical: bool = False) -> Array:
        """The checks on the inputs that `solve` cannot make while they are traced."""
        extra = [x.ravel() for x in (self.higher, self.lags) if x is not None]
        numbers = jnp.concatenate([self.y0, self.dy0, self.t0[None], self.ts, *extra])
        valid = jnp.all(self.ts >= self.t0) & ~jnp.any(jnp.isnan(self.breaks))
        if self.events is not None:
            valid &= self.events.are_valid()
        if self.lags is not None:
            valid &= jnp.all(self.lags >= 0)
        for distribution in self.dwells.distributions if self.dwells else ():
            valid &= jnp.all(jnp.array([limit.holds for limit in distribution.limits()]))
        return jnp.all(jnp.isfinite(numbers)) & valid & within_limits(self.operator, classical)


class Settings(NamedTuple):
    """The options that are fixed at compile time."""

    rtol: float
    #: None scales each component by its own size; a tuple has one value per component.
    atol: float | tuple[float, ...] | None
    max_steps: int
    #: ln(span / shortest wait for an output after t0 or a break), rounded up.
    log_range: int
    #: Whether the output times are known to be in ascending order.
    in_order: bool = False
    #: Unless None, the last rows of the outputs are to hold peaks: of these sums, each given by its
    #: states and their weights; or of the states themselves, if there are none.
    watched: tuple[tuple[tuple[int, float], ...], ...] | None = None


class Outcome(NamedTuple):
    """A method's answer."""

    #: Shape (len(ts), d).
    ys: Array
    #: A `Status` code.
    status: Array
    #: The time up to which `ys` can be trusted. After a failure `solve` sets later rows to NaN.
    t_reached: Array
    stats: dict[str, Array]
    #: Whatever the method's `evaluate` and `residual` need, as a pytree.
    data: Any = None
    #: For each event, the times at which it fired, and then NaN.
    event_times: tuple[Array, ...] = ()
    #: See `Solution.outflows`.
    outflows: Array | None = None


class Method(eqx.Module):
    """A way to solve a `Problem`. Fields that are not arrays are fixed at compile time.

    All three functions run under `jit`, and raise only for what is known while tracing.
    """

    #: The `rtol` used when the caller gives none, if not the one that suits the precision.
    default_rtol: ClassVar[float | None] = None

    @abc.abstractmethod
    def run(self, problem: Problem, settings: Settings) -> Outcome:
        """Solve the problem."""

    @abc.abstractmethod
    def evaluate(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        """The solution at a vector of times in the span, with shape (len(ts), d)."""

    @abc.abstractmethod
    def residual(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        """D y − f at a vector of times in the span, with shape (len(ts), d)."""
