"""A user's state, which may be any pytree, as the flat real vector that methods work on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._jax.tracing import is_tracer
from fracjax._numerics.stays import Stays

_NUMBER = (int, float, complex, np.number, np.ndarray, Array)


def is_number_list(node: Any) -> bool:
    return isinstance(node, list | range) and all(
        isinstance(item, _NUMBER) or is_number_list(item) for item in node
    )


def _as_array(leaf: Any, name: str) -> Any:
    """NumPy's array if the values are known, so that checks stay off the device."""
    items = jax.tree.leaves(leaf) if isinstance(leaf, list) else [leaf]
    traced = any(is_tracer(item) for item in items)
    try:
        array = jnp.asarray(leaf) if traced else np.asarray(leaf)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` is a list of arrays of different shapes; use a tuple or a dictionary."
        ) from None
    if array.dtype.kind not in "fiucb":
        raise TypeError(f"`{name}` must hold numbers, got {leaf!r}.")
    return array


def _leaves(tree: Any, name: str) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_number_list)
    return [_as_array(leaf, name) for leaf in leaves], structure


def _join(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    known = all(isinstance(part, np.ndarray) for part in parts)
    return (np if known else jnp).concatenate(parts, axis=-1)


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """Where each leaf of the state lies. A complex state is its real parts, then its imaginary."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: bool
    #: The components that dwell times add after those.
    stays: Stays | None = None

    @classmethod
    def of(cls, y0: Any, batched: bool = False) -> tuple["StateLayout", Any]:
        """The layout of an initial state, and that state flat, with any batch axis first."""
        leaves, structure = _leaves(y0, "y0")
        shapes = tuple(leaf.shape[batched:] for leaf in leaves)
        layout = cls(structure, shapes, any(leaf.dtype.kind == "c" for leaf in leaves))
        if layout.size == 0:
            raise ValueError("`y0` is empty: it must hold at least one number.")
        if batched and len({leaf.shape[:1] or None for leaf in leaves} | {None}) != 2:
            raise ValueError("`over` names y0, so all its arrays need one leading batch axis.")
        return layout, layout._flat(leaves, batched)

    @property
    def size(self) -> int:
        """The number of components, a complex one counting once."""
        return sum(map(math.prod, self.shapes))

    @property
    def width(self) -> int:
        """The length of the vector that a method works on."""
        return self.size * (1 + self.is_complex) + (self.stays.hidden if self.stays else 0)

    def _flat(self, leaves: list[Any], batched: bool = False) -> Any:
        flat = _join([leaf.reshape(*leaf.shape[:batched], -1) for leaf in leaves])
        return (_join([flat.real, flat.imag]) if self.is_complex else flat).astype(float)

    def describe(self) -> str:
        return _describe(self.structure, self.shapes)

    def flatten(self, tree: Any, name: str, broadcast: bool = False) -> Any:
        """A tree that must be like the state; with `broadcast`, a number may stand for many."""
        if isinstance(tree, tuple) and self.structure.num_nodes == 1:
            tree = list(tree)
        leaves, structure = _leaves(tree, name)
        shapes = tuple(leaf.shape for leaf in leaves)
        if not self.is_complex and any(leaf.dtype.kind == "c" for leaf in leaves):
            raise TypeError(f"`{name}` is complex and `y0` is real: pass a complex `y0`.")
        if broadcast and structure.num_nodes == 1 and shapes == ((),):
            leaves, structure, shapes = (
                leaves * len(self.shapes),
                self.structure,
                ((),) * len(self.shapes),
            )
        if structure == self.structure and all(
            got == wanted
            or (got == () and (broadcast or wanted == (1,)))
            or (got, wanted) == ((1,), ())
            for got, wanted in zip(shapes, self.shapes, strict=True)
        ):
            filled = zip(leaves, self.shapes, strict=True)
            return self._flat(
                [
                    leaf * np.ones(shape, bool) if leaf.shape != shape else leaf
                    for leaf, shape in filled
                ]
            )
        if self._is_number_tuple() and shapes == ((self.size,),):
            return self._flat(leaves)
        raise ValueError(
            f"`{name}` must be like `y0`, {self.describe()}, but is {_describe(structure, shapes)}."
        )

    def _is_number_tuple(self) -> bool:
        return self.structure == jax.tree.structure((0,) * self.size)

    def unflatten(self, flat: Any) -> Any:
        """The state, with the leading axes of `flat` in front of every leaf."""
        if self.is_complex:
            flat = flat[..., : self.size] + 1j * flat[..., self.size :]
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return self.structure.unflatten(
            flat[..., end - math.prod(shape) : end].reshape((*flat.shape[:-1], *shape))
            for end, shape in zip(ends.tolist(), self.shapes, strict=True)
        )


def _describe(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> str:
    if not shapes:
        return "None"
    if structure.num_nodes == 1:
        return f"an array of shape {shapes[0]}" if shapes[0] else "a single number"
    return f"a tree with the shapes {structure.unflatten(shapes)}"
