"""Arithmetic written as text."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax._numerics.arrays import as_real
from fracjax.models._parser import ExpressionError, Instruction, parse


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Expression:
    """Arithmetic over the declared `names` and the time `t`. It cannot run code.

    It may hold numbers, `pi`, brackets, `+ - * /`, powers (`**` or `^`) and the functions `exp`,
    `log`, `sqrt`, `sin`, `cos`, `tanh`, `abs`, `sigmoid`, `step`, `min` and `max`.

    Attributes:
        text: The expression as written.
        names: The set of names that it uses, with `t` if it uses the time.
    """

    text: str
    names: frozenset[str]
    _program: tuple[Instruction, ...] = dataclasses.field(compare=False)

    def __init__(self, text: str, names: Iterable[str] = ()):
        program = parse(text, dict.fromkeys([names] if isinstance(names, str) else names))
        used = frozenset(step for step in program if isinstance(step, str))
        vars(self).update(text=text, names=used, _program=program)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value, given one for each name. Arrays broadcast; JAX is used if any is JAX's."""
        if missing := sorted(name for name in self.names if name not in values):
            raise ExpressionError(f"{self.text!r} needs a value for {', '.join(missing)}.")
        numbers = {name: as_number(values[name], name) for name in sorted(self.names)}
        xp = jnp if any(isinstance(value, jax.Array) for value in numbers.values()) else np
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, float):
                    stack.append(step)
                elif isinstance(step, str):
                    stack.append(numbers[step])
                else:
                    stack[-step.arity :] = [step.apply(xp, *stack[-step.arity :])]
        return np.asarray(stack[0])[()] if xp is np else stack[0]

    def __repr__(self) -> str:
        return f"Expression({self.text!r}, {sorted(self.names - {'t'})})"

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.names)


def as_number(value: Any, name: str) -> Any:
    """A float or an array of them. Python's floats stay so, and take the precision they meet."""
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    array = as_real(value, name)
    return float(array) if array.ndim == 0 else array
