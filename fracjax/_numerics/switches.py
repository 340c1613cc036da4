"""The switches of a right-hand side: the operations at which it jumps or has a corner.

A comparison, `min`, `max`, `abs`, `sign` or a rounding of something that depends on t or y is a
switch, one for each entry. Held on one *side*, it is smooth, and has a *margin* that is positive
while that side is the right one. So a solver can step a smooth function and watch the margins.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.jaxprs import Operation, Traced, inline, interpret, operations

_ABOVE = ("gt", "ge")
_BELOW = ("lt", "le", "lt_to", "le_to")
_JUMPS = {*_ABOVE, *_BELOW, "sign", "floor", "ceil", "round", "rem"}
_CORNERS = {"max", "min", "abs", "clamp"}
#: They jump too, but have no margin.
_SEARCHES = {"argmax", "argmin", "sort", "top_k", "SearchSorted"}
#: They can be NaN on the far side of the switch that guards them.
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh", "cholesky"}


class Source(enum.Flag):
    """What a value changes with, while every switch is held."""

    NOTHING = 0
    TIME = enum.auto()
    STATE = enum.auto()


def _is_real(dtype: Any) -> bool:
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating)


def _jumps(operation: Operation) -> bool:
    if operation.name == "convert_element_type":
        rounds = jnp.issubdtype(operation.params["new_dtype"], jnp.integer)
    else:
        rounds = operation.name in _JUMPS or operation.name in _SEARCHES
    return rounds and _is_real(operation.operand_dtype)


def _switches(operation: Operation) -> bool:
    return _jumps(operation) or (operation.name in _CORNERS and _is_real(operation.operand_dtype))


class _Value(NamedTuple):
    array: Any
    source: Source = Source.NOTHING
    #: The turning points of the functions of time that it was computed from.
    turns: frozenset[int] = frozenset()


class _Reader:
    """Runs a jaxpr with its switches on given sides, and notes their margins."""

    def __init__(self, dtype: Any, *choices: Array):
        """`choices` are the sides held, the switches that are free, and any that must change."""
        self._dtype, self._choices = dtype, choices
        self.sides: list[Array] = []
        self.margins: list[Array] = []
        self.timed: list[bool] = []
        self.corners: list[bool] = []
        self.hides_jumps = False
        self._turns: list[Callable[[], Any] | None] = []

    def _side(self, live: Array, next_side: Callable[[Array], Array]) -> Array:
        side = jnp.nan_to_num(lax.stop_gradient(live).astype(self._dtype))
        if self._choices:
            part = slice(len(self.timed), len(self.timed) + live.size)
            held, free, *crossed = (x[part].reshape(live.shape) for x in self._choices)
            if crossed:
                # Rounding can tie a comparison whose margin is already negative.
                side = jnp.where(crossed[0] & (side == held), next_side(held), side)
            side = jnp.where(free, side, held)
        self.sides.append(side.ravel())
        return side

    def _note(self, margin: Array, source: Source, corner: bool) -> None:
        self.margins.append(margin.astype(self._dtype).ravel())
        self.timed += [source == Source.TIME] * margin.size
        self.corners += [corner] * margin.size

    def _holds(self, live: Array, gap: Array, source: Source, corner: bool = False) -> Array:
        """A condition that is true where `gap` is positive."""
        holds = self._side(live, lambda held: 1 - held) > 0
        self._note(jnp.where(holds, gap, -gap), source, corner)
        return holds

    def _stair(self, kind: str, x: Array, live: Array, source: Source) -> Array:
        """The whole number to which x rounds."""

        def ends(k: Array) -> tuple[Array, Array]:
            reaches: dict[str, tuple] = {
                "ceil": (1, 0),
                "round": (0.5, 0.5),
                "trunc": (k <= 0, k >= 0),
            }
            below, above = reaches.get(kind, (0, 1))
            return k - below, k + above

        k = self._side(live, lambda held: held + jnp.where(2 * x > sum(ends(held)), 1, -1)).astype(
            x.dtype
        )
        low, high = ends(k)
        self._note((x - low) * (high - x), source, kind == "turn")
        return k

    def _larger(self, a: Array, b: Array, source: Source) -> Array:
        return self._holds(a > b, a - b, source, corner=True)

    def _switched(self, operation: Operation, source: Source, *x: Any) -> Array:
        name, x = operation.name, tuple(map(jnp.asarray, x))
        if name in _ABOVE or name in _BELOW:
            gap = x[0] - x[1] if name in _ABOVE else x[1] - x[0]
            return self._holds(operation(*x)[0], gap, source)
        if name in ("max", "min"):
            first = self._larger(x[name == "min"], x[name == "max"], source)
            # A NaN that the side passes over must still show.
            return jnp.where(first | jnp.isnan(x[0]), x[0], x[1])
        if name == "clamp":
            raised = jnp.where(self._larger(x[0], x[1], source), x[0], x[1])
            return jnp.where(self._larger(raised, x[2], source), x[2], raised)
        if name == "abs":
            return jnp.where(self._holds(x[0] >= 0, x[0], source, corner=True), x[0], -x[0])
        if name == "sign":
            signs = self._holds(x[0] > 0, x[0], source), self._holds(x[0] < 0, -x[0], source)
            return jnp.where(jnp.isnan(x[0]), jnp.nan, jnp.subtract(*jnp.array(signs, x[0].dtype)))
        if name == "rem":
            return x[0] - x[1] * self._stair("trunc", x[0] / x[1], jnp.trunc(x[0] / x[1]), source)
        if name == "convert_element_type":
            return operation(self._stair("trunc", x[0], jnp.trunc(x[0]), source))[0]
        return self._stair(name, x[0], operation(*x)[0], source)

    def _turning_point(self, operation: Operation, x: Sequence[Any]) -> frozenset[int]:
        """A margin that is monotone between switches cannot hide a pulse, so turns switch too."""
        name = operation.name
        even = name == "integer_pow" and operation.params["y"] % 2 == 0
        if name in ("sin", "cos"):

            def add() -> Array:
                phase = x[0] / np.pi + 0.5 * (name == "sin")
                return self._stair("turn", phase, jnp.floor(phase), Source.TIME)

        elif even or name in ("square", "cosh", "pow") or (name == "mul" and x[0] is x[1]):

            def add() -> Array:
                return self._holds(x[0] >= 0, jnp.asarray(x[0]), Source.TIME, corner=True)

        else:
            return frozenset()
        self._turns.append(add)
        return frozenset([len(self._turns) - 1])

    def __call__(self, operation: Operation, *operands: _Value) -> list[_Value]:
        x = [operand.array for operand in operands]
        source, turns = Source.NOTHING, frozenset[int]()
        if operation.name != "stop_gradient":
            for operand in operands:
                source, turns = source | operand.source, turns | operand.turns
        if not source:
            return list(map(_Value, operation(*x)))
        if not _switches(operation) or operation.name in _SEARCHES:
            self.hides_jumps |= any(map(_jumps, [operation, *operation.inner()]))
            if source == Source.TIME and _is_real(operation.operand_dtype):
                turns |= self._turning_point(operation, x)
            return [_Value(result, source, turns) for result in operation(*x)]
        for index in sorted(turns):
            if add := self._turns[index]:
                add()
                self._turns[index] = None
        continuous = operation.name in _CORNERS or operation.name == "rem"
        result = self._switched(operation, source, *x)
        return [_Value(result, source if continuous else Source.NOTHING)]


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """The functions take (inputs, t, y, held, free): a free switch takes the side that it is on."""

    rates: Traced
    margins: Traced
    #: It also takes those among the free that must leave the side held.
    sides: Traced
    #: For each switch, whether its place follows from t and the parameters alone.
    timed: np.ndarray
    #: For each switch, whether f is known to be continuous across it.
    corners: np.ndarray
    #: Whether f may be NaN where a switch is held on the wrong side.
    partial: bool
    #: The last switches are events' conditions. For each: 1 if it fires as it rises, −1, or 0.
    directions: tuple[int, ...] = ()

    def with_events(self, directions: tuple[int, ...]) -> "Switches":
        # A timed switch always counts, but a condition must first leave 0 behind.
        timed = self.timed & (np.arange(self.timed.size) < self.timed.size - len(directions))
        return dataclasses.replace(self, timed=timed, directions=directions)

    @property
    def conditions(self) -> np.ndarray:
        """For each switch, whether it is an event's condition."""
        return np.arange(self.timed.size) >= self.timed.size - len(self.directions)

    def firing(self, before: Array, after: Array) -> Array:
        """For each switch, whether this change of sides fires an event."""
        directions = np.zeros(self.timed.size, before.dtype)
        directions[self.conditions] = self.directions
        return self.conditions & (after != before) & (directions * (after - before) >= 0)


