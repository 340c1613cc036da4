"""For programs built on fracjax: where work is done, and quicker compilation."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from fracjax._jax import cache_folder
from fracjax._jax.compiler import quick_options
from fracjax._jax.placement import chosen_device, host, preferring_cpu
from fracjax._jax.stored import Store, meanwhile, stored_jit, storing_in
from fracjax._jax.threads import with_caller_settings

# With fewer members than this for each core, a CPU is done before a GPU is.
_MEMBERS_A_CORE = 512

__all__ = [
    "cores",
    "goes_to_gpu",
    "meanwhile",
    "preferring_cpu",
    "quick_jit",
    "stored_programs",
    "with_caller_settings",
]


def cores() -> int:
    """How many CPU cores this process may use, which a scheduler may hold below the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def goes_to_gpu(members: int) -> bool:
    """Whether a batch of so many would be solved on an accelerator, outside `jit`."""
    if (chosen := chosen_device()) is not None:
        return getattr(chosen, "platform", chosen) != "cpu"
    repays = members >= _MEMBERS_A_CORE * cores() or host() is None
    return repays and jax.default_backend() != "cpu"


def quick_jit(
    *static: int, optimise: bool = False, seldom: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with less optimisation, for programs that compile more than they run.

    Arguments are positional. Before it traces, it tells the logger `fracjax.runtime` at level
    INFO. Within `stored_programs`, a program of ours is kept for later processes.

    Args:
        static: The places of the static arguments.
        optimise: Whether to keep XLA's defaults, for a program that runs long.
        seldom: Whether to optimise nothing, for one that runs only a few times.
    """
    return stored_jit(
        *static, options=dict if optimise else functools.partial(quick_options, 0 if seldom else 1)
    )


@contextlib.contextmanager
def stored_programs(max_bytes: float = 5e8, *, own_folder: bool = False) -> Iterator[None]:
    """Keep the programs of fits and runs beside JAX's compilation cache, as the command does.

    A later process then does not even trace them. One is reused only for the same model, shapes,
    source, packages, settings and processor; one that holds a function of yours is never kept.
    Damaged entries, JAX's too, are written anew. It holds for all threads, and does nothing unless
    `jax_compilation_cache_dir` is a local folder. Programs are kept only for a single CPU device,
    and only where nobody else can write.

    Args:
        max_bytes: At the end, the least recently used programs are deleted down to this size.
        own_folder: Whether JAX's entries count too, since no other project keeps its own there.
    """
    if not max_bytes >= 0:
        raise ValueError(f"`max_bytes` must be 0 or more, got {max_bytes!r}.")
    settings = jax.config.values
    place = str(settings["jax_compilation_cache_dir"] or "")
    if not place or "://" in place or not settings["jax_enable_compilation_cache"]:
        yield
        return
    cache = Path(place).absolute()
    folder = cache_folder.programs_folder(cache)
    cache_folder.heal(cache)
    try:
        with storing_in(None if folder is None else Store(folder, cores())):
            yield
    finally:
        cache_folder.trim(cache, max_bytes, jax_entries=own_folder)
