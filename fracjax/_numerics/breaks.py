"""The breaks of a right-hand side: its comparisons of t with something constant.

Their times follow from the inputs, so a solver need not look for them. Between two of them, on one
*piece*, whatever f computes from such comparisons and constants is constant too. That is worked out
once for each piece, before the solve, and f is left to read it from a table.
"""

import enum
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.jaxprs import Operation, Traced, inline, interpret, operations

_COMPARISONS = {"gt", "ge", "lt", "le", "max", "min", "abs", "sign"}
_LINEAR = {
    *("add", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate"),
    *("stack", "unstack", "transpose", "copy"),
}
# The tables' work grows with the square of the count, so any further ones are left as switches.
_MOST_BREAKS = 1024


class Pieces(NamedTuple):
    #: The breaks in order. Piece k lies between break k − 1 and break k.
    times: Array
    #: With a row for each piece.
    tables: list[Array]

    def rows(self, piece: Array) -> list[Array]:
        return [lax.dynamic_index_in_dim(table, piece, keepdims=False) for table in self.tables]

    def rows_at(self, t: Array) -> list[Array]:
        # As sums, since under `vmap` an index would make the derivative scatter.
        here = np.arange(self.times.size + 1)[:, None] == jnp.sum(t > self.times)
        return [jnp.sum(table, axis=0, where=here).astype(table.dtype) for table in self.tables]


class _Kind(enum.IntEnum):
    CONSTANT = enum.auto()
    #: a + b t, for constants a and b.
    AFFINE = enum.auto()
    #: Constant on each piece.
    PIECEWISE = enum.auto()
    OTHER = enum.auto()


class _Value(NamedTuple):
    array: Any
    kind: _Kind
    #: The same for values that are computed in the same way, as a date that is written twice is.
    number: int
    #: The inputs in which it has a derivative.
    reads: frozenset[int] = frozenset()


def _compares(operation: Operation) -> bool:
    is_real = jnp.issubdtype(operation.operand_dtype or bool, jnp.floating)
    return operation.is_search or (is_real and operation.name in _COMPARISONS)


def _is_affine(operation: Operation, kinds: list[_Kind]) -> bool:
    """Given that its operands are affine or constant."""
    if operation.name == "convert_element_type":
        return operation.params["new_dtype"] == operation.operand_dtype
    scales = operation.name == "mul" and _Kind.CONSTANT in kinds
    divides = operation.name == "div" and kinds[1] == _Kind.CONSTANT
    return scales or divides or operation.name in _LINEAR


class _Reader:
    """Runs a jaxpr with the outcomes of its comparisons given, and perhaps the tables' rows."""

    def __init__(self, signs: Array | None, rows: list[Array] | None):
        self._signs, self._rows = signs, rows
        self._numbers: dict[Hashable, int] = {}
        self._places: dict[tuple[int, int], int] = {}
        self._tabled: dict[int, Array] = {}
        self._compared_last: dict[int, Array] = {}
        #: For each comparison, its left side less its right.
        self.gaps: list[Array] = []
        #: What each table holds. Values with other derivatives stay apart, since 0 · ∞ is NaN.
        self.columns: dict[Hashable, list[Array]] = {}

    def value(self, array: Any, kind: _Kind, key: Hashable = None, reads: Any = ()) -> _Value:
        number = self._numbers.setdefault(key or object(), len(self._numbers))
        return _Value(array, kind, number, frozenset(reads))

    def literal(self, array: Any) -> _Value:
        known = np.asarray(array)
        return self.value(array, _Kind.CONSTANT, (known.dtype, known.tobytes()))

    def read(self, value: _Value) -> Any:
        """Its array, as the part of f that is left to the solver gets it."""
        if value.kind != _Kind.PIECEWISE:
            return value.array
        if value.number not in self._tabled:
            found = jnp.asarray(value.array)
            columns = self.columns.setdefault(key := (found.dtype, value.reads), [])
            first = sum(column.size for column in columns)
            columns.append(found.ravel())
            if self._rows is not None:
                row = self._rows[list(self.columns).index(key)]
                found = row[first : first + found.size].reshape(found.shape)
            self._tabled[value.number] = found
        return self._tabled[value.number]

    def _sign(self, left: _Value, right: _Value) -> Array:
        """A number with the sign of left − right."""
        if (right.number, left.number) in self._places:
            return -self._sign(right, left)
        gap = jnp.subtract(left.array, right.array)
        if (pair := (left.number, right.number)) not in self._places:
            self._places[pair] = sum(known.size for known in self.gaps)
            self.gaps.append(gap.ravel())
        if self._signs is None:
            return gap
        return self._signs[self._places[pair] :][: gap.size].reshape(gap.shape)

    def _compared(self, operation: Operation, *operands: _Value) -> _Value:
        name, (left, right, *_) = operation.name, (*operands, self.literal(0.0))
        if operation.is_search:
            column = self.value(jnp.expand_dims(right.array, -1), right.kind, ("of", right.number))
            count = jnp.sum(self._sign(column, left) > 0, axis=-1, dtype=operation.result_dtype)
            return self.value(count, _Kind.PIECEWISE)
        sign = self._sign(left, right)
        self._compared_last = {} if right.reads or jnp.ndim(right.array) else {left.number: sign}
        if name == "sign":
            return self.value(jnp.sign(sign), _Kind.PIECEWISE)
        if name not in ("max", "min", "abs"):
            return self.value(operation(sign, jnp.zeros_like(sign))[0], _Kind.PIECEWISE)
        first = self.read(self.value(sign < 0 if name == "min" else sign > 0, _Kind.PIECEWISE))
        other = -left.array if name == "abs" else right.array
        # A NaN that the side passes over must still show.
        return self.value(jnp.where(first | jnp.isnan(left.array), left.array, other), _Kind.OTHER)

    def _is_break(self, operation: Operation, operands: tuple[_Value, ...]) -> bool:
        shapes = [jnp.shape(operand.array) for operand in operands]
        if operation.is_search and (operands[0].kind != _Kind.CONSTANT or len(shapes[0]) != 1):
            return False
        count = math.prod(map(math.prod, shapes)) if operation.is_search else None
        count = count or math.prod(np.broadcast_shapes(*shapes))
        return _compares(operation) and count + sum(gap.size for gap in self.gaps) <= _MOST_BREAKS

    def __call__(self, operation: Operation, *operands: _Value) -> list[_Value]:
        kinds, name = [operand.kind for operand in operands], operation.name
        kind, numbers = max(kinds, default=_Kind.CONSTANT), [x.number for x in operands]
        if kind == _Kind.AFFINE and _compares(operation) and self._is_break(operation, operands):
            return [self._compared(operation, *operands)]
        if name == "ne" and numbers[0] == numbers[1] and numbers[0] in self._compared_last:
            # `heaviside` looks for NaN in what it has just compared.
            return [self.value(jnp.isnan(self._compared_last[numbers[0]]), _Kind.PIECEWISE)]
        if _Kind.AFFINE in kinds and not (kind == _Kind.AFFINE and _is_affine(operation, kinds)):
            kind = _Kind.OTHER
        if kind == _Kind.OTHER:
            return [self.value(result, kind) for result in operation(*map(self.read, operands))]
        key = operation.identity, *(sorted(numbers) if name in ("add", "mul") else numbers)
        reads = () if name == "stop_gradient" else frozenset().union(*(x.reads for x in operands))
        results = enumerate(operation(*(operand.array for operand in operands)))
        return [self.value(result, kind, (key, index), reads) for index, result in results]


class Breaks(NamedTuple):
    """A right-hand side, taken apart at its breaks."""

    #: In the order in which f makes its comparisons. They have derivatives.
    times: Array
    pieces: Pieces
    #: f, whose inputs are `constants`, a row of each table, t and y.
    jaxpr: Any
    constants: list[Array]


def find_breaks(jaxpr: Any, inputs: list[Array], y: Array, t0: Array, end: Array) -> Breaks | None:
    """None if f(t, y) compares t with nothing constant. Only pieces from t0 to `end` are tabled."""
    if jaxpr.effects or not any(map(_compares, operations(jaxpr))):
        return None
    t = jnp.zeros((), y.dtype)

    def opened(inputs: list, t: Array, y: Array) -> list:
        return inline(jaxpr, [*inputs, t, y], _compares, searches=False)

    flat = Traced(opened, inputs, t, y)
    inputs = [*map(jnp.asarray, flat.constants), *inputs]

    def read(inputs: list, rows: Any, t: Array, y: Array, signs: Any) -> tuple:
        reader = _Reader(signs, rows)
        given = [reader.value(x, _Kind.CONSTANT, reads=[k]) for k, x in enumerate(inputs)]
        given += [reader.value(t, _Kind.AFFINE), reader.value(y, _Kind.OTHER)]
        rates = reader.read(*interpret(flat.jaxpr, given, reader, reader.literal))
        gaps = jnp.concatenate([y[:0], *(gap.astype(y.dtype) for gap in reader.gaps)])
        return rates, gaps, list(map(jnp.concatenate, reader.columns.values()))

    gaps = Traced(lambda inputs, t, y: read(inputs, None, t, y, None)[1], inputs, t, y)
    at_zero, slopes = jax.jvp(lambda t: gaps(inputs, t, y), (t,), (t + 1,))
    if not at_zero.size:
        return None
    times, signs, order = _times_and_signs(at_zero, slopes, t0, end)
    row = Traced(lambda inputs, signs: read(inputs, None, t, y, signs)[2], inputs, at_zero)
    tables = jax.vmap(lambda signs: row(inputs, signs))(signs)

    def rates(inputs: list, rows: list, t: Array, y: Array) -> Array:
        return read(inputs, rows, t, y, np.zeros(times.shape, y.dtype))[0]

    rest = Traced(rates, inputs, [table[0] for table in tables], t, y)
    pieces = Pieces(lax.stop_gradient(times)[order], tables)
    return Breaks(times, pieces, rest.jaxpr, [*map(jnp.asarray, rest.constants), *inputs])


def _times_and_signs(at_zero: Array, slopes: Array, t0: Array, end: Array) -> tuple[Array, ...]:
    """Where each gap is 0, its sign on each piece (rows), and the order of those times."""
    fixed_gaps, fixed_slopes = lax.stop_gradient((at_zero, slopes))
    crosses = jnp.isfinite(fixed_gaps / fixed_slopes)
    times = jnp.where(
        crosses, -jnp.where(crosses, at_zero, 0) / jnp.where(crosses, slopes, 1), jnp.inf
    )
    order = jnp.argsort(lax.stop_gradient(times))
    # Outside the span f need not exist, and a NaN there would reach the gradient.
    pieces = jnp.clip(np.arange(times.size + 1), jnp.sum(times < t0), jnp.sum(times <= end))
    passed = jnp.argsort(order) < pieces[:, None]
    signs = jnp.where(passed, 1, -1) * jnp.sign(fixed_slopes)
    return times, jnp.where(crosses, signs, fixed_gaps), order
