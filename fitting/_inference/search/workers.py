"""Batches of searches, which share one compiled program and all the cores."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

#: Called with the stage's name, how many of its parts are done, and how many it has.
Progress = Callable[[str, int, int], None]


class Cancelled(Exception):
    """Ends a worker once its batch has been interrupted."""


class Tally:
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
    tally: Tally,
) -> list[Answer]:
    """`work` for each item. Searches differ in length, so they run in threads, not in lockstep."""
    if not items:
        return []
    progress(stage, 0, len(items))
    if len(items) == 1:
        answer = work(items[0])
        progress(stage, 1, 1)
        return [answer]
    with ThreadPoolExecutor(min(len(items), _cores())) as pool:
        try:
            futures = [pool.submit(work, item) for item in items]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(stage, done, len(items))
        except BaseException:
            tally.cancelled = True
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def silent(stage: str, done: int, total: int) -> None:
    """Shows no progress."""


@contextlib.contextmanager
def shown(progress: Any) -> Iterator[Progress]:
    """The callback that `fit`'s argument asks for."""
    if callable(progress):
        yield progress
    elif progress is not None and not isinstance(progress, bool):
        raise TypeError(f"`progress` must be True, False, None or a function, got {progress!r}.")
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        yield from _bar()
    else:
        yield silent


def _bar() -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=console.is_terminal) as bar:
        task = bar.add_task("")

        def update(stage: str, done: int, total: int) -> None:
            if done == 0:
                bar.reset(task)
            bar.update(task, description=stage, completed=done, total=total)

        yield update
