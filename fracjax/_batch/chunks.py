"""Dealing a batch out in chunks from the host, to the devices or to the cores of a CPU."""

import collections
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from fracjax._batch.alone import BLOCK, Solve, solve_block
from fracjax._batch.capacity import FEWEST_SHARING
from fracjax._batch.devices import devices_for, working_bytes
from fracjax._batch.schedule import Source
from fracjax._batch.values import solve_chunk
from fracjax._jax.settings import own_settings
from fracjax._jax.threads import with_caller_settings
from fracjax.methods._base import Outcome
from fracjax.runtime import cores

T = TypeVar("T")

_log = logging.getLogger("fracjax.devices")
_CPU_CHUNK = 2048
_CPU_CHUNK_BYTES = 2**25
# A chunk's trajectories are held by the program, by its result and by whatever reads them.
_COPIES = 4


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Chunks come in few sizes, so that a new count of members seldom compiles anew."""

    source: Any
    #: Its members' indices in the batch. After the first `count` there is padding.
    index: np.ndarray
    count: int
    max_memory: float

    def solve(self) -> Outcome:
        if self.source.size < FEWEST_SHARING:
            with own_settings():
                return solve_block(Solve(), self.source, None, np.int32(self.count))
        return solve_chunk(self.source, np.int32(self.count), self.max_memory)[0]

    def unpadded(self, rows: T, to_host: bool = True) -> T:
        return jax.tree.map(lambda x: (np.asarray(x) if to_host else x)[: self.count], rows)


class Dealer(NamedTuple):
    devices: list[Any]
    threads: int
    size: int
    max_memory: float

    @classmethod
    def of(
        cls, count: int, shape: tuple[int, ...], limit: float | None, quick_start: bool = False
    ) -> "Dealer":
        """For so many members, each with a trajectory of this shape."""
        devices, member_bytes = devices_for(count, quick_start), 8 * math.prod(shape) + 4096
        cpu = devices[0].platform == "cpu"
        threads = cores() if cpu else len(devices)
        # Half of the memory is for trajectories, and half for the meshes that they share.
        with jax.default_device(devices[0]):
            working = working_bytes(limit, 2 * (threads if cpu or limit else 1))
        if count < 2 * FEWEST_SHARING or (quick_start and cpu):
            wanted: float = BLOCK
        elif cpu:
            wanted = min(_CPU_CHUNK, max(_CPU_CHUNK_BYTES / member_bytes, 256))
        else:
            wanted = 2 ** math.ceil(math.log2(count / threads))
        size = 2 ** int(math.log2(max(min(wanted, working / (_COPIES * member_bytes)), 1)))
        return cls(devices, threads, size, working)

    @property
    def is_one_accelerator(self) -> bool:
        return len(self.devices) == 1 and self.devices[0].platform != "cpu"

    def deal(
        self, source: Source, order: np.ndarray, work: Callable[[Chunk], T]
    ) -> Iterator[tuple[int, T]]:
        """`work` on each chunk, in any thread. Yields the count done, and what it returned."""
        source, count = jax.device_get(source), len(order)
        if (first := self.devices[0]).platform != "cpu":
            _log.info("Solving on the GPU: %d × %s.", len(self.devices), first.device_kind)
        # Equal chunks, as many for each thread.
        filled = math.ceil(count / (self.threads * math.ceil(count / (self.threads * self.size))))

        @with_caller_settings
        def run(start: int) -> tuple[int, T]:
            stop = min(start + filled, count)
            index = order[start:stop].take(np.arange(self.size), mode="clip")
            device = self.devices[start // filled % len(self.devices)]
            with jax.set_mesh(None), jax.default_device(device):
                return stop, work(Chunk(source.take(index), index, stop - start, self.max_memory))

        with ThreadPoolExecutor(self.threads) as pool:
            running: collections.deque[Future] = collections.deque()
            for start in range(0, count, filled):
                running.append(pool.submit(run, start))
                if len(running) > self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()


def joined(parts: list[T], order: np.ndarray) -> T:
    """The chunks' rows, in the order in which the members were given."""
    restore = None if np.all(order[1:] > order[:-1]) else np.argsort(order)

    def join(*rows: Any) -> Any:
        whole = rows[0] if len(rows) == 1 else rows[0].__array_namespace__().concat(rows)
        return whole if restore is None else whole[restore]

    return jax.tree.map(join, *parts)
