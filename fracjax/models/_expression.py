"""Arithmetic written as text."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from fracjax._numerics.arrays import as_real
from fracjax.models._parser import Call, ExpressionError, Instruction, Lagged, parse, tree_of

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Expression:
    """Arithmetic over the declared `names` and the time `t`. It cannot run code.

    It may hold numbers, `pi`, brackets, `+ - * /`, powers (`**` or `^`) and the functions `exp`,
    `log`, `sqrt`, `sin`, `cos`, `tanh`, `abs`, `sigmoid`, `step`, `min` and `max`. Further
    `functions` are given with the values, each under its name followed by `()`.

    Attributes:
        text: The expression as written.
        names: The set of names that it uses, with `t` if it uses the time.
    """

    text: str
    names: frozenset[str]
    _program: tuple[Instruction, ...] = dataclasses.field(compare=False)
    _functions: tuple[str, ...] = dataclasses.field(compare=False)

    def __init__(self, text: str, names: Iterable[str] = (), functions: Iterable[str] = ()):
        names, functions = [names] if isinstance(names, str) else names, tuple(functions)
        program, _ = parse(text, known := dict.fromkeys(names), functions)
        used = {step for step in program if isinstance(step, str)}
        vars(self).update(text=text, _program=program, _functions=functions)
        for lag, read in self.lags:
            used |= read | Expression(lag, known, functions).names
        vars(self).update(names=frozenset(used))

    @property
    def lags(self) -> list[tuple[str, frozenset[str]]]:
        """For each `lag(x, tau)` that it holds, the text of tau and the names in x."""
        return [
            (step.lag, frozenset(name for name in step.program if isinstance(name, str)))
            for step in self._program
            if isinstance(step, Lagged)
        ]

    @property
    def calls(self) -> list[tuple[str, list[str]]]:
        """Each function that it calls, with the texts of the arguments."""
        return [
            (term.name, [self.text[part.start : part.end].strip() for part in term.arguments])
            for term in tree_of(self.text).walk()
            if term.arguments
        ]

    def substituted(self, texts: Mapping[str, str]) -> str:
        """Its text with these in place of some names, in brackets where they need them."""
        plain = {k: x if x.isalnum() or x.isidentifier() else f"({x})" for k, x in texts.items()}
        return tree_of(self.text).rewritten(
            self.text, lambda term: None if term.arguments else plain.get(term.name)
        )

    @staticmethod
    def names_in(text: str) -> set[str]:
        """Those that any text uses, whether or not they are declared; none if it cannot be read."""
        return {term.name for term in tree_of(text).walk() if not term.arguments}

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value, given one for each name. Arrays broadcast; JAX is used if any is JAX's."""
        if missing := sorted(name for name in self.names if name not in values):
            raise ExpressionError(f"{self.text!r} needs a value for {', '.join(missing)}.")
        with np.errstate(all="ignore"):
            found = _run(self._program, values)
        return found if isinstance(found, jax.Array) else np.asarray(found)[()]

    def fold(self, leaf: Callable[[float | str], T], node: Callable[..., T]) -> T:
        """Build something else of the same shape, from `node(symbol, *operands)` and its leaves."""

        def folded(program: tuple[Instruction, ...]) -> T:
            stack: list[T] = []
            for step in program:
                if isinstance(step, float | str):
                    stack.append(leaf(step))
                elif isinstance(step, Lagged):
                    lag = Expression(step.lag, self.names).fold(leaf, node)
                    stack.append(node("lag", folded(step.program), lag))
                elif isinstance(step, Call):
                    stack.append(node(step.name, stack.pop()))
                else:
                    stack[-step.arity :] = [node(step.symbol, *stack[-step.arity :])]
            return stack[0]

        return folded(self._program)

    def __repr__(self) -> str:
        return f"Expression({self.text!r}, {sorted(self.names - {'t'})})"

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.names, self._functions)


def _run(program: tuple[Instruction, ...], values: Mapping[str, Any]) -> Any:
    names = sorted({step for step in program if isinstance(step, str)})
    known: dict[Any, Any] = {name: as_number(values[name], name) for name in names}
    for step in program:
        if isinstance(step, Lagged):
            known[step] = _run(step.program, values["lag()"](step.lag))
    xp = jnp if any(isinstance(value, jax.Array) for value in known.values()) else np
    stack: list[Any] = []
    for step in program:
        if isinstance(step, float):
            stack.append(step)
        elif isinstance(step, str | Lagged):
            stack.append(known[step])
        elif isinstance(step, Call):
            stack.append(values[f"{step.name}()"](stack.pop()))
        else:
            stack[-step.arity :] = [step.apply(xp, *stack[-step.arity :])]
    return stack[0]


def as_number(value: Any, name: str) -> Any:
    """A float or an array of them. Python's floats stay so, and take the precision they meet."""
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    array = as_real(value, name)
    return float(array) if array.ndim == 0 else array
