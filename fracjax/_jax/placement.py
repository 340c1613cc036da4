"""Which device work goes to, where JAX has an accelerator.

Reason: a solve is thousands of small operations in a row, which a CPU gets through some fifty times
sooner than a GPU can launch them. Only a large batch keeps a GPU busy. Fallback: a device that the
caller has chosen, with `jax.default_device` or a mesh, is always kept.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

_LOWERING_FOR_CPU: contextvars.ContextVar[bool | None] = contextvars.ContextVar("cpu", default=None)
_CPU_IS_PREFERRED = contextvars.ContextVar("preferred", default=False)


def on_cpu() -> bool:
    """Whether the program being traced is for a CPU."""
    if (known := _LOWERING_FOR_CPU.get()) is not None:
        return known
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


@contextlib.contextmanager
def lowering_for(cpu: bool) -> Iterator[None]:
    """The platform of a lowering need not be the default, nor even be present."""
    token = _LOWERING_FOR_CPU.set(cpu)
    try:
        yield
    finally:
        _LOWERING_FOR_CPU.reset(token)


def host() -> Any:
    """The CPU; or None, if JAX has been told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def is_free_to_move() -> bool:
    """Whether work would go to an accelerator only because JAX has found one."""
    if jax.default_backend() == "cpu" or jax.default_device.value is not None:
        return False
    return jax.sharding.get_abstract_mesh().empty and host() is not None


@contextlib.contextmanager
def preferring_cpu() -> Iterator[None]:
    """Run on the CPU, but for large batches, unless a device has been chosen.

    It serves as a decorator too. Use it around `jit` for a single solve, which would else run on a
    GPU and take many times as long.
    """
    if not is_free_to_move():
        yield
        return
    token = _CPU_IS_PREFERRED.set(True)
    try:
        with jax.default_device(host()):
            yield
    finally:
        _CPU_IS_PREFERRED.reset(token)


def chosen_device() -> Any:
    """The caller's default device or platform, if any."""
    device = jax.default_device.value
    return None if _CPU_IS_PREFERRED.get() and device == host() else device
