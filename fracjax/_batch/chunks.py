"""Dealing a batch out in chunks, to the devices and to the cores of a CPU."""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fracjax._batch.members import Members
from fracjax._batch.rounds import FEWEST_SHARING, solve_chunk, solve_member
from fracjax._jax.compiler import wide_vectors
from fracjax._jax.lapack import one_matrix_at_a_time
from fracjax._jax.threads import with_caller_settings
from fracjax.methods._base import Outcome
from fracjax.methods._radau.stages import jvp_where_perturbed
from fracjax.runtime import cores

T = TypeVar("T")

DEFAULT_MAX_MEMORY = 2**30
# Slabs come in few sizes and padding costs next to nothing, so a new count seldom recompiles.
_SMALL_CHUNK = 32
_CPU_CHUNK = 2048
_CPU_CHUNK_BYTES = 2**25
# A chunk's trajectories are held by the program, by its result and by whatever reads them.
_COPIES = 4
_ROWS = PartitionSpec("members")


def member_sharding() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), "members"), _ROWS)


def _on_each_device(function: Callable[..., Outcome], members: Members, *extra: Any) -> Outcome:
    if jax.local_device_count() == 1:
        return function(members, *extra)
    specs = (Members(PartitionSpec(), _ROWS), *[_ROWS] * len(extra))  # type: ignore[arg-type]
    mesh = member_sharding().mesh
    sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=_ROWS, check_vma=False)
    return sharded(members, *extra)


@functools.partial(jax.jit, compiler_options=wide_vectors())
def _solve_chunks(members: Members, counts: Array) -> Outcome:
    """A chunk on each device, with its count of members."""
    solve = one_matrix_at_a_time(lambda chunk, count: solve_chunk(chunk, count[0]))
    return _on_each_device(solve, members, counts)


@jax.custom_jvp
def _differentiable(members: Members) -> Outcome:
    whole = jax.custom_batching.sequential_vmap(solve_chunk)
    return whole(members, jnp.int32(len(members.columns[0])))


def _differentiable_jvp(primals: tuple[Members], tangents: tuple[Members]) -> Any:
    """Each member's derivative has error control of its own, so it takes its own mesh."""

    def each_alone(members: Members) -> Outcome:
        return jax.vmap(functools.partial(solve_member, members))(members.columns)

    return each_alone(*primals), jvp_where_perturbed(each_alone, *primals, *tangents)


_differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


@jax.jit
def solve_traced(members: Members) -> Outcome:
    """The whole batch as part of the caller's program."""
    count = len(members.columns[0])
    padded = members.rows(jnp.arange(count + -count % jax.local_device_count()))
    outcome = _on_each_device(_differentiable, members._replace(columns=padded))
    return jax.tree.map(lambda x: x[:count], outcome)


def _chunk_size(count: int, member_bytes: int, lanes: int, max_memory: float) -> int:
    fitting = max_memory / (lanes * _COPIES * member_bytes)
    if count < 2 * FEWEST_SHARING:
        wanted: float = _SMALL_CHUNK
    elif jax.default_backend() == "cpu":
        wanted = min(_CPU_CHUNK, max(_CPU_CHUNK_BYTES / member_bytes, 256))
    else:
        wanted = 2 ** math.ceil(math.log2(count / lanes))
    return 2 ** int(math.log2(max(min(wanted, fitting), 1)))


def in_chunks(
    members: Members,
    member_bytes: int,
    max_memory: float,
    read: Callable[[slice, Outcome], T],
) -> Iterator[tuple[int, T]]:
    """Solve chunk by chunk. Yields the count done, and what `read` makes of the rows."""
    columns = [np.asarray(column) for column in members.columns]
    count, devices = len(columns[0]), jax.local_device_count()
    threads = max(cores() // devices, 1) if jax.default_backend() == "cpu" else 1
    lanes = threads * devices
    size = _chunk_size(count, member_bytes, lanes, max_memory)
    # Equal chunks, as many for each lane.
    filled = max(math.ceil(count / (lanes * max(math.ceil(count / (lanes * size)), 1))), 1)

    @with_caller_settings
    def solve(start: int) -> tuple[int, T]:
        stop = min(start + devices * filled, count)
        firsts = start + filled * np.arange(devices)
        index = (firsts[:, None] + np.arange(size)).ravel()
        chunk = members._replace(columns=[c.take(index, axis=0, mode="clip") for c in columns])
        outcome = _solve_chunks(chunk, np.clip(count - firsts, 0, filled).astype(np.int32))

        def unpadded(x: Array) -> np.ndarray:
            rows = np.asarray(x).reshape(devices, size, *x.shape[1:])[:, :filled]
            return rows.reshape(devices * filled, *x.shape[1:])[: stop - start]

        return stop, read(slice(start, stop), jax.tree.map(unpadded, outcome))

    with ThreadPoolExecutor(threads) as pool:
        running: collections.deque[Future] = collections.deque()
        for start in range(0, count, devices * filled):
            running.append(pool.submit(solve, start))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
