"""A user's right-hand side: as a key of the compilation cache, and traced to a flat function."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from fracjax._jax.tracing import is_tracer
from fracjax._numerics.rates import Rates, trace_flat

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_DEEPEST = 6
_COUNTS = {2: "two", 3: "three", 4: "four"}
_LEFT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    nested = [_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return tuple(dict.fromkeys(code.co_names + sum(nested, ())))


class Snapshot:
    """A function, equal to another when their code and the values that they read are equal.

    `jit` keys on identity, so it would go on using the old value of a global or an attribute that
    has been changed since, and would compile a fresh copy of the same lambda again. `companions`
    are the other functions of a call.
    """

    def __init__(self, function: Callable, companions: tuple[Callable, ...] = ()):
        self.function, self.companions = function, companions
        self.holds_tracer = False
        self._module = getattr(function, "__module__", None)
        # Objects keyed by identity are kept alive, so that no other can take their address.
        self._seen: dict[int, Any] = {}
        self._key = self._freeze(function, _DEEPEST)
        if others := tuple(map(Snapshot, companions)):
            self._key = self._key, others
            self.holds_tracer |= any(other.holds_tracer for other in others)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.function, self.companions)

    def _freeze(self, value: Any, depth: int) -> Any:
        if isinstance(value, _PLAIN):
            return type(value), value
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, hash(value.tobytes())
        if isinstance(value, types.ModuleType | type):
            return value
        self.holds_tracer |= is_tracer(value)
        first_visit = id(value) not in self._seen
        self._seen[id(value)] = value
        if first_visit and depth and (parts := self._parts(value)) is not None:
            return type(value), *(self._freeze(part, depth - 1) for part in parts)
        by_content = type(value).__hash__ not in (None, object.__hash__)
        return value if by_content and not isinstance(value, tuple | eqx.Module) else id(value)

    def _parts(self, value: Any) -> list[Any] | None:
        """What a value's behaviour depends on; None if it is not ours to look into."""
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, dict):
            return [*value, *value.values()]
        if isinstance(value, functools.partial):
            return [value.func, *value.args, *value.keywords, *value.keywords.values()]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.FunctionType):
            if value.__module__ not in (self._module, "__main__") and not value.__closure__:
                return None
            names = _global_names(value.__code__) if value.__module__ == self._module else ()
            return [
                value.__code__,
                *(value.__defaults__ or ()),
                *(value.__kwdefaults__ or {}).values(),
                *map(_contents, value.__closure__ or ()),
                *map(value.__globals__.get, names),
            ]
        own = type(value).__module__ in (self._module, "__main__", "types")
        return [*vars(value), *vars(value).values()] if own and hasattr(value, "__dict__") else None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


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
