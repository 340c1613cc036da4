"""What is found for the members of a chunk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._jax.placement import on_cpu
from fracjax.methods._radau.march import fetch, store


class Results(NamedTuple):
    #: Arrays with a row per member.
    rows: Any
    #: Arrays that are summed over the members.
    totals: Any = ()

    def with_tile(self, index: Array, kept: Array, new: "Results") -> "Results":
        """`new` has a row for each of these members in both its parts."""

        def added(total: Array, rows: Array) -> Array:
            return total + jnp.sum(jnp.where(kept, rows.T, 0).T, axis=0)

        totals = jax.tree.map(added, self.totals, new.totals)
        if not on_cpu():
            index = jnp.where(kept, index, jnp.iinfo(index.dtype).max)
            rows = jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), self.rows, new.rows)
            return Results(rows, totals)

        # A single kernel cannot scatter. A member that is not kept will be written again.
        def one(k: Array, rows: Any) -> Any:
            return store(rows, fetch(new.rows, k), index[k])

        count = jnp.max(jnp.where(kept, jnp.arange(1, kept.size + 1), 0))
        return Results(lax.fori_loop(0, count, one, self.rows), totals)
