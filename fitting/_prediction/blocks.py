"""Programs that take members one after another, a block at a time.

A program sees a block of fixed size and loops over its live rows, so any number of members shares
one compilation, and a member that has finished costs nothing.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax import runtime

_BLOCK = 32


def over_live(function: Callable[[Any], Any], block: Any, count: Array) -> Any:
    """Inside a program: `function` of each of a block's first `count` rows; zeros for the rest."""
    function = jax.jit(function)
    shapes = function.eval_shape(jax.tree.map(lambda rows: rows[0], block))

    def visit(index: Array, found: Any) -> Any:
        row = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, 0, False), block)
        return jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, index, 0),
            found,
            function(row),
        )

    size = len(jax.tree.leaves(block)[0])
    blank = jax.tree.map(lambda one: jnp.zeros((size, *one.shape), one.dtype), shapes)
    return lax.fori_loop(0, count, visit, blank)


def in_blocks(
    program: Callable[[Any, Any], Any], batch: Any, workers: int = 1, size: int = _BLOCK
) -> Any:
    """`program(block, count)` over all the rows of a batch, `size` at a time, as NumPy arrays."""
    total = len(jax.tree.leaves(batch)[0])
    parts = min(total, workers * -(-total // (workers * size)))

    def run(rows: np.ndarray) -> Any:
        filled = rows[np.minimum(np.arange(size), len(rows) - 1)]
        block = jax.tree.map(lambda field: field[filled], batch)
        found = program(block, np.int32(len(rows)))
        return jax.tree.map(lambda field: np.asarray(field)[: len(rows)], found)

    blocks = np.array_split(np.arange(total), parts)
    if min(workers, parts) == 1:
        found = list(map(run, blocks))
    else:
        # A block runs on one core.
        with ThreadPoolExecutor(min(workers, parts)) as pool:
            found = list(pool.map(runtime.with_caller_settings(run), blocks))
    return jax.tree.map(lambda *fields: np.concatenate(fields), *found)
