"""A call to `solve`, checked and put in the form that compiled code takes.

This runs on every call, so it keeps to NumPy and to as few arrays as it can.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fracjax._numerics.arrays import as_real, is_traced
from fracjax._operators.symbols import Operator, check_classical
from fracjax._solver.alignment import align_operator
from fracjax._solver.delays import checked_delays
from fracjax._solver.dwelling import dwelling_of, operator_for, stays_of
from fracjax._solver.events import checked_events
from fracjax._solver.inputs import Extras, Inputs
from fracjax._solver.options import check_method, is_default, make_settings
from fracjax._solver.snapshot import Snapshot
from fracjax._solver.state import StateLayout
from fracjax.methods._base import Method, Settings
from fracjax.methods._radau import Radau


class Structure(NamedTuple):
    """All that decides what is compiled."""

    f: Snapshot
    layout: StateLayout
    settings: Settings
    #: The structure of (f's own arrays, args, operator, method), and how each leaf is passed.
    treedef: Any
    slots: tuple[Any, ...]
    #: The shapes of the arrays that are packed into one.
    shapes: tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A leaf that is not a number, such as a string or a function."""

    value: Any


_PACKED, _LOOSE = "packed", "loose"


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["packed", "loose"], meta_fields=["structure"]
)
@dataclasses.dataclass(frozen=True)
class Request:
    structure: Structure
    #: Every real number known on the host, since each argument of a compiled call costs time.
    packed: Any
    loose: list[Any]

    @classmethod
    def pack(cls, call: "Call") -> "Request":
        leaves, treedef = jax.tree.flatten(call.inputs)
        numbers: list[Any] = []
        slots: list[Any] = []
        shapes: list[tuple[int, ...]] = []
        loose = []
        for leaf in leaves:
            kind = type(leaf)
            if kind is float or kind is int:
                numbers.append(leaf)
                shapes.append(())
                slots.append(_PACKED)
            elif (
                isinstance(leaf, np.ndarray | np.generic)
                and leaf.dtype.kind == "f"
                and leaf.size <= 256
            ):
                numbers += leaf.ravel().tolist()
                shapes.append(leaf.shape)
                slots.append(_PACKED)
            elif eqx.is_array(leaf) or kind is complex:
                loose.append(leaf)
                slots.append(_LOOSE)
            else:
                slots.append(leaf if kind is _Fixed else _Fixed(leaf))
        structure = Structure(
            call.f, call.layout, call.settings, treedef, tuple(slots), tuple(shapes)
        )
        return cls(structure, np.array(numbers, float), loose)

    def unpack(self, on_host: bool = False) -> Any:
        as_array: Callable = (lambda leaf: leaf) if on_host else jnp.asarray
        ends = np.cumsum([math.prod(shape) for shape in self.structure.shapes]).tolist()
        packed = (
            self.packed[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.structure.shapes, strict=True)
        )
        sources = {_PACKED: packed, _LOOSE: iter(self.loose)}
        return self.structure.treedef.unflatten(
            slot.value if isinstance(slot, _Fixed) else as_array(next(sources[slot]))
            for slot in self.structure.slots
        )


class Call(NamedTuple):
    """The arguments of `solve`, checked."""

    f: Snapshot
    layout: StateLayout
    settings: Settings
    inputs: Inputs

    def with_whole_numbers_fixed(self) -> "Call":
        args = jax.tree.map(lambda x: _Fixed(x) if type(x) is int else x, self.inputs.args)
        return self._replace(inputs=self.inputs._replace(args=args))


def _check_finite(values: Any, name: str) -> None:
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0]
        bad = np.atleast_1d(values)[tuple(place)]
        raise ValueError(f"`{name}` must be finite, but entry {place[-1]} is {bad}.")


def checked_times(values: Any, name: str) -> Any:
    """A number or a list of times, as an array of the same shape."""
    times = as_real(values, name)
    if times.ndim > 1:
        raise ValueError(f"`{name}` must be a list of times, got shape {times.shape}.")
    _check_finite(times, name)
    return times


def _no_function() -> None:
    """Stands in for an `f` that is passed as a pytree."""


