"""Whether the step being traced will carry many tangents side by side, as under `jax.jacfwd`.

The mathematics is the same. But what XLA does quickest for one tangent, it does slowly for many.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_COUNT = contextvars.ContextVar("tangents", default=1)


def tangent_count() -> int:
    return _COUNT.get()


@contextlib.contextmanager
def carrying(count: int) -> Iterator[None]:
    token = _COUNT.set(count)
    try:
        yield
    finally:
        _COUNT.reset(token)
