"""The structure of a study without its numbers: what a compiled program depends on.

Every number of a study, fixed or fitted, has a place in one vector. A plan refers to places only,
so studies that differ in values, bounds, data or what is fitted share a plan, and so a program.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import fracjax
from fitting._studies.data import StudyError
from fracjax import analysis
from fracjax.models import Dwell, Dwelling, Expression, Model, Movement

#: A place in the vector of values or, if negative, the formula numbered `~ref`.
Ref = int
_MOST_FIRINGS = 10_000


def library(*arrays: Any) -> Any:
    """JAX's NumPy if any of these is JAX's, and else NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def _stopped(x: Any) -> Any:
    """Without its derivative. The solver takes no comparison of such numbers for a switch."""
    return lax.stop_gradient(x) if isinstance(x, Array) else x


def beside(t: Any, side: int = 1) -> Any:
    """A time just after t, or before it, that is past any which differs from it by rounding."""
    return t + side * 1e-13 * (abs(_stopped(t)) + 1e-100)


@functools.lru_cache(maxsize=64)
def infection_of(model: Model) -> analysis.Infection | None:
    try:
        return analysis.infection(model)
    except analysis.AnalysisError:
        return None


class Formula(NamedTuple):
    """A constant that is computed from others."""

    expression: Expression
    inputs: tuple[tuple[str, Ref], ...]


@dataclass(frozen=True)
class Steps:
    """A piecewise constant rate, whose `count` values and then its breaks begin at `offset`."""

    offset: int
    count: int

    def at(self, t: Array, numbers: Array) -> Array:
        xp = library(t)
        values, breaks = xp.split(numbers[self.offset :][: 2 * self.count - 1], [self.count])
        # The solver is given the breaks, so it need not seek them as switches.
        piece = xp.sum(_stopped(t)[..., None] > _stopped(breaks), axis=-1, keepdims=True)
        return xp.sum(xp.where(piece == np.arange(self.count), values, 0.0), axis=-1)


@dataclass(frozen=True)
class LogSpline:
    """A rate whose logarithm is a clamped cubic spline, with values that begin at `offset`."""

    offset: int
    knots: tuple[float, ...]

    @functools.cached_property
    def _cardinals(self) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="clamped").c

    def at(self, t: Array, numbers: Array) -> Array:
        knots, xp = np.array(self.knots), library(t)
        # The spline is smooth, so its knots are no switches.
        now = _stopped(t)[..., None]
        t = xp.where(now < knots[0], knots[0], xp.where(now > knots[-1], knots[-1], t[..., None]))
        cubic = xp.sum(self._cardinals * xp.log(numbers[self.offset :][: len(knots)]), axis=-1)
        lag = t - knots[:-1]
        pieces = ((cubic[0] * lag + cubic[1]) * lag + cubic[2]) * lag + cubic[3]
        piece = xp.sum(now > knots[1:-1], axis=-1, keepdims=True)
        return xp.exp(xp.sum(xp.where(piece == np.arange(len(knots) - 1), pieces, 0), axis=-1))


@dataclass(frozen=True)
class LogWalk:
    """A rate whose logarithm is a cubic B-spline on evenly spaced knots, plus a forecast's fade.

    Its numbers begin at `offset`: the first rate, the coefficients, the fade's target and start.
    """

    offset: int
    count: int
    origin: float
    every: float
    half_life: float

    def spline(self, t: Any, coefficients: Any) -> Any:
        xp, place = library(t, coefficients), (t - self.origin) / self.every
        # The spline is smooth, so its knots are no switches.
        piece = xp.sum(_stopped(place)[..., None] > np.arange(1.0, self.count - 3), axis=-1)
        x = xp.where(_stopped(place) > self.count - 3, 1.0, place - piece)
        c = [xp.take(coefficients, piece + k, mode="clip") for k in range(4)]
        cubic, square = (c[3] - c[0]) / 6 + (c[1] - c[2]) / 2, (c[0] + c[2]) / 2 - c[1]
        return ((cubic * x + square) * x + (c[2] - c[0]) / 2) * x + (c[0] + 4 * c[1] + c[2]) / 6

    def at(self, t: Array, numbers: Array) -> Array:
        xp, own = library(t, numbers), numbers[self.offset :][: self.count + 3]
        first, coefficients, target, since = own[0], own[1:-2], own[-2], own[-1]
        at_origin = (coefficients[0] + 4 * coefficients[1] + coefficients[2]) / 6
        elapsed = xp.where(_stopped(t) > _stopped(since), t - since, 0.0)
        faded = target * (1 - xp.exp(-elapsed * (np.log(2) / self.half_life)))
        return first * xp.exp(self.spline(t, coefficients) - at_origin + faded)