def find_switches(jaxpr: Any, inputs: list[Array], y: Array) -> tuple[Switches | None, bool]:
    """The switches of f(t, y), and whether it holds jumps that have no margin to watch."""
    if not any(map(_switches, operations(jaxpr))):
        return None, False
    t = jax.ShapeDtypeStruct((), y.dtype)
    flat = Traced(lambda inputs, t, y: inline(jaxpr, [*inputs, t, y], _switches), inputs, t, y)
    readers: list[_Reader] = []

    def read(inputs: list, t: Array, y: Array, *choices: Array) -> list[Array]:
        readers.append(reader := _Reader(y.dtype, *choices))
        fixed = map(_Value, [*flat.constants, *inputs])
        moving = _Value(t, Source.TIME), _Value(y, Source.STATE)
        (rates,) = interpret(flat.jaxpr, [*fixed, *moving], reader, _Value)
        noted = (jnp.concatenate([y[:0], *parts]) for parts in (reader.margins, reader.sides))
        return [jnp.asarray(rates.array, y.dtype), *noted]

    _, _, held = jax.eval_shape(read, inputs, t, y)
    first = readers[0]
    if not held.size:
        return None, first.hides_jumps
    arguments = inputs, t, y, held, jax.ShapeDtypeStruct(held.shape, bool)
    whole = Traced(read, *arguments)
    rates, margins = (Traced(lambda *a, k=k: whole(*a)[k], *arguments) for k in range(2))
    sides = Traced(lambda *a: read(*a)[2], *arguments, arguments[-1])
    partial = any(operation.name in _PARTIAL for operation in operations(jaxpr))
    flags = np.array(first.timed), np.array(first.corners)
    return Switches(rates, margins, sides, *flags, partial), first.hides_jumps
