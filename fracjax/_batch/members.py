"""Telling what differs between the members of a batch from what they share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._batch.problems import Problems, in_order_of
from fracjax._numerics.arrays import is_traced
from fracjax._operators.symbols import Operator
from fracjax._solver.request import Call, Request
from fracjax._solver.solution import TracedProblem
from fracjax._solver.state import is_number_list

_AXES = ("y0", "operator", "args", "breaks")


@dataclasses.dataclass(frozen=True)
class BatchedLeaf:
    """Stands, among the shared inputs, for an array that has a row per member."""

    index: int


class Members(NamedTuple):
    shared: Request
    columns: list[Any]

    @property
    def size(self) -> int:
        return len(self.columns[0])

    def take(self, index: np.ndarray) -> "Members":
        return self._replace(columns=[column[index] for column in self.columns])

    def problems(self) -> Problems:
        def member(row: Sequence[Array]) -> TracedProblem:
            inputs = jax.tree.map(
                lambda leaf: row[leaf.index] if isinstance(leaf, BatchedLeaf) else leaf,
                self.shared.unpack(),
            )
            return TracedProblem.of(inputs, self.shared.structure)

        return Problems.of(member, self.columns)


def checked_axes(over: Any) -> tuple[str, ...]:
    names = (over,) if isinstance(over, str) else over
    if not isinstance(names, tuple | list | set) or not names or not {*names} <= {*_AXES}:
        raise ValueError(f"`over` must name one or more of {_AXES}, got {over!r}.")
    return tuple(names)


def _with_arrays(args: Any) -> Any:
    """A list of numbers is one value per member, as an array would be."""

    def convert(node: Any) -> Any:
        if not is_number_list(node) or len({np.shape(item) for item in node}) != 1:
            return node
        return jnp.asarray(node) if is_traced(node) else np.asarray(node)

    if hasattr(args, "columns"):  # a table of scenarios
        args = {name: np.asarray(args[name]) for name in args.columns}
    return jax.tree.map(convert, args, is_leaf=is_number_list)


def _shared_rank(operator: Operator, path: tuple) -> int:
    """The most axes that an operator's number has when it is the same for all members."""
    owner: Any = operator
    for key in path[:-1]:
        owner = getattr(owner, key.name) if hasattr(key, "name") else owner[key.idx]
    return int(getattr(path[-1], "name", None) in getattr(owner, "lists", ()))


def split_members(call: Call, over: tuple[str, ...]) -> tuple[Call, list[Any]]:
    """The call with a `BatchedLeaf` in place of each batched array, and those arrays."""
    columns: list[Any] = []
    counts: dict[str, int] = {}

    def split(name: str, tree: Any) -> Any:
        def place(path: tuple, leaf: Any) -> Any:
            rank = _shared_rank(tree, path) if name == "operator" else 0
            if hasattr(leaf, "__array__") and not eqx.is_array(leaf):
                leaf = np.asarray(leaf)
            if not eqx.is_array(leaf) or leaf.ndim <= rank:
                return leaf
            counts[name + jax.tree_util.keystr(path)] = len(leaf)
            columns.append(leaf)
            return BatchedLeaf(len(columns) - 1)

        before = len(columns)
        placed = jax.tree.map_with_path(place, _with_arrays(tree) if name == "args" else tree)
        if len(columns) == before:
            raise ValueError(
                f"`over` names {name}, but `{name}` has no array with a batch axis. Give each "
                "number that varies as an array, with a row per member."
            )
        return placed

    changed = {name: split(name, getattr(call.inputs, name)) for name in _AXES if name in over}
    if len({*counts.values()}) > 1:
        lengths = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(
            f"The arrays that `over` names must have one row per member, but {lengths}. Single "
            "numbers are shared; to share an array, let `f` close over it."
        )
    return call._replace(inputs=call.inputs._replace(**changed)), columns


def mesh_order(call: Call, columns: list[Any]) -> np.ndarray:
    """The members in an order that brings like operators and breaks together."""
    leaves = jax.tree.leaves((call.inputs.operator, call.inputs.breaks))
    shaping = [columns[x.index] for x in leaves if isinstance(x, BatchedLeaf)]
    return in_order_of(shaping, len(columns[0]))
