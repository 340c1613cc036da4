"""Operators built from other operators."""

import functools
from collections.abc import Sequence
from operator import and_
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_per_component
from fracjax._operators.poles import Poles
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

    def takes_derivative(self, count: int) -> Any:
        return self.operator.takes_derivative(count)

    def initial_terms(self, elapsed: Array, derivatives: Array) -> Array | None:
        scale = jnp.broadcast_to(self.time_scale, derivatives.shape[1:])
        if self.operator.initial_terms(elapsed, derivatives) is None:
            return None
        if np.size(self.time_scale) > 1:
            raise ValueError("TimeScaled: initial derivatives of MultiTerm need one `time_scale`.")
        scaled = derivatives * scale ** np.arange(1, len(derivatives) + 1)[:, None]
        terms = self.operator.initial_terms(elapsed / scale[0], scaled)
        return None if terms is None else terms / scale

    def poles(self) -> Poles | None:
        if (poles := self.operator.poles()) is None:
            return None
        scales = jnp.atleast_1d(self.time_scale)
        residues = poles.residues[:, None] * np.eye(scales.size, dtype=scales.dtype)
        places = (poles.places[:, None] / scales).ravel()
        return Poles(places, residues.reshape(places.size, -1))

    def mode_density(self) -> float:
        return self.operator.mode_density()

    def fractal_dimension(self) -> Any:
        return self.operator.fractal_dimension()

    def is_classical(self) -> Any:
        return self.operator.is_classical()

    def limits(self) -> list[Limit]:
        positive = (self.time_scale > 0) & (self.time_scale < np.inf)
        return [Limit("time_scale", "positive", positive), *self.operator.limits()]


class FractalFractional(Operator):
    """An operator with a fractal dimension b in (0, 1]: y = y0 + K ∗ (b t^(b−1) f).

    K is the kernel of `operator`, and t is counted from `t0` (Atangana, 2017). Below b = 0.4
    a solve at the default tolerance can fail, since the first instants cannot be resolved.
    """

    per_component: ClassVar[tuple[str, ...]] = ("dimension",)
    operator: Operator
    dimension: Any

    def __init__(self, operator: Operator, dimension: Any):
        if not isinstance(operator, Operator) or operator.fractal_dimension() is not None:
            raise TypeError(
                f"FractalFractional: `operator` must be one such as Caputo(0.9), got {operator!r}."
            )
        self.operator = operator
        self.dimension = as_per_component(dimension, "dimension")

    def symbol(self, s: Array) -> Array:
        return self.operator.symbol(s)

    def jump(self) -> Any:
        return self.operator.jump()

    def growth(self) -> Any:
        return self.operator.growth()

    def takes_slope(self) -> Any:
        return self.operator.takes_slope()

    def mode_density(self) -> float:
        return self.operator.mode_density()

    def fractal_dimension(self) -> Any:
        return self.dimension

    def is_classical(self) -> Any:
        return False

    def limits(self) -> list[Limit]:
        holds = (self.dimension > 0) & (self.dimension <= 1)
        return [
            Limit("dimension", "above 0 and at most 1", holds),
            Limit("orders", "below 2, and at most 1 in a MultiTerm", self.operator.is_classical()),
            *self.operator.limits(),
        ]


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

    def _optional(self, parts: Sequence[Any], default: float = 0.0) -> Array | None:
        if all(part is None for part in parts):
            return None
        return self._joined([default if part is None else part for part in parts])

    def symbol(self, s: Array) -> Array:
        points = [s] * len(self.sizes)
        if s.shape[-1] > 1:
            points = jnp.split(s, np.cumsum(self.sizes)[:-1], axis=-1)
        return self._joined([op.symbol(at) for op, at in zip(self.operators, points, strict=True)])

    def jump(self) -> Any:
        return self._optional([operator.jump() for operator in self.operators])

    def growth(self) -> Any:
        return self._optional([operator.growth() for operator in self.operators])

    def takes_slope(self) -> Any:
        return self._joined([operator.takes_slope() for operator in self.operators])

    def takes_derivative(self, count: int) -> Any:
        return self._joined([operator.takes_derivative(count) for operator in self.operators])

    def initial_terms(self, elapsed: Array, derivatives: Array) -> Array | None:
        blocks = zip(
            self.operators, jnp.split(derivatives, np.cumsum(self.sizes)[:-1], axis=1), strict=True
        )
        return self._optional([operator.initial_terms(elapsed, own) for operator, own in blocks])

    def poles(self) -> Poles | None:
        found = []
        for block, operator in enumerate(self.operators):
            if (poles := operator.poles()) is not None:
                parts = [
                    poles.residues if k == block else 0 * poles.residues[:, :1]
                    for k in range(len(self.sizes))
                ]
                found.append(Poles(poles.places, self._joined(parts)))
        return Poles(*map(jnp.concatenate, zip(*found, strict=True))) if found else None

    def mode_density(self) -> float:
        return max(operator.mode_density() for operator in self.operators)

    def fractal_dimension(self) -> Any:
        return self._optional([operator.fractal_dimension() for operator in self.operators], 1.0)

    def is_classical(self) -> Any:
        return functools.reduce(and_, (np.all(op.is_classical()) for op in self.operators))

    def limits(self) -> list[Limit]:
        return [limit for operator in self.operators for limit in operator.limits()]
