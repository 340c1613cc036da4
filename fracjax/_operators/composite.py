"""Operators built from other operators."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_per_component
from fracjax._operators.symbols import Limit, Operator


class TimeScaled(Operator):
    """An operator with a time scale τ, Φ(τs)/τ, so that rates keep the unit 1/time.

    For Caputo's derivative this is τ^(a−1) D^a.
    """

    per_component: ClassVar[tuple[str, ...]] = ("time_scale",)
    operator: Operator
    time_scale: Any

    def __init__(self, operator: Operator, time_scale: Any):
        self.operator = operator
        self.time_scale = as_per_component(time_scale, "time_scale")

    def symbol(self, s: Array) -> Array:
        return self.operator.symbol(s * self.time_scale) / self.time_scale

    def jump(self) -> Any:
        jump = self.operator.jump()
        return None if jump is None else jump * self.time_scale

    def growth(self) -> Any:
        growth = self.operator.growth()
        return None if growth is None else growth / self.time_scale

    def takes_slope(self) -> Any:
        return self.operator.takes_slope()

    def limits(self) -> list[Limit]:
        positive = (self.time_scale > 0) & (self.time_scale < np.inf)
        return [Limit("time_scale", "positive", positive), *self.operator.limits()]


class Blockwise(Operator):
    """One operator for each block of components: `operators[k]` acts on the next `sizes[k]`.

    `Blockwise([operator, Caputo(1)], [d, 1])` adds an ordinary integral to a system of d states.
    """

    per_component: ClassVar[tuple[str, ...]] = ()
    operators: tuple[Operator, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, operators: Sequence[Operator], sizes: Sequence[int]):
        if len(operators) != len(sizes) or not sizes or min(sizes) < 1:
            raise ValueError("Blockwise: `sizes` must hold one positive count per operator.")
        self.operators = tuple(operators)
        self.sizes = tuple(sizes)

    def _joined(self, parts: Sequence[Any]) -> Array:
        blocks = [
            jnp.broadcast_to(part, (*jnp.shape(part)[:-1], size))
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return jnp.concatenate(blocks, axis=-1)

    def _optional(self, read: Callable[[Operator], Any]) -> Array | None:
        parts = [read(operator) for operator in self.operators]
        if all(part is None for part in parts):
            return None
        return self._joined([0.0 if part is None else part for part in parts])

    def symbol(self, s: Array) -> Array:
        points = [s] * len(self.sizes)
        if s.shape[-1] > 1:
            points = jnp.split(s, np.cumsum(self.sizes)[:-1], axis=-1)
        return self._joined([op.symbol(at) for op, at in zip(self.operators, points, strict=True)])

    def jump(self) -> Any:
        return self._optional(lambda operator: operator.jump())

    def growth(self) -> Any:
        return self._optional(lambda operator: operator.growth())

    def takes_slope(self) -> Any:
        return self._joined([operator.takes_slope() for operator in self.operators])

    def limits(self) -> list[Limit]:
        return [limit for operator in self.operators for limit in operator.limits()]