def check_call(
    f: Callable,
    y0: Any,
    ts: Any,
    operator: Operator,
    args: Any,
    *,
    t0: Any,
    method: Method | None,
    rtol: float | None,
    atol: Any,
    breaks: Any,
    dy0: Any,
    max_steps: int,
    over: tuple[str, ...] = (),
    **extras: Any,
) -> Call:
    """Check every argument whose value is known. `over` names those with a batch axis."""
    if not callable(f):
        raise TypeError(f"`f` must be a function f(t, y, args), got {f!r}.")
    layout, flat_y0 = StateLayout.of(y0, "y0" in over)
    if "y0" not in over:
        _check_finite(flat_y0, "y0")
    if dy0 is not None:
        dy0 = layout.flatten(dy0, "dy0", broadcast=True)
        _check_finite(dy0, "dy0")
    t0, ts = checked_times(t0, "t0"), checked_times(ts, "ts").reshape(-1)
    if t0.ndim:
        raise ValueError(f"`t0` must be a single time, got shape {t0.shape}.")
    if not is_traced((ts, t0)) and ts.size and ts.min() < t0:
        raise ValueError(f"`ts` must not come before `t0` = {t0}, but holds {ts.min()}.")
    breaks = np.empty(0) if breaks is None else as_real(breaks, "breaks")
    breaks = breaks.reshape(*breaks.shape[: "breaks" in over], -1 if breaks.size else 0)
    if not is_traced(breaks) and np.isnan(breaks).any():
        raise ValueError("`breaks` must be times, but holds NaN.")
    check_method(method)
    operator = align_operator(operator, layout, y0, "operator" in over)
    further = _checked_extras(layout, **extras)
    if (dwelling := dwelling_of(f)) is not None:
        if not is_default(method) or getattr(method, "bandwidth", None) is not None:
            raise ValueError("Dwell times need the default method, with no `bandwidth`.")
        stays = stays_of(dwelling, layout.size, bool(further and further.events))
        layout = dataclasses.replace(layout, stays=stays)
        operator = operator_for(dwelling, operator)
    settings = make_settings(method, layout, rtol, atol, max_steps, t0, ts, breaks.ravel())
    f_is_tree = not jax.tree_util.all_leaves([f])
    if method is not None and not isinstance(method, Radau):
        _refuse_extras(type(method).__name__, operator, further)
    further, companions = further.without_functions() if further else (None, ())
    inputs = Inputs(
        f if f_is_tree else None, flat_y0, dy0, t0, ts, breaks, operator, args, method, further
    )
    # Numbers are passed to the program. Any other leaf is compiled in, with all that it reads.
    others = [leaf for leaf in jax.tree.leaves(args) if not _is_number(leaf)]
    if f_is_tree:
        others.append(jax.tree.map(lambda leaf: None if _is_number(leaf) else leaf, f))
    if not type(operator).__module__.startswith("fracjax."):
        others += [type(operator), type(operator).symbol]
    snapshot = Snapshot(_no_function if f_is_tree else f, companions, tuple(others))
    return Call(snapshot, layout, settings, inputs)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float | int | complex) or hasattr(leaf, "__array__")


def _checked_extras(
    layout: StateLayout, events: Any, delays: Any, history: Any, d2y0: Any, d3y0: Any
) -> Extras | None:
    events, (delays, history) = checked_events(events), checked_delays(delays, history, layout)
    higher = None
    if d2y0 is not None or d3y0 is not None:
        given = {"d2y0": d2y0, "d3y0": d3y0}.items()
        rows = [layout.flatten(0.0 if x is None else x, name, True) for name, x in given]
        for (name, _), row in zip(given, rows, strict=True):
            _check_finite(row, name)
        higher = (jnp if is_traced(rows) else np).stack(rows)
    plain = not events and delays is None and higher is None
    return None if plain else Extras(events, delays, history, higher)


def _refuse_extras(method: str, operator: Operator, extras: Extras | None) -> None:
    check_classical(operator, method)
    if extras is not None:
        what = (
            "`events`"
            if extras.events
            else "`delays`"
            if extras.higher is None
            else "`d2y0` or `d3y0`"
        )
        raise ValueError(f"{method} cannot take {what}. Leave out `method`: the default one can.")
