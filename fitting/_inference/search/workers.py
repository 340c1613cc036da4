"""Batches of searches, which share one compiled program and all the cores."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

import fracjax.runtime
from fitting._base.progress import Progress

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Cancelled(Exception):
    """Ends a worker once its batch has been interrupted."""


class SolveCounter:
    """Counts solves across threads, and stops them."""

    def __init__(self) -> None:
        self.solves = 0
        self.cancelled = False
        self._lock = threading.Lock()

    def count(self, solves: int = 1) -> None:
        if self.cancelled:
            raise Cancelled
        with self._lock:
            self.solves += solves


def run_batch(
    work: Callable[[Item], Answer],
    items: Sequence[Item],
    stage: str,
    progress: Progress,
    counter: SolveCounter,
) -> list[Answer]:
    """`work` for each item. Searches differ in length, so they run in threads, not in lockstep."""
    if not items:
        return []
    progress(stage, 0, len(items))
    if len(items) == 1:
        answer = work(items[0])
        progress(stage, 1, 1)
        return [answer]
    with ThreadPoolExecutor(min(len(items), fracjax.runtime.cores())) as pool:
        try:
            futures = [pool.submit(work, item) for item in items]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(stage, done, len(items))
        except BaseException:
            counter.cancelled = True
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]
