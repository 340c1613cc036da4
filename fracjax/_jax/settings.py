"""The JAX settings under which our own code is traced, whatever the caller's are.

Reason: a GPU multiplies 32-bit matrices with a 10-bit mantissa unless asked not to, which no error
estimate can see; and we rely on NumPy's promotion rules. JAX traces derivative rules and lowerings
after the call has returned, so those need the settings too. Fallback: none is needed.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Full precision in matrix products, and the usual promotion. It serves as a decorator too."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def full_precision_by_default() -> contextlib.AbstractContextManager:
    """For a user's function, which keeps a precision that the user has chosen."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
