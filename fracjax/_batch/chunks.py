"""Dealing a batch out in chunks, to the devices and to the cores of a CPU."""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fracjax._batch.capacity import FEWEST_SHARING, on_cpu
from fracjax._batch.derivatives import solve_differentiably
from fracjax._batch.members import Members
from fracjax._batch.rounds import solve_chunk
from fracjax._jax.compatibility import without_explicit_axes
from fracjax._jax.compiler import batch_options
from fracjax._jax.lapack import one_matrix_at_a_time
from fracjax._jax.stored import stored_jit
from fracjax._jax.threads import with_caller_settings
from fracjax.methods._base import Outcome
from fracjax.runtime import cores

T = TypeVar("T")

DEFAULT_MAX_MEMORY = 2**30
# Slabs come in few sizes and padding costs next to nothing, so a new count seldom recompiles.
# The small one is too small to share a mesh, so its program is the single solver's alone.
_SMALL_CHUNK = 32
_CPU_CHUNK = 2048
_CPU_CHUNK_BYTES = 2**25
# A chunk's trajectories are held by the program, by its result and by whatever reads them.
_COPIES = 4


def _device_mesh() -> Any:
    """The caller's mesh or the local devices; None if the members are to stay on one device."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    if jax.local_device_count() == 1 or isinstance(jax.default_device.value, jax.Device):
        return None
    return Mesh(np.array(jax.local_devices(backend=jax.default_device.value)), "members")


def _device_count() -> int:
    return 1 if (mesh := _device_mesh()) is None else mesh.size


def _rows(count: int) -> PartitionSpec:
    mesh = _device_mesh()
    return PartitionSpec() if mesh is None or count % mesh.size else PartitionSpec(mesh.axis_names)


def member_sharding(count: int) -> NamedSharding | None:
    """For results on the host, with this many rows."""
    if (mesh := _device_mesh()) is None or count % mesh.size:
        return None
    return NamedSharding(mesh if isinstance(mesh, Mesh) else jax.sharding.get_mesh(), _rows(count))


def _on_each_device(solve: Callable[..., Outcome], members: Members, *extra: Any) -> Outcome:
    """`solve(problems, *extra)`. A traced f holds its mesh, so it is traced on the device."""

    def on_one(members: Members, *extra: Any) -> Outcome:
        return solve(members.problems(), *extra)

    if (mesh := _device_mesh()) is None:
        return on_one(members, *extra)
    rows = _rows(len(members.columns[0]))
    specs = (Members(PartitionSpec(), rows), *[rows] * len(extra))  # type: ignore[arg-type]
    sharded = jax.shard_map(on_one, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return sharded(members, *extra)


def _rounded(max_memory: float) -> float:
    """Down to a power of 2, since it decides shapes and so what is compiled."""
    return 2.0 ** math.floor(math.log2(min(max_memory, 2**50)))


@stored_jit(2, options=batch_options)
def _solve_chunks(members: Members, counts: Array, max_memory: float) -> Outcome:
    """A chunk on each device, with its count of members."""
    solve = one_matrix_at_a_time(lambda chunk, count: solve_chunk(chunk, count[0], max_memory))
    run = functools.partial(_on_each_device, solve)
    return without_explicit_axes(run, _rows(counts.size))(members, counts)


@functools.partial(jax.jit, static_argnums=1)
def solve_traced(members: Members, max_memory: float) -> Outcome:
    """The whole batch as part of the caller's program."""
    count, devices = len(members.columns[0]), _device_count()
    solve = functools.partial(solve_differentiably, max_memory=_rounded(max_memory / devices))

    def run(members: Members) -> Outcome:
        if count % devices:
            index = np.minimum(np.arange(count + -count % devices), count - 1)
            members = members._replace(columns=[column[index] for column in members.columns])
        return jax.tree.map(lambda x: x[:count], _on_each_device(solve, members))

    return without_explicit_axes(run, _rows(count))(members)


def _chunk_size(
    count: int, member_bytes: int, lanes: int, max_memory: float, quick_start: bool
) -> int:
    fitting = max_memory / (lanes * _COPIES * member_bytes)
    if count < 2 * FEWEST_SHARING or (quick_start and on_cpu()):
        wanted: float = _SMALL_CHUNK
    elif on_cpu():
        wanted = min(_CPU_CHUNK, max(_CPU_CHUNK_BYTES / member_bytes, 256))
    else:
        wanted = 2 ** math.ceil(math.log2(count / lanes))
    return 2 ** int(math.log2(max(min(wanted, fitting), 1)))


def in_chunks(
    members: Members,
    order: np.ndarray,
    member_bytes: int,
    max_memory: float,
    quick_start: bool,
    read: Callable[[np.ndarray, Outcome], T],
) -> Iterator[tuple[int, T]]:
    """Solve chunk by chunk. Yields the count done, and what `read` makes of the rows."""
    columns = [np.asarray(column) for column in members.columns]
    count, devices = len(columns[0]), _device_count()
    threads = max(cores() // devices, 1) if on_cpu() else 1
    lanes = threads * devices
    # Half of the memory is for trajectories, and half for the meshes that they share.
    size = _chunk_size(count, member_bytes, lanes, max_memory / 2, quick_start)
    working = _rounded(max_memory / (2 * lanes))
    # Equal chunks, as many for each lane.
    filled = max(math.ceil(count / (lanes * max(math.ceil(count / (lanes * size)), 1))), 1)

    @with_caller_settings
    def solve(start: int) -> tuple[int, T]:
        stop = min(start + devices * filled, count)
        firsts = start + filled * np.arange(devices)
        index = order.take((firsts[:, None] + np.arange(size)).ravel(), mode="clip")
        chunk = members._replace(columns=[column[index] for column in columns])
        outcome = _solve_chunks(chunk, np.clip(count - firsts, 0, filled).astype(np.int32), working)

        def unpadded(x: Array) -> np.ndarray:
            rows = np.asarray(x).reshape(devices, size, *x.shape[1:])[:, :filled]
            return rows.reshape(devices * filled, *x.shape[1:])[: stop - start]

        return stop, read(order[start:stop], jax.tree.map(unpadded, outcome))

    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Future] = collections.deque()
        for start in range(0, count, devices * filled):
            running.append(pool.submit(solve, start))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
