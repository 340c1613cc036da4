"""Lining up an operator's numbers with the components of the state."""

from typing import Any

import jax
import numpy as np

from fracjax._numerics.arrays import is_traced
from fracjax._operators.composite import Blockwise, FractalFractional, TimeScaled
from fracjax._operators.symbols import (
    MultiTerm,
    Operator,
    Ordinary,
    check_limits,
    has_named_numbers,
)
from fracjax._solver.state import StateLayout


def _check_counts(operator: Operator, size: int, batched: bool) -> None:
    for name in operator.per_component:
        shape = np.shape(getattr(operator, name, 0))
        if shape[batched:] not in ((), (1,), (size,)):
            raise ValueError(
                f"{type(operator).__name__}: `{name}` must be one number or one for each of the "
                f"{size} components of `y0`, got shape {shape}."
            )
    if isinstance(operator, TimeScaled | FractalFractional):
        _check_counts(operator.operator, size, batched)
    if isinstance(operator, Blockwise):
        if sum(operator.sizes) != size:
            raise ValueError(
                f"Blockwise: `sizes` add up to {sum(operator.sizes)}, not the {size} of `y0`."
            )
        for block, block_size in zip(operator.operators, operator.sizes, strict=True):
            _check_counts(block, block_size, batched)


def _check_order_is_plain(operator: Operator, y0: Any, batched: bool) -> None:
    """JAX takes a dictionary's entries in the order of their keys, not as they were written."""
    if not isinstance(y0, dict) or list(y0) == sorted(y0):
        return
    for name in operator.per_component:
        if np.shape(getattr(operator, name, 0))[batched:] not in ((), (1,)):
            raise ValueError(
                f"{type(operator).__name__}: `y0` is a dictionary, so give `{name}` as a "
                f"dictionary with the same keys, {list(y0)}; a list could be read in two orders."
            )


def _by_component(named: dict, layout: StateLayout, batched: bool) -> Any:
    """Numbers given by name, in the order of the flat state; in a batch, a row for each member."""

    def flat(one: dict) -> Any:
        return StateLayout(layout.structure, layout.shapes, False).flatten(one, "operator", True)

    axes = jax.tree.map(lambda value: 0 if value.ndim else None, named)
    if not (batched and jax.tree.leaves(axes)):
        return flat(named)
    if len({len(value) for value in jax.tree.leaves(named) if value.ndim}) > 1:
        raise ValueError("`over` names operator, so all its arrays need one row per member.")
    return jax.vmap(flat, (axes,))(named)


def align_operator(operator: Any, layout: StateLayout, y0: Any, batched: bool) -> Operator:
    """The operator with one flat value per component wherever it has several."""
    if not isinstance(operator, Operator):
        raise TypeError(f"`operator` must be one such as fracjax.Caputo(0.9), got {operator!r}.")
    if has_named_numbers(operator):
        operator = jax.tree.map(
            lambda node: _by_component(node, layout, batched) if isinstance(node, dict) else node,
            operator,
            is_leaf=lambda node: isinstance(node, dict),
        )
        check_limits(operator)
    else:
        _check_order_is_plain(operator, y0, batched)
    _check_counts(operator, layout.size, batched)
    if not isinstance(operator, MultiTerm | TimeScaled | FractalFractional | Blockwise):
        return operator
    return jax.tree.map(_bounded, operator, is_leaf=lambda node: type(node) is MultiTerm)


def _bounded(node: Any) -> Any:
    """A MultiTerm whose orders are known to be at most 1 is spared the search for its poles."""
    if type(node) is not MultiTerm or is_traced(node.orders) or np.any(node.orders > 1):
        return node
    return MultiTerm(node.orders, node.coefficients, highest=1)


def for_complex_state(operator: Operator, size: int) -> Operator:
    """The operator on the real parts, then on the imaginary."""
    return operator if type(operator) is Ordinary else Blockwise([operator] * 2, [size] * 2)
