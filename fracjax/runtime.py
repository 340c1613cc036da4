"""For programs built on fracjax: the cores to share work among, and quicker compilation."""

import os

from fracjax._jax.compiler import quick_jit

__all__ = ["cores", "quick_jit"]


def cores() -> int:
    """How many CPU cores this process may use, which a scheduler may hold below the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
