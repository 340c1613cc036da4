"""A dwell time as a model says it."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from fracjax._operators.distributions import DISTRIBUTIONS, Distribution, MittagLeffler, Spread
from fracjax.models._expression import Expression
from fracjax.models._names import check_known, quoted

Number = float | str


@dataclasses.dataclass(frozen=True)
class Dwell:
    """How long people stay in a state. Each number may be an expression of the parameters.

    Attributes:
        distribution: "gamma", "lognormal" or "weibull", with a `mean` and an `sd`; "exponential",
            with a `mean`; or "mittag_leffler", with a `scale` and an `order`.
        cv: The coefficient of variation, sd / mean, in place of `sd`.
    """

    distribution: str
    _: dataclasses.KW_ONLY
    mean: Number | None = None
    sd: Number | None = None
    cv: Number | None = None
    scale: Number | None = None
    order: Number | None = None

    def __post_init__(self) -> None:
        wanted = self.numbers_of(self.distribution, self.numbers)
        for name, value in self.numbers.items():
            vars(self)[name] = as_written(value, name)
        if not any(isinstance(value, str) for value in self.numbers.values()):
            self.check({name: self.numbers[name] for name in wanted})

    @staticmethod
    def numbers_of(distribution: Any, given: Any) -> tuple[str, ...]:
        """The names of a distribution's numbers. It raises unless just those are `given`."""
        if not isinstance(distribution, str):
            raise TypeError(f"`distribution` must be one of {', '.join(DISTRIBUTIONS)}.")
        check_known([distribution], DISTRIBUTIONS, "distribution", "`distribution`")
        wanted = [field.name for field in dataclasses.fields(DISTRIBUTIONS[distribution])]
        wanted = ["cv" if name == "sd" and "cv" in given else name for name in wanted]
        if {*wanted} != {*given}:
            raise ValueError(
                f"The {distribution} distribution takes {' and '.join(map('`{}`'.format, wanted))},"
                f" got {', '.join(map('`{}`'.format, given)) or 'no number'}."
            )
        return tuple(wanted)

    @property
    def numbers(self) -> dict[str, Number]:
        """Those that are given, by name."""
        return {k: x for k, x in vars(self).items() if k != "distribution" and x is not None}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest `cv` or `order` that can be solved, if it has one."""
        kind = DISTRIBUTIONS[self.distribution]
        if issubclass(kind, MittagLeffler):
            return {"order": (kind.least_order, 1.0)}
        return {"cv": kind.cv_range} if issubclass(kind, Spread) else {}

    def at(self, values: Mapping[str, Any]) -> Distribution:
        """The distribution as `Dwelling` takes it, given the value of each of its `numbers`."""
        values = dict(values)
        if "cv" in values:
            values["sd"] = values.pop("cv") * values["mean"]
        return DISTRIBUTIONS[self.distribution](**values)

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise a `ValueError` if these values of its `numbers` are out of range."""
        for name, wanted, holds in self.at(values).limits():
            if not np.all(holds):
                holds, *given = np.broadcast_arrays(holds, *values.values())
                got = " and ".join(map("{} = {:g}".format, values, (x[~holds][0] for x in given)))
                raise ValueError(f"The {name} must be {wanted}. Got {got}.")

    def __str__(self) -> str:
        shown = (f"{k} {x if isinstance(x, str) else f'{x:g}'}" for k, x in self.numbers.items())
        return f"{self.distribution}({', '.join(shown)})"


def as_written(value: Any, name: str) -> Number:
    """A finite number, or the text of an expression."""
    if isinstance(value, str | Expression):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"`{name}` must be a finite number or an expression, got {quoted(value)}.")
    return float(value)


def as_dwell(given: Any) -> Dwell:
    if isinstance(given, Dwell):
        return given
    if not isinstance(given, Mapping) or "distribution" not in given:
        raise TypeError(
            f"`dwell` must be such as Dwell('gamma', mean=5, sd=2), or a mapping with a "
            f"`distribution`; got {quoted(given)}."
        )
    Dwell.numbers_of(given["distribution"], [key for key in given if key != "distribution"])
    return Dwell(**given)
