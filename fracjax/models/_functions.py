"""What an expression can compute. Each function takes the array library, NumPy or JAX, first."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

_MAX_MULTIPLIED = 64


class Function(NamedTuple):
    apply: Callable[..., Any]
    takes_several: bool = False


def power(xp: Any, base: Any, exponent: Any) -> Any:
    """base^exponent. An infinite slope at a base of 0 is given as 0.

    Otherwise ∞ × 0 would spoil the gradient in every parameter whenever a state starts at 0.
    """
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _MAX_MULTIPLIED:
        return xp.power(base, int(exponent))
    vanishing = xp.where(exponent == 1, base, xp.where(exponent == 2, base * base, 0 * exponent))
    at_zero = xp.where(exponent < 0, xp.inf, xp.where(exponent == 0, 1.0, vanishing))
    return xp.where(base == 0, at_zero, xp.power(xp.where(base == 0, 1.0, base), exponent))


def _sqrt(xp: Any, x: Any) -> Any:
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def _sigmoid(xp: Any, x: Any) -> Any:
    decayed = xp.exp(xp.where(x > 0, -x, x))
    return xp.where(x > 0, 1.0, decayed) / (1 + decayed)


def _step(xp: Any, x: Any) -> Any:
    return xp.where(x > 0, 1.0, xp.where(x <= 0, 0.0, xp.nan))


def _plain(name: str) -> Function:
    return Function(lambda xp, x: getattr(xp, name)(x))


def _folded(name: str) -> Function:
    return Function(lambda xp, *xs: functools.reduce(getattr(xp, name), xs), takes_several=True)


FUNCTIONS = {
    **{name: _plain(name) for name in ("exp", "log", "sin", "cos", "tanh", "abs")},
    "sqrt": Function(_sqrt),
    "sigmoid": Function(_sigmoid),
    "step": Function(_step),
    "min": _folded("minimum"),
    "max": _folded("maximum"),
}

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "*": lambda xp, a, b: a * b,
    "/": lambda xp, a, b: xp.divide(a, b),
    "**": power,
    "^": power,
}


def negate(xp: Any, x: Any) -> Any:
    return -x
