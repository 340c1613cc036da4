"""All that a compiled program depends on, as a digest that is the same in every process.

Reason: JAX keys its own cache on the lowered program, which costs a trace. It documents neither
the settings that a trace reads nor a way to tell processors apart. Fallback: whatever cannot be
described here has no fingerprint, and is traced.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import sys
import time
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib

_OURS = ("fracjax", "fitting")
# Their code is named by its version. Anybody else's may change, or read a global that has.
_LIBRARIES = ("builtins", "collections", "copyreg", "datetime", "functools", "numpy")
_JAX_LIBRARIES = ("jax", "jaxlib", "equinox", "optax")
_VARIABLES = ("XLA_FLAGS", "FRACJAX_SINGLE_KERNEL")
_IMPORTED = time.time()


class _Describer(pickle.Pickler):
    """Writes equal values as equal bytes, which are never read back."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            if value.__module__.partition(".")[0] not in _OURS + _LIBRARIES + _JAX_LIBRARIES:
                raise pickle.PicklingError(f"{value!r} is not ours.")
        elif type(value) in (set, frozenset):
            return type(value), sorted(map(_digest, value))
        elif dataclasses.is_dataclass(value) and type(value).__reduce__ is object.__reduce__:
            # Without its cached properties.
            return type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]
        return None


def _digest(value: Any) -> str:
    describer = _Describer(file := io.BytesIO(), protocol=4)
    describer.fast = True  # no memo, which would tell one object from two equal ones
    describer.dump(value)
    return hashlib.sha256(file.getvalue()).hexdigest()


def _source_files() -> list[Path]:
    root = Path(__file__).parents[2]
    return [path for package in _OURS for path in sorted((root / package).rglob("*.py"))]


@functools.cache
def _installation() -> str:
    """Our source, and the version of every package."""
    installed = []
    for folder in sys.path:
        with contextlib.suppress(OSError):
            installed += sorted(name for name in os.listdir(folder) if name.endswith(".dist-info"))
    source = [(path.parts[-2:], path.read_bytes()) for path in _source_files()]
    return _digest((source, installed, sys.version, jax.__version__, jaxlib.__version__))


def _processor() -> Any:
    from jax._src.lib import xla_client

    # A home folder may be shared by machines with other instruction sets.
    topology = xla_client.get_topology_for_devices(jax.devices("cpu"))
    return topology.fingerprint(), jax.devices("cpu")[0].client.platform_version


def trace_settings() -> Any:
    """The settings of this thread on which `jit` keys its traces. Quick, and hashable."""
    from jax._src.config import trace_context

    return trace_context()


def fingerprint(*parts: Any) -> str | None:
    """A digest of `parts` and of the code, settings and processor; None if there can be none."""
    try:
        installation = _installation()
        # After an edit, the code that runs may not be the code on disk.
        if any(path.stat().st_ctime > _IMPORTED for path in _source_files()):
            return None
        # The named axes, of which there are none outside a trace, would print as an address.
        context = [entry for entry in trace_settings() if type(entry).__name__ != "AxisEnv"]
        settings = repr((sorted(jax.config.values.items()), context))
        variables = [os.environ.get(name) for name in _VARIABLES]
        return _digest((parts, installation, settings, variables, _processor()))
    except Exception:
        return None
