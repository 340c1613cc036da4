"""Showing how far long work has come."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

#: Called with the stage's name, how many of its parts are done, and how many it has.
Progress = Callable[[str, int, int], None]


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
