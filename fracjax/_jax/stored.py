"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

Reason: tracing a fit takes seconds, and JAX's own cache spares only what comes after. Its
serialisation of executables is experimental, and does not prepare LAPACK as lowering does.
Fallback: a program is kept only once a copy of it has run. One that cannot be described, written
or read is left to `jit`.
"""

import contextlib
import functools
import math
import pickle
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from fracjax._jax.cache_folder import read_program, write_program
from fracjax._jax.fingerprint import fingerprint, trace_settings

# A stored program cannot be run eagerly or looked into, as these settings ask.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class Source(NamedTuple):
    """What `jit` is given."""

    function: Callable[..., Any]
    static: tuple[int, ...]
    options: tuple[tuple[str, Any], ...]

    def jit(self) -> Any:
        options = dict(self.options)
        return jax.jit(self.function, static_argnums=self.static, compiler_options=options)


class Store:
    """The programs in a folder that is the user's alone, and those loaded from it so far.

    `context` is whatever else a trace may read.
    """

    def __init__(self, folder: Path, context: Any):
        self._folder, self._context = folder, context
        self._loaded: dict[Any, Callable[..., Any] | None] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def program(
        self, name: Callable[..., Any], source: Source, arguments: Sequence[Any]
    ) -> Callable[[], Any] | None:
        """The call with these arguments, if it can be stored. `name` is what its module exports."""
        if any(getattr(jax.config, setting) for setting in _DEBUGGING):
            return None
        places = range(len(arguments))
        static = tuple(arguments[place] for place in places if place in source.static)
        dynamic = tuple(arguments[place] for place in places if place not in source.static)
        leaves, structure = jax.tree.flatten((dynamic, {}))
        try:
            types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
            parts = name, source.static, source.options, static, structure, types
            key = parts, tuple(map(type, static)), trace_settings()
            lock = self._locks.setdefault(key, threading.Lock())
        except (TypeError, OverflowError, AttributeError, ImportError):
            return None
        with lock:
            if key not in self._loaded:
                # Among several devices, a program depends on where its arguments lie.
                alone = jax.default_backend() == "cpu" and jax.device_count() == 1
                digest = fingerprint(parts, self._context) if alone else None
                self._loaded[key] = (
                    None
                    if digest is None
                    else _fetch(self._folder / digest, source, arguments, dynamic)
                )
            loaded = self._loaded[key]
        return None if loaded is None else functools.partial(loaded, *dynamic)


def _fetch(
    path: Path, source: Source, arguments: Sequence[Any], dynamic: tuple[Any, ...]
) -> Callable[..., Any] | None:
    if (content := read_program(path)) is not None:
        with contextlib.suppress(Exception):
            return _load(content, dynamic)
    if (compiled := _compile_afresh(source, arguments)) is not None:
        with contextlib.suppress(Exception):
            content = _dump(compiled)
            jax.block_until_ready(_load(content, dynamic)(*dynamic))
            write_program(path, content)
    return compiled


def _compile_afresh(source: Source, arguments: Sequence[Any]) -> Any:
    """An executable from JAX's cache loses its code when it is serialised again.

    So this one has a name of its own, under which nothing is ever written there.
    """
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs as cached_if_slower
    except ImportError:
        return None

    def renamed(*arguments: Any) -> Any:
        return source.function(*arguments)

    renamed.__name__ = f"stored_{source.function.__name__}"
    lowered = source._replace(function=renamed).jit().lower(*arguments)
    with cached_if_slower(math.inf):
        return lowered.compile()


def _dump(compiled: Any) -> bytes:
    if compiled._executable._unloaded_executable.host_callbacks:
        raise pickle.PicklingError("A callback is an address in this process.")
    executable, _, results = serialize_executable.serialize(compiled)
    if pickle.loads(pickle.dumps(results)) != results:
        raise pickle.PicklingError("The structure of the results would come back changed.")
    return pickle.dumps((executable, results))


def _load(content: bytes, dynamic: tuple[Any, ...]) -> Callable[..., Any]:
    executable, results = pickle.loads(content)
    if b"lapack_" in executable:
        from jaxlib import lapack

        lapack._lapack.initialize()
    structure = jax.tree.structure((dynamic, {}))
    return serialize_executable.deserialize_and_load(executable, structure, results)
