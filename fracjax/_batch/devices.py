"""Where a batch is solved, and in how much memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fracjax._jax.placement import chosen_device, host, on_cpu
from fracjax._jax.tracing import under_trace
from fracjax.runtime import goes_to_gpu

T = TypeVar("T")

# The share of an accelerator's memory that a batch works in; and that memory, if it is not known.
_DEVICE_SHARE, _ASSUMED_BYTES = 0.3, 2**35


class _ByDevice(int):
    """So many bytes on a CPU. An accelerator's own memory decides there."""


DEFAULT_MAX_MEMORY: int = _ByDevice(2**30)


def limit_of(max_memory: Any) -> float | None:
    """None if the caller has set none."""
    return None if isinstance(max_memory, _ByDevice) else float(max_memory)


def working_bytes(limit: float | None, parts: int = 1) -> float:
    """For each of so many parts of the work on the device in force.

    It is a power of 2, since it decides shapes and so what is compiled.
    """
    if limit is None and on_cpu():
        limit = DEFAULT_MAX_MEMORY
    elif limit is None:
        stats = jax.local_devices()[0].memory_stats() or {}
        limit = _DEVICE_SHARE * stats.get("bytes_limit", _ASSUMED_BYTES)
    return 2.0 ** math.floor(math.log2(min(limit / parts, 2**50)))


def devices_for(count: int, quick_start: bool = False) -> list[Any]:
    """Those among which the host deals out so many members. One stands for all of a CPU's cores."""
    if not (mesh := jax.sharding.get_mesh()).empty:
        devices = mesh.local_devices
    elif isinstance(chosen := chosen_device(), jax.Device):
        devices = [chosen]
    elif chosen is None and not goes_to_gpu(0 if quick_start else count):
        devices = [host()]
    else:
        devices = jax.local_devices(backend=chosen)
    return devices[:1] if devices[0].platform == "cpu" else devices


def on_host(program: Callable[..., T], *arguments: Any) -> T:
    """A step of the schedule that is small work, which an accelerator leaves to the CPU."""
    if on_cpu() or host() is None or under_trace():
        return program(*arguments)
    with jax.default_device(host()):
        return program(*jax.device_get(arguments))


def device_mesh() -> Any:
    """The caller's mesh or the local devices; None if the members are to stay on one device."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    if jax.local_device_count() == 1 or isinstance(jax.default_device.value, jax.Device):
        return None
    return Mesh(np.array(jax.local_devices(backend=jax.default_device.value)), "members")


def rows_spec(count: int) -> PartitionSpec:
    mesh = device_mesh()
    return PartitionSpec() if mesh is None or count % mesh.size else PartitionSpec(mesh.axis_names)


def placed(rows: T, count: int, device: Any) -> T:
    """Results as JAX's arrays: sharded over several devices, or where they were made."""
    if (mesh := device_mesh()) is not None and not count % mesh.size:
        mesh = mesh if isinstance(mesh, Mesh) else jax.sharding.get_mesh()
        return jax.device_put(rows, NamedSharding(mesh, rows_spec(count)))
    with jax.default_device(device):
        return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), rows)