@dataclass(frozen=True)
class Rows:
    """A rate from a file. It keeps its first value before its rows, and its last after them."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    linear: bool
    #: Whether a value is dated by the end of the interval over which it holds, and not its start.
    periods: bool = False

    @functools.cached_property
    def _pieces(self) -> np.ndarray:
        """The start, the value and the slope of each, padded to a power of 2."""
        slopes = np.r_[0, np.diff(self.values) / np.diff(self.times) * self.linear, 0]
        pieces = np.column_stack(
            [[self.times[0], *self.times], [self.values[0], *self.values], slopes]
        )
        spare = (1 << len(self.times).bit_length()) - len(pieces)
        return np.vstack([pieces, np.tile([np.inf, 0, 0], (spare, 1))])

    def at(self, t: Array, numbers: Array) -> Array:
        xp = library(t)
        pieces, piece = xp.asarray(self._pieces), xp.zeros(t.shape, np.int32)
        # A binary search that the solver, which is given the rows as breaks, takes for no switch.
        for bit in reversed(range(len(self.times).bit_length())):
            further = piece + np.int32(1 << bit)
            piece = xp.where(
                xp.take(pieces[:, 0], further, mode="clip") < _stopped(t), further, piece
            )
        start, value, slope = (xp.take(column, piece, mode="clip") for column in pieces.T)
        return value + slope * (t - start) if self.linear else value


class EventPlan(NamedTuple):
    """Its times are among the right-hand side's `constants`, under these names."""

    #: The place of each state that changes, and its new value.
    changes: tuple[tuple[int, Expression], ...]
    at: tuple[str, ...] = ()
    every: str | None = None
    when: Expression | None = None
    direction: int = 0


class DelayPlan(NamedTuple):
    """A stream's signal as it is reported. The dwell time's numbers name `constants`."""

    key: str
    dwell: Dwell
    #: As in `StreamPlan`.
    source: Expression | int


