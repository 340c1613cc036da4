"""Coordinates in which a unit is a large change of any parameter, whatever its size."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fitting._studies.parameters import Parameter, Ratio

#: The standard deviation in x of the mixed model's prior on a parameter that has none of its own.
WEAK = 3.0
_ORDER_UNIT = 0.2
_TIME_UNITS_PER_SPAN = 20
# Below this share of its start, a parameter moves linearly, so that it can reach or cross zero.
_KNEE = 0.05
_SIGNED_KNEE = 0.3


@dataclass(frozen=True, eq=False)
class Coordinates:
    """x = asinh(value / unit), a logarithm that passes through zero; or value / unit if `linear`.

    Bounds stay bounds, and can be reached exactly. A bound on the ratio of two values is no box,
    so an x beyond it stands for the nearest values within it.
    """

    unit: np.ndarray
    linear: np.ndarray
    least: np.ndarray
    most: np.ndarray
    #: Their places are those in x.
    ratios: tuple[Ratio, ...] = ()

    @classmethod
    def of(
        cls,
        parameters: Sequence[Parameter],
        dates: np.ndarray,
        span: float,
        ratios: Sequence[Ratio] = (),
    ) -> "Coordinates":
        return cls(
            np.array([_unit(*pair, span) for pair in zip(parameters, dates, strict=True)], float),
            dates | np.array([parameter.is_order for parameter in parameters], dtype=bool),
            np.array([parameter.lower for parameter in parameters], dtype=float),
            np.array([parameter.upper for parameter in parameters], dtype=float),
            tuple(ratios),
        )

    @functools.cached_property
    def lower(self) -> np.ndarray:
        return self.to_x(self.least)

    @functools.cached_property
    def upper(self) -> np.ndarray:
        return self.to_x(self.most)

    def to_x(self, values: np.ndarray) -> np.ndarray:
        scaled = values / self.unit
        return np.where(self.linear, scaled, np.arcsinh(scaled))

    def to_values(self, x: np.ndarray) -> np.ndarray:
        values = self.unit * np.where(self.linear, x, np.sinh(self._curved(x)))
        values = np.minimum(np.maximum(values, self.least), self.most)
        values = np.where(x <= self.lower, self.least, np.where(x >= self.upper, self.most, values))
        return self.within_ratios(values)

    def within_ratios(self, values: np.ndarray) -> np.ndarray:
        values = values.copy() if self.ratios else values
        for above, below, least, most in self.ratios:
            own = values[..., below]
            values[..., above] = np.clip(values[..., above], least * own, most * own)
        return values

    def chained(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Slopes in x, from those in the values (the last axis of both)."""
        slopes = slopes.copy() if self.ratios else slopes
        for (above, below, *_), side in zip(self.ratios, self._sides(x), strict=True):
            values = self.to_values(x)
            slopes[..., below] += (
                abs(side) * slopes[..., above] * values[..., above] / values[..., below]
            )
            slopes[..., above] *= side == 0
        return slopes * self.slope(x)

    def returned(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """x, put back on the bound of a ratio wherever the slopes in the values lead inside."""
        x, projected = x.copy(), self.to_x(self.to_values(x)) if self.ratios else x
        for (above, *_), side in zip(self.ratios, self._sides(x), strict=True):
            inwards = side * slopes[..., above] > 0
            x[..., above] = np.where(inwards, projected[..., above], x[..., above])
        return x

    def _sides(self, x: np.ndarray) -> list[np.ndarray]:
        """For each ratio, 1 where x lies above its range and −1 where below."""
        excess = x - self.to_x(self.to_values(x)) if self.ratios else x
        return [np.sign(excess[..., each.above].round(9)) for each in self.ratios]

    def slope(self, x: np.ndarray) -> np.ndarray:
        """d value / dx."""
        return self.unit * np.cosh(self._curved(x))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def on_bound(self, x: np.ndarray) -> np.ndarray:
        return (x <= self.lower) | (x >= self.upper)

    def too_coarse(self, values: np.ndarray) -> np.ndarray:
        """Which values have turned out far smaller than their starts."""
        return ~self.linear & (values != 0) & (np.abs(values) < self.unit / 30)

    def refined(self, values: np.ndarray) -> "Coordinates":
        return replace(self, unit=np.where(self.too_coarse(values), np.abs(values), self.unit))

    def suited_to(self, values: np.ndarray, errors: np.ndarray) -> "Coordinates":
        """For intervals: logarithmic where a positive value is well clear of zero, else linear."""
        clear = ~self.linear & (self.least >= 0) & (values > 2 * errors)
        return replace(self, unit=np.where(clear, 1e-8 * values, self.unit), linear=~clear)

    def _curved(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.linear, 0.0, np.minimum(np.maximum(x, -600), 600))


def _unit(parameter: Parameter, is_date: bool, span: float) -> float:
    width = parameter.upper - parameter.lower
    if parameter.is_order:
        return _ORDER_UNIT
    if is_date:
        return min(span / _TIME_UNITS_PER_SPAN, width / 4)
    size = abs(parameter.value) or (width / 10 if np.isfinite(width) else 1.0)
    if parameter.lower > 0:
        return min(_KNEE * size, parameter.lower)
    return size * (_SIGNED_KNEE if parameter.lower < 0 else _KNEE)
