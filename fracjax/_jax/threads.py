"""Carrying JAX's settings into a worker thread.

Reason: `with jax.default_device(...)` and its kin hold only in the thread that entered them, and
JAX lists them only in a private table. Fallback: the settings that have a public context manager.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def _settings() -> list[Any]:
    """Context managers, each with the `value` in force."""
    try:
        from jax._src.config import config_states
    except ImportError:
        public = (getattr(jax, name.removeprefix("jax_"), None) for name in jax.config.values)
        return [setting for setting in public if callable(setting) and hasattr(setting, "value")]
    return list(config_states.values())


def with_caller_settings(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, to run in any thread under the JAX settings and the mesh in force now."""
    values = [(setting, setting.value) for setting in _settings()]
    mesh = jax.sharding.get_mesh()

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            if jax.sharding.get_mesh() != mesh:
                stack.enter_context(jax.set_mesh(mesh))
            return function(*arguments, **options)

    return call
