"""A user's right-hand side, checked and traced to a flat function."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from fracjax._numerics.rates import Rates, trace_flat

_COUNTS = {2: "two", 3: "three", 4: "four"}
_LEFT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def check_signature(function: Any, name: str, arguments: str) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function {name}({arguments}), got {function!r}.")
    count = arguments.count(",") + 1
    try:
        inspect.signature(function).bind(*[0] * count)
    except ValueError:  # no signature to read
        return
    except TypeError:
        hint = " For a function in scipy's style pass `lambda t, y, args: f(t, y, *args)`."
        raise TypeError(
            f"`{name}` must take {_COUNTS[count]} arguments, {name}({arguments}), but takes "
            f"{inspect.signature(function)}.{hint * (name == 'f' and count == 3)}"
        ) from None


def traced(flat: Callable[[Array, Array], Array], y: Array, name: str) -> Rates:
    """`trace_flat`, with JAX's errors in the terms of the user's function of this name."""
    try:
        return trace_flat(flat, y)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on t, y or args with a Python `if`, `min` or `max`, which JAX "
            "cannot compile. Use jnp.where(condition, a, b)."
        ) from error
    except (TypeError, ValueError) as error:
        # NumPy wraps the error when a traced value is assigned to an entry of its array.
        if not any(isinstance(cause, _LEFT_JAX) for cause in (error, error.__cause__)):
            raise
        raise TypeError(
            f"`{name}` passes t, y or args to NumPy, `math` or `float`, which JAX cannot compile. "
            "Use `jax.numpy` in their place: jnp.array, jnp.exp and so on."
        ) from error
