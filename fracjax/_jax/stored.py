"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

Reason: tracing a fit takes seconds, and JAX's own cache spares only what comes after. Its
serialisation of executables is experimental, and does not prepare LAPACK as lowering does.
Fallback: a program is kept only once a copy of it has run. One that cannot be described, written
or read is left to `jit`.
"""

import collections
import contextlib
import functools
import io
import logging
import math
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from fracjax._jax.cache_folder import read_program, write_program
from fracjax._jax.fingerprint import fingerprint, trace_settings
from fracjax._jax.placement import host, is_free_to_move, on_cpu
from fracjax._jax.threads import with_caller_settings
from fracjax._jax.tracing import under_trace

_log = logging.getLogger("fracjax.runtime")
# A stored program cannot be run eagerly or looked into, as these settings ask.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class _Source(NamedTuple):
    """What `jit` is given."""

    function: Callable[..., Any]
    static: tuple[int, ...]
    options: tuple[tuple[str, Any], ...]
    donated: tuple[int, ...] = ()

    def jit(self) -> Any:
        places = {"static_argnums": self.static, "donate_argnums": self.donated}
        return jax.jit(self.function, compiler_options=dict(self.options), **places)  # type: ignore


class Store:
    """The programs in a folder that is the user's alone, and those loaded from it so far.

    `context` is whatever else a trace may read.
    """

    def __init__(self, folder: Path, context: Any):
        self._folder, self._context = folder, context
        self._loaded: dict[Any, Callable[..., Any] | None] = {}
        self._locks: dict[Any, threading.Lock] = {}
        self._helper = ThreadPoolExecutor(1, "fracjax-store")
        self._waiting: collections.deque[Callable[[], Any]] = collections.deque()

    def meanwhile(self, task: Callable[[], Any]) -> None:
        self._waiting.append(with_caller_settings(task))

    def close(self, finish: bool) -> None:
        if finish:
            # A task may yet leave a program to be written, which must find the helper open.
            self._helper.submit(lambda: None).result()
        self._helper.shutdown(wait=finish, cancel_futures=not finish)

    def program(
        self, name: Callable[..., Any], source: _Source, arguments: Sequence[Any]
    ) -> Callable[[], Any] | None:
        """The call with these arguments, if it can be stored. `name` is what its module holds."""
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
                alone = on_cpu() and jax.device_count("cpu") == 1
                digest = fingerprint(parts, self._context) if alone else None
                self._loaded[key] = (
                    None
                    if digest is None
                    else self._fetch(self._folder / digest, source, arguments, dynamic)
                )
            loaded = self._loaded[key]
        return None if loaded is None else functools.partial(loaded, *dynamic)

    def _fetch(
        self, path: Path, source: _Source, arguments: Sequence[Any], dynamic: tuple[Any, ...]
    ) -> Callable[..., Any] | None:
        if (content := read_program(path)) is not None:
            self._start_waiting()
            with contextlib.suppress(Exception):
                return _load(content, dynamic)
        compiled = _compile_afresh(source, arguments, self._start_waiting)
        if compiled is not None:
            # Once it has run, a program that sorts can no longer be serialised.
            with contextlib.suppress(Exception):
                given = jax.tree.map(_copied, dynamic) if source.donated else dynamic
                self.meanwhile(functools.partial(_keep, path, _dump(compiled), given))
            self._start_waiting()
        return compiled

    def _start_waiting(self) -> None:
        # Until none is left, or the store has closed.
        with contextlib.suppress(IndexError, RuntimeError):
            while True:
                self._helper.submit(self._waiting.popleft())


_store: Store | None = None


@contextlib.contextmanager
def storing_in(store: Store | None) -> Iterator[None]:
    """For all threads."""
    global _store
    outer, _store = _store, store
    interrupted = False
    try:
        yield
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        try:
            if store is not None:
                store.close(finish=not interrupted)
        finally:
            _store = outer


def meanwhile(task: Callable[[], Any]) -> None:
    """Run `task` in another thread, once a stored program next keeps the interpreter waiting.

    It is for a head start on what will be needed anyway, such as an import or another program.
    Its result and its errors are dropped, and outside `stored_programs` it never runs.
    """
    if (store := _store) is not None:
        store.meanwhile(task)


def stored_jit(
    *static: int,
    options: Callable[[], Mapping[str, Any]] = dict,
    donated: tuple[int, ...] = (),
    inlined: bool = False,
    outermost: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function,
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for positional arguments, which logs each trace and uses the store in force.

    `static` gives the places of the static arguments, and `options()` the compiler's options.
    Outside a trace, it runs on the CPU unless a device has been chosen; the `donated` arguments
    are given up to it; and `outermost` transforms it, as a function of its other arguments.
    Under a trace, one that is `inlined` is traced anew, since it may ask what it is lowered for.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def logged(*arguments: Any) -> Any:
            _log.info("Compiling %s", logged.__name__)
            return function(*arguments)

        @functools.wraps(function)
        def whole(*arguments: Any) -> Any:
            def of_dynamic(dynamic: dict[int, Any]) -> Any:
                return logged(*(dynamic.get(*numbered) for numbered in enumerate(arguments)))

            return outermost(of_dynamic)({k: x for k, x in enumerate(arguments) if k not in static})

        nested = function if inlined else _Source(logged, static, ()).jit()
        source = functools.cache(lambda chosen: _Source(whole, static, chosen, donated))
        jitted = functools.cache(lambda chosen: source(chosen).jit())

        def run(arguments: tuple) -> Any:
            chosen, store = tuple(options().items()), _store
            if store is not None:
                name = function if _global_name(function, logged.__module__) else call
                if stored := store.program(name, source(chosen), arguments):
                    return stored()
            return jitted(chosen)(*arguments)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if under_trace():  # only the outermost `jit` takes options
                return nested(*arguments)
            if not is_free_to_move():
                return run(arguments)
            with jax.default_device(host()):
                return run(arguments)

        return call

    return decorate


def _global_name(value: Any, module: str) -> str | None:
    names = getattr(sys.modules.get(module), "__dict__", {})
    return next((name for name, other in list(names.items()) if other is value), None)


class _TreePickler(pickle.Pickler):
    """Keeps the identity of sentinels, such as those in the structure of an Equinox module."""

    def reducer_override(self, value: Any) -> Any:
        is_sentinel = not callable(value) and type(value).__eq__ is object.__eq__
        return (is_sentinel and _global_name(value, type(value).__module__)) or NotImplemented


def _copied(leaf: Any) -> Any:
    return np.array(leaf) if isinstance(leaf, jax.Array) and not leaf.weak_type else leaf


def _keep(path: Path, content: bytes, dynamic: tuple[Any, ...]) -> None:
    jax.block_until_ready(_load(content, dynamic)(*dynamic))
    write_program(path, content)


def _compile_afresh(source: _Source, arguments: Sequence[Any], traced: Callable[[], None]) -> Any:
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
    traced()
    with cached_if_slower(math.inf):
        return lowered.compile()


def _dump(compiled: Any) -> bytes:
    if compiled._executable._unloaded_executable.host_callbacks:
        raise pickle.PicklingError("A callback is an address in this process.")
    executable, _, results = serialize_executable.serialize(compiled)
    _TreePickler(file := io.BytesIO()).dump((executable, results))
    if pickle.loads(file.getvalue())[1] != results:
        raise pickle.PicklingError("The structure of the results would come back changed.")
    return file.getvalue()


def _load(content: bytes, dynamic: tuple[Any, ...]) -> Callable[..., Any]:
    executable, results = pickle.loads(content)
    if b"lapack_" in executable:
        from jaxlib import lapack

        lapack._lapack.initialize()
    structure = jax.tree.structure((dynamic, {}))
    return serialize_executable.deserialize_and_load(executable, structure, results, backend="cpu")