@dataclass(frozen=True)
class RightHandSide:
    """The right-hand side of a region: the model, then the flows to be integrated.

    Its `args` is a vector that begins with the `constants`.
    """

    model: Model
    constants: tuple[str, ...]
    #: Each may use those before it.
    varying: tuple[tuple[str, Steps | LogSpline | LogWalk | Rows | Expression], ...]
    #: A flow's name, or an expression.
    integrands: tuple[str | Expression, ...]
    events: tuple[EventPlan, ...] = field(default=(), kw_only=True)
    #: These are the last of the solution's outflows.
    delayed: tuple[DelayPlan, ...] = field(default=(), kw_only=True)

    @property
    def breaks(self) -> tuple[float, ...]:
        """Those that are no numbers of the study: the model's own, and the rows of files."""
        rows = [rule.times for _, rule in self.varying if isinstance(rule, Rows)]
        return tuple(sorted({*self.model.breaks}.union(*rows)))

    @property
    def infected(self) -> np.ndarray:
        """Which of the states, and then of the integrals, carry infection."""
        infection = infection_of(self.model)
        found = np.isin(self.model.states, infection.states if infection else [])
        return np.pad(found, (0, len(self.integrands)))

    def parameters_at(self, t: Any, numbers: Array, dated: bool = False) -> dict[str, Any]:
        """The study's parameters at `t`, before any of the model's own changes.

        At a break they have the earlier values or, if `dated`, those that are dated on it.
        """
        t = library(t, numbers).asarray(t)
        values = {name: numbers[index] for index, name in enumerate(self.constants)}
        for name, rule in self.varying:
            if isinstance(rule, Expression):
                values[name] = rule(values | {"t": t})
            else:
                side = -1 if isinstance(rule, Rows) and rule.periods else 1
                values[name] = rule.at(beside(t, side) if dated else t, numbers)
        return values

    def model_args(self, t: Any, numbers: Any) -> dict[str, Any]:
        """The `args` of the model at `t`."""
        values = self.parameters_at(t, numbers)
        return {name: values[name] for name in self.model.parameters}

    def system(self, t: Any, states: Any, numbers: Any) -> tuple[Model, dict[str, Any]]:
        """The model whose flows move the states, and its `args` at `t`."""
        return self.model, self.model_args(t, numbers)

    def initial_state(self, given: Any, numbers: Any) -> Any:
        """The states from which a solve begins, given the study's."""
        return given

    def scope(self, t: Any, y: Any, numbers: Any, dated: bool = False) -> dict[str, Any]:
        """All that an observed expression can name, but for the flows."""
        values = self.parameters_at(t, numbers, dated) | {"t": t}
        args = {name: values[name] for name in self.model.parameters}
        values |= self.model.parameters_at(beside(t) if dated else t, args)
        return values | {state: y[..., index] for index, state in enumerate(self.model.states)}

    def totals(self, y: Any) -> dict[str, Any]:
        """The running total of each flow that is integrated, named as `infection.total`."""
        flows = enumerate(self.integrands, len(self.model.states))
        return {f"{flow}.total": y[..., at] for at, flow in flows if isinstance(flow, str)}

    def integrand_rates(
        self, t: Any, states: Any, numbers: Any, flows: dict[str, Any]
    ) -> list[Any]:
        scope = flows | self.scope(t, states, numbers)
        return [flows[rate] if isinstance(rate, str) else rate(scope) for rate in self.integrands]

    def signal(self, source: Expression | int, t: Any, y: Any, numbers: Any) -> Any:
        """What a stream observes: a level, or the running total of an integrand."""
        if isinstance(source, int):
            return y[..., len(self.model.states) + source]
        return source(self.scope(t, y, numbers) | self.totals(y))

    def __call__(self, t: Array, y: Array, numbers: Array, past: Array | None = None) -> Array:
        return self.movement(t, y, past, None, numbers).change

    def movement(self, t: Array, y: Array, past: Any, outflows: Any, numbers: Array) -> Movement:
        states = y[: len(self.model.states)]
        model, args = self.system(t, states, numbers)
        past = None if past is None else past[:, : len(states)]
        if (own := model.dwelling) is None:
            found = Movement(model(t, states, args, past), np.empty(0), np.empty(0))
        else:
            outflows = outflows[: len(own.sources)]
            found = own.movement(t, states, past, outflows, args)
        if self.integrands:
            flows = model.flow_rates(t, states, args, past, outflows=outflows)
            rates = jnp.stack(self.integrand_rates(t, states, numbers, flows))
            found = found._replace(change=jnp.concatenate([found.change, rates]))
        if self.delayed:
            signals = [self.signal(each.source, t, y, numbers) for each in self.delayed]
            found = found._replace(entering=jnp.append(found.entering, jnp.stack(signals)))
        return found

    def delay_numbers(self, delay: DelayPlan, numbers: Any) -> dict[str, Any]:
        return {k: self.named((str(name),), numbers) for k, name in delay.dwell.numbers.items()}

    @property
    def dwelling(self) -> Dwelling | None:
        """The model's dwell times, and then the streams' delays."""
        own = self.model.dwelling
        if own is None and not self.delayed:
            return None

        def distributions(numbers: Any) -> list[Any]:
            first = own.distributions(self.model_args(0.0, numbers)) if own else []
            return [*first, *(x.dwell.at(self.delay_numbers(x, numbers)) for x in self.delayed)]

        def shares(t: Any, numbers: Any) -> Any:
            first = own.shares(t, self.model_args(t, numbers)) if own else np.empty(0)
            return jnp.append(first, np.ones(len(self.delayed)))

        sources = (own.sources if own else ()) + (-1,) * len(self.delayed)
        contested = own.contested if own else ()
        return Dwelling(sources, contested, distributions, shares, self.movement, self.check)

    def check(self, t: Any, numbers: Any) -> None:
        """Raise a `StudyError` if a dwell time or a delay is out of range."""
        key, numbers = "flows", np.asarray(numbers)
        try:
            if (own := self.model.dwelling) is not None:
                own.check(t, self.model_args(t, numbers))
            for delay in self.delayed:
                key = delay.key
                delay.dwell.check(self.delay_numbers(delay, numbers))
        except ValueError as error:
            raise StudyError(f"{key}: {error}") from None

    def delays(self, numbers: Any) -> list[Any]:
        return self.model.delays(self.model_args(0.0, numbers))

    def named(self, names: tuple[str, ...], numbers: Any) -> Any:
        return numbers[np.array([self.constants.index(name) for name in names])]

    def condition(self, event: EventPlan, t: Any, y: Any, numbers: Any) -> Any:
        assert event.when is not None
        return event.when(self.scope(t, y, numbers))

    def changed(self, event: EventPlan, t: Any, y: Any, numbers: Any) -> Any:
        scope, xp, new = (
            self.scope(t, y, numbers, dated=True),
            library(y, numbers),
            dict(event.changes),
        )
        parts = [new[k](scope) if k in new else y[..., k] for k in range(y.shape[-1])]
        return xp.stack(xp.broadcast_arrays(*parts), axis=-1)

    def extras(self, adapted: Callable[[Callable], Callable] = lambda f: f) -> dict[str, Any]:
        """The events and the lags, as keywords of `solve`. Each function is `adapted` first."""

        def bound(method: Callable, argument: Any) -> Callable | None:
            return adapted(functools.partial(method, argument)) if argument else None

        events = [
            fracjax.Event(
                bound(self.named, event.at),
                bound(self.condition, event.when and event),
                bound(self.changed, event),
                event.direction,
                every=bound(self.named, event.every and (event.every,)),
                max_firings=_MOST_FIRINGS,
            )
            for event in self.events
        ]
        lags = {"delays": adapted(self.delays)} if self.model.lags else {}
        return ({"events": events} if events else {}) | lags


