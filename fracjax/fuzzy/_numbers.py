"""Fuzzy numbers: a range of values at each level of membership."""

import dataclasses
import math
from typing import Any

from fracjax._numerics.arrays import as_real


@dataclasses.dataclass(frozen=True)
class FuzzyNumber:
    """What `Interval`, `Triangular` and `Trapezoidal` have in common."""

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for name, value in list(vars(self).items()):
            number = as_real(value, name)
            if number.ndim or not math.isfinite(number):
                raise ValueError(f"{kind}: `{name}` must be one finite number, got {value!r}.")
            vars(self)[name] = float(number)
        if list(values := vars(self).values()) != sorted(values):
            raise ValueError(f"{kind} needs {' ≤ '.join(vars(self))}, got {tuple(values)}.")

    def cut(self, level: float) -> tuple[float, float]:
        """The least and greatest values with membership `level` or more; at 0, the support."""
        if not 0 <= level <= 1:
            raise ValueError(f"`level` must be between 0 and 1, got {level}.")
        low, core_low, core_high, high = self._corners()
        if level == 1:
            return core_low, core_high
        return (
            min(low + level * (core_low - low), core_low),
            max(high + level * (core_high - high), core_high),
        )

    def _corners(self) -> tuple[float, float, float, float]:
        raise NotImplementedError

    def _refuse_arithmetic(self, *_: Any) -> Any:
        raise TypeError(
            f"{self} is not a single number. Pass it, in `args` or `y0`, to `fuzzy.bands`. To "
            "compute an initial state from it, give `y0` as a function of `args`."
        )

    __float__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse_arithmetic
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse_arithmetic


@dataclasses.dataclass(frozen=True)
class Interval(FuzzyNumber):
    """Any value from `low` to `high`, at every level."""

    low: float
    high: float

    def _corners(self) -> tuple[float, float, float, float]:
        return self.low, self.low, self.high, self.high


@dataclasses.dataclass(frozen=True)
class Triangular(FuzzyNumber):
    """Membership rises from 0 at `low` to 1 at `peak`, and falls to 0 at `high`."""

    low: float
    peak: float
    high: float

    def _corners(self) -> tuple[float, float, float, float]:
        return self.low, self.peak, self.peak, self.high


@dataclasses.dataclass(frozen=True)
class Trapezoidal(FuzzyNumber):
    """Membership is 0 at `low` and `high`, and 1 from `core_low` to `core_high`."""

    low: float
    core_low: float
    core_high: float
    high: float

    def _corners(self) -> tuple[float, float, float, float]:
        return self.low, self.core_low, self.core_high, self.high
