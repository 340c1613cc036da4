"""The arguments of `solve` that may hold arrays, and the flat problem that they make."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fracjax._jax.compatibility import check_manual_axes
from fracjax._numerics.rates import with_breaks, with_switches
from fracjax._operators.composite import Blockwise
from fracjax._operators.symbols import Operator, Outflow
from fracjax._solver.alignment import for_complex_state
from fracjax._solver.delays import checked_lags, with_history
from fracjax._solver.dwelling import Extension, dwelling_of
from fracjax._solver.events import Event, trace_events, with_conditions
from fracjax._solver.options import is_default
from fracjax._solver.rates import check_signature, traced
from fracjax._solver.snapshot import Snapshot
from fracjax._solver.state import StateLayout
from fracjax.methods._base import Dwells, Method, Problem


@dataclasses.dataclass(frozen=True)
class _Companion:
    """Stands for one of `Snapshot.companions`."""

    index: int


class Extras(NamedTuple):
    """What only the default method takes."""

    events: Sequence[Event] = ()
    delays: Any = None
    history: Any = None
    #: The second and third derivatives at t0, as rows.
    higher: Array | None = None

    def without_functions(self) -> tuple["Extras", tuple[Callable, ...]]:
        """Its functions are taken out, so that they can be told apart by what they read."""
        functions: list[Callable] = []

        def stand_in(leaf: Any) -> Any:
            if not callable(leaf):
                return leaf
            functions.append(leaf)
            return _Companion(len(functions) - 1)

        return jax.tree.map(stand_in, self), tuple(functions)

    def with_functions(self, functions: Sequence[Callable]) -> "Extras":
        return jax.tree.map(lambda x: functions[x.index] if isinstance(x, _Companion) else x, self)


def _padded(rows: Array, width: int) -> Array:
    return jnp.pad(rows, [*[(0, 0)] * (rows.ndim - 1), (0, width - rows.shape[-1])])


class Inputs(NamedTuple):
    """With the state flat."""

    #: f itself if it is a pytree, such as a neural network.
    f: Any
    y0: Array
    dy0: Array | None
    t0: Array
    ts: Array
    breaks: Array
    operator: Operator
    args: Any
    method: Method | None
    extras: Extras | None

    def problem(self, functions: Snapshot, layout: StateLayout) -> Problem:
        dtype, args = jnp.result_type(float), self.args
        y0, t0, ts, breaks = (
            jnp.asarray(x, dtype) for x in (self.y0, self.t0, self.ts, self.breaks)
        )
        operator = jax.tree.map(lambda x: jnp.asarray(x, dtype), self.operator)
        if layout.is_complex:
            operator = for_complex_state(operator, layout.size)
        events, delays, history, higher = (self.extras or Extras()).with_functions(
            functions.companions
        )
        dy0 = jnp.zeros_like(y0)
        if self.dy0 is not None:
            dy0 = jnp.where(operator.takes_slope(), jnp.asarray(self.dy0, dtype), dy0)
        if higher is not None:
            rows = enumerate(jnp.asarray(higher, dtype), 2)
            higher = jnp.stack([jnp.where(operator.takes_derivative(k), row, 0) for k, row in rows])
        derivatives = None
        if self.dy0 is not None or higher is not None:
            derivatives = dy0[None] if higher is None else jnp.vstack([dy0, higher])
        lags, history = None, y0 if history is None else history
        if delays is not None:
            lags = jnp.asarray(checked_lags(delays(args) if callable(delays) else delays), dtype)
        f = functions.function if self.f is None else self.f
        check_signature(f, "f", "t, y, args" + ", past" * (lags is not None))
        extension = dwells = None
        if (stays := layout.stays) is not None and (dwelling := dwelling_of(f)) is not None:
            extension = Extension(dwelling, stays, args)
            y0 = extension.initial(t0, y0, None if lags is None else jnp.tile(y0, (lags.size, 1)))
            dy0, higher = (
                _padded(dy0, y0.size),
                None if higher is None else _padded(higher, y0.size),
            )
            operator = Blockwise([operator, Outflow()], [stays.outflows.start, len(stays.sources)])
            found = jax.tree.map(lambda x: jnp.asarray(x, dtype), dwelling.distributions(args))
            dwells = Dwells(tuple(found), stays)
        seen = y0 if lags is None else jnp.concatenate([jnp.tile(y0, 1 + lags.size), lags])

        def flat(t: Array, y: Array) -> Array:
            past: list[Any] = []
            if lags is not None:
                y, *past = with_history(t, y, lags, history, t0, args, layout)
            state = layout.unflatten(y)
            if extension is not None:
                rates = extension.rates(t, y, past[0] if past else None, y0)
                return with_conditions(rates, events, t, state, args)
            rates = jnp.asarray(layout.flatten(f(t, state, args, *past), "f(t, y, args)"), dtype)
            if derivatives is not None:
                terms = operator.initial_terms(t - t0 + jnp.finfo(dtype).tiny, derivatives)
                rates = rates if terms is None else rates - terms
            return with_conditions(rates, events, t, state, args)

        rates = traced(flat, seen, "f")
        if is_default(self.method):
            rates, found = with_breaks(rates, seen, t0, jnp.max(jnp.append(ts, t0)))
            breaks = jnp.append(breaks, found) if found.size else breaks
        rates = with_switches(rates, seen)
        if directions := tuple(event.direction for event in events if event.when is not None):
            assert rates.switches is not None
            rates = dataclasses.replace(rates, switches=rates.switches.with_events(directions))
        flat_events = trace_events(events, args, layout, y0, extension) if events else None
        problem = Problem(
            rates, y0, dy0, t0, ts, breaks, operator, higher, flat_events, lags, dwells
        )
        check_manual_axes(problem)
        return problem
