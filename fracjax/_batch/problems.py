"""The members' problems as one pytree, whose leaves either have a row per member or are shared."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.rates import Rates
from fracjax._solver.solution import TracedProblem
from fracjax.methods._base import Problem, Settings

#: Values for some of the leaves, by their index.
Leaves = dict[int, Array]


def shaping(problem: Problem) -> Any:
    """The parts on which a mesh's weights depend."""
    return problem.operator, edge_times(problem)


def edge_times(problem: Problem) -> Any:
    return problem.breaks, problem.events and problem.events.times


def in_order_of(columns: list[Any], count: int) -> np.ndarray:
    """So many members, sorted by these columns."""
    tables = (np.asarray(x).reshape(count, -1) for x in columns if x.size)
    keys = [key for table in tables for key in table.T if np.any(key != key[0])]
    return np.lexsort(keys[::-1]) if keys else np.arange(count)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["leaves"], meta_fields=["structure", "batched"]
)
@dataclasses.dataclass(frozen=True)
class Problems:
    #: Those of a `TracedProblem`. `y0` always has a row per member.
    leaves: list[Array]
    structure: Any
    batched: tuple[bool, ...]

    @classmethod
    def of(cls, member: Callable[[list[Array]], TracedProblem], columns: list[Array]) -> "Problems":
        """From a function of one row of each column."""
        seen: dict[str, Any] = {}

        @jax.custom_batching.custom_vmap
        def observe(leaves: list[Array]) -> list[Array]:
            return leaves

        @observe.def_vmap
        def record(_: int, batched: list, leaves: list[Array]) -> tuple[list, list]:
            seen["batched"] = batched[0]
            return leaves, batched[0]

        def leaves_of(row: list[Array]) -> list[Array]:
            leaves, seen["structure"] = jax.tree.flatten(member(row))
            return leaves

        jax.eval_shape(jax.vmap(lambda row: observe(leaves_of(row))), columns)
        y0 = seen["structure"].unflatten(range(len(seen["batched"]))).problem.y0
        batched = tuple(flag or index == y0 for index, flag in enumerate(seen["batched"]))
        leaves = jax.vmap(leaves_of, out_axes=[0 if flag else None for flag in batched])(columns)
        return cls(leaves, seen["structure"], batched)

    @property
    def stacked(self) -> TracedProblem:
        """With the leading axes left on: for what is static or known to be shared."""
        return self.structure.unflatten(self.leaves)

    @property
    def size(self) -> int:
        return len(self.stacked.problem.y0)

    @property
    def settings(self) -> Settings:
        return self.stacked.settings

    @property
    def rates(self) -> Rates:
        """For what is static in f."""
        f = self.stacked.problem.f
        assert isinstance(f, Rates)
        return f

    def indices(self, part: Callable[[Problem], Any]) -> list[int]:
        """The leaves that make up a part of the problem."""
        return jax.tree.leaves(part(self.structure.unflatten(range(len(self.leaves))).problem))

    def differ_in(self, part: Callable[[Problem], Any]) -> bool:
        return any(self.batched[index] and self.leaves[index].size for index in self.indices(part))

    def mesh_order(self) -> np.ndarray:
        """The members in an order that brings like operators and breaks together."""
        columns = [self.leaves[index] for index in self.indices(shaping) if self.batched[index]]
        return in_order_of(columns, self.size)

    def problems(self) -> "Problems":
        return self

    def _rows(self, index: Any) -> list[Array]:
        def rows(leaf: Any) -> Array:
            on_host = isinstance(index, np.ndarray)
            return leaf[index] if on_host else jnp.take(leaf, index, axis=0, mode="clip")

        pairs = zip(self.leaves, self.batched, strict=True)
        return [rows(leaf) if flag else leaf for leaf, flag in pairs]

    def take(self, index: Any) -> "Problems":
        return dataclasses.replace(self, leaves=self._rows(index))

    def member(self, index: Array | int) -> TracedProblem:
        return self.structure.unflatten(self._rows(index))

    def map(self, function: Callable, *extras: Any, in_axes: Any = 0, out_axes: Any = 0) -> Any:
        """`function(member, *extras)` under `vmap`; `in_axes` is for the tuple of extras."""
        axes = [0 if flag else None for flag in self.batched]

        def one(leaves: list[Array], extras: tuple) -> Any:
            return function(self.structure.unflatten(leaves), *extras)

        return jax.vmap(one, (axes, in_axes), out_axes)(self.leaves, extras)

    def rows_of(self, indices: Iterable[int]) -> Leaves:
        """These leaves with a row per member, though they be shared."""
        rows = {index: self.leaves[index] for index in indices}
        return {
            index: x if self.batched[index] else jnp.broadcast_to(x, (self.size, *x.shape))
            for index, x in rows.items()
        }

    def with_rows(self, rows: Leaves) -> "Problems":
        leaves = [rows.get(*numbered) for numbered in enumerate(self.leaves)]
        batched = tuple(flag or index in rows for index, flag in enumerate(self.batched))
        return Problems(leaves, self.structure, batched)