class RegionPlan(NamedTuple):
    rhs: RightHandSide
    numbers: tuple[Ref, ...]
    initial: tuple[Ref, ...]
    breaks: tuple[Ref, ...]
    #: The operator's arguments by name; `weight` holds the weight's inputs, sorted by name.
    operator: tuple[tuple[str, tuple[Ref, ...]], ...]
    #: For each integrand, the state whose operator it shares. With none, integrals are ordinary.
    kin: tuple[int, ...] = ()

    @property
    def operator_refs(self) -> list[Ref]:
        return [ref for _, refs in self.operator for ref in refs]

    @property
    def refs(self) -> list[Ref]:
        return [*self.numbers, *self.initial, *self.breaks, *self.operator_refs]


class Persistence(NamedTuple):
    """Of a stream's correlated errors."""

    likelihood: str
    correlation: Ref


class StreamPlan(NamedTuple):
    region: int
    #: A level, or the number of one of the region's integrands.
    source: Expression | int
    scale: Ref
    reporting: Ref
    delay: Ref | None
    weekday: tuple[Ref, ...]
    persistence: Persistence | None = None
    #: Its place among the region's `delayed` signals, if its delay has a distribution.
    delayed: int | None = None

    @property
    def noise_refs(self) -> list[Ref]:
        return [self.scale, *([self.persistence.correlation] if self.persistence else [])]

    @property
    def expectation_refs(self) -> list[Ref]:
        return [ref for ref in (self.reporting, self.delay, *self.weekday) if ref is not None]

    @property
    def refs(self) -> list[Ref]:
        return self.noise_refs + self.expectation_refs


class Plan(NamedTuple):
    formulas: tuple[Formula, ...]
    regions: tuple[RegionPlan, ...]
    streams: tuple[StreamPlan, ...]
    operator: str
    weight: Expression | None
    #: The start; or the earliest that it can be, if it is fitted.
    origin: float
    method: str | None
    method_options: tuple[tuple[str, Any], ...]
    rtol: float | None
    max_steps: int | None = None
    #: The place of a fitted start.
    start: Ref | None = None
    #: Whether the orders of a `multi_term` are sure to be at most 1, which spares it work.
    low_terms: bool = False
    #: Whether the operator is sure to stay the ordinary derivative, which compiles no memory.
    ordinary: bool = False

    def start_at(self, values: Any) -> Any:
        """When the initial state holds, at these values."""
        return self.origin if self.start is None else values[self.start]

    def sources(self, refs: Iterable[Ref]) -> set[int]:
        """The places among the values on which these references depend."""
        found, waiting = set(), list(refs)
        while waiting:
            if (ref := waiting.pop()) not in found:
                found.add(ref)
                waiting += [other for _, other in self.formulas[~ref].inputs] if ref < 0 else []
        return {ref for ref in found if ref >= 0}

    @property
    def of_noise(self) -> set[int]:
        """The places that shape the likelihood's noise, and nothing that is expected."""
        noise = [ref for stream in self.streams for ref in stream.noise_refs]
        others = [ref for region in self.regions for ref in region.refs]
        others += [ref for stream in self.streams for ref in stream.expectation_refs]
        return self.sources(noise) - self.sources(others)

    @property
    def times_move(self) -> bool:
        """Whether the values decide when a solve begins or is read, which a batch cannot vary."""
        return self.start is not None or any(stream.delay is not None for stream in self.streams)


def with_formulas(formulas: Sequence[Formula], values: Any) -> Any:
    """The vector of values, extended so that every `Ref` indexes it; or such columns."""
    computed: list[Any] = []
    for expression, inputs in formulas:
        scope = {name: values[ref] if ref >= 0 else computed[~ref] for name, ref in inputs}
        computed.append(expression(scope))
    xp = library(values)
    rows = [xp.broadcast_to(row, values.shape[1:]) for row in computed[::-1]]
    return xp.concatenate([values, xp.asarray(rows, dtype=float).reshape(-1, *values.shape[1:])])
