"""A user's function as a key of the compilation cache: its code, and all that the code can read."""

import argparse
import collections
import contextlib
import functools
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from fracjax._jax.tracing import is_tracer

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_SEQUENCES = (list, tuple, set, frozenset, collections.deque)
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
# Python calls these without their names standing in the code.
_IMPLICIT = ("__call__", "__getitem__", "__getattr__", "__iter__")


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """Of every global and attribute that it may read, through `getattr` too."""
    nested = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    texts = tuple(c for c in code.co_consts if isinstance(c, str) and c.isidentifier())
    return tuple(dict.fromkeys(code.co_names + texts + sum(nested, ())))


@functools.lru_cache(maxsize=1024)
def _is_library(module: str | None) -> bool:
    """Whether its code and its globals can be taken not to change."""
    package = (module or "__main__").partition(".")[0]
    if package in ("fracjax", "fitting", *sys.builtin_module_names):
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and path.startswith(_INSTALLED)


class Snapshot:
    """A function, equal to another when their code and the values that they read are equal.

    `jit` keys on identity, so it would go on using the old value of a global or an attribute that
    has been changed since, and would compile a fresh copy of the same lambda again.

    The walk has no limit on its depth. It takes all that a container or a user's object holds. Of a
    module, a class or a library's object it takes each attribute that any code on the way names.
    `companions` are the other functions of a call, and `others` whatever else the call may read.
    """

    def __init__(
        self, function: Callable, companions: tuple[Callable, ...] = (), others: tuple = ()
    ):
        self.function, self.companions, self._others = function, companions, others
        self.holds_tracer = False
        self._package = (getattr(function, "__module__", None) or "").partition(".")[0]
        # Objects keyed by identity are kept alive, so that no other can take their address.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._names = dict.fromkeys(_IMPLICIT)
        #: Each with how many of the names have been looked up in it.
        self._namespaces: list[tuple[Mapping[str, Any], int]] = []
        key, waiting = [], list[Any]([function, *companions, *others])
        while waiting or (waiting := self._attributes()):
            token, parts = self._visit(waiting.pop())
            key.append(token)
            waiting.extend(parts)
        self._key = tuple(key)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.function, self.companions, self._others)

    def _attributes(self) -> list[Any]:
        """The names and values that have not been looked up yet."""
        names, found = list(self._names), list[Any]()
        for place, (namespace, done) in enumerate(self._namespaces):
            found += (x for k in names[done:] if k in namespace for x in (k, namespace[k]))
            self._namespaces[place] = namespace, len(names)
        return found

    def _is_users(self, module: str | None) -> bool:
        own = (module or "").partition(".")[0] == self._package
        return not _is_library(module) or (own and self._package not in ("fracjax", "fitting"))

    def _visit(self, value: Any) -> tuple[Any, Iterable[Any]]:
        """What stands for a value in the key, and the parts on which its behaviour depends."""
        if isinstance(value, _PLAIN):
            return (type(value), value), ()
        if (seen := self._seen.get(id(value))) is not None:
            return seen[0], ()
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, types.ModuleType):
            if self._is_users(value.__name__):
                self._namespaces.append((vars(value), 0))
            return value, ()
        if isinstance(value, type):
            owners = (owner for owner in value.__mro__ if self._is_users(owner.__module__))
            self._namespaces += ((vars(owner), 0) for owner in owners)
            return value, ()
        if isinstance(value, jax.Array):
            self.holds_tracer |= is_tracer(value)
            return (jax.Array, id(value)), ()
        if isinstance(value, np.ndarray) and value.dtype != object:
            return (value.shape, value.dtype, hash(value.tobytes())), ()
        if (parts := self._parts(value)) is not None:
            return (type(value), len(parts)), [type(value), *parts]
        # A model is equal by content, but its Python rates may read anything.
        parts = [*getattr(type(value), "_functions", lambda _: ())(value)]
        if hasattr(type(value), "__array__"):
            with contextlib.suppress(TypeError, ValueError):
                parts.append(np.asarray(value))
        elif hasattr(value, "__dict__") and not type(value).__module__.startswith("fracjax."):
            self._namespaces.append((vars(value), 0))
        by_content = type(value).__hash__ not in (None, object.__hash__)
        return (value if by_content else (type(value), id(value))), parts

    def _parts(self, value: Any) -> list[Any] | None:
        """None if it is not ours to look into."""
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, _SEQUENCES):
            return list(value)
        if isinstance(value, np.ndarray):
            return [value.shape, *value.flat]
        if isinstance(value, Mapping):
            return [*value, *value.values()]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property | staticmethod | classmethod | functools.cached_property):
            return [getattr(value, name, None) for name in ("fget", "__func__", "func")]
        plain = isinstance(value, types.SimpleNamespace | argparse.Namespace | eqx.Module)
        if not (plain or self._is_users(type(value).__module__)):
            return None
        slots = [name for owner in type(value).__mro__ for name in vars(owner).get("__slots__", ())]
        if not slots and not hasattr(value, "__dict__"):
            return None
        held = getattr(value, "__dict__", {})
        return [*held, *held.values(), *(getattr(value, name, None) for name in slots)]

    def _of_function(self, function: types.FunctionType) -> list[Any] | None:
        # A wrapper takes the module of what it wraps, so its globals tell whose code it is.
        users = self._is_users(function.__globals__.get("__name__"))
        if not users and not function.__closure__:
            return None
        names = _names(function.__code__) if users else ()
        self._names |= dict.fromkeys(names)
        if users and function.__dict__:
            self._namespaces.append((function.__dict__, 0))
        return [
            function.__code__,
            *(function.__defaults__ or ()),
            *(function.__kwdefaults__ or {}).values(),
            *map(_contents, function.__closure__ or ()),
            *map(function.__globals__.get, names),
        ]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None
