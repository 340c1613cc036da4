"""One number of a study: its value, its bounds and its prior, checked."""

import datetime
import math
from typing import Any, NamedTuple

from fitting._base.clock import to_clock
from fitting._studies.checks import as_number, check_choice
from fitting._studies.data import Fitted, Prior, StudyData, StudyError
from fracjax.models import quoted

PRIORS = ("normal", "lognormal", "gamma", "beta", "exponential")


class Range(NamedTuple):
    """What a kind of number may be. A fit stays `margin` away from an end that is `open`."""

    lower: float = -math.inf
    upper: float = math.inf
    open_below: bool = False
    open_above: bool = False
    margin: float = 0.0

    def check(self, key: str, value: float) -> None:
        above = value > self.lower if self.open_below else value >= self.lower
        below = value < self.upper if self.open_above else value <= self.upper
        if math.isfinite(value) and above and below:
            return
        ends = [
            f"{'above' if self.open_below else 'at least'} {self.lower:g}",
            f"{'below' if self.open_above else 'at most'} {self.upper:g}",
        ]
        wanted = [end for end, at in zip(ends, self[:2], strict=True) if math.isfinite(at)]
        raise StudyError(f"{key}: must be {' and '.join(wanted) or 'finite'}, got {value:g}.")


#: `rate` is kept from turning negative unless its bounds say otherwise.
RANGES = {
    "any": Range(),
    "rate": Range(),
    "time": Range(),
    # What a random effect holds, or its sd. The mixed model sets these, and no search does.
    "effect": Range(),
    "positive": Range(0, open_below=True),
    "sigma": Range(0, open_below=True),
    "not negative": Range(0),
    "fraction": Range(0, 1),
    "correlation": Range(0, 1, open_above=True, margin=0.001),
    "term order": Range(0, 4),
    "caputo order": Range(0, 4, open_below=True, margin=0.01),
    "dimension": Range(0, 1, open_below=True, margin=0.4),
    "order": Range(0, 1, open_below=True, margin=0.01),
}


class Parameter(NamedTuple):
    """A place in the vector of values. The `value` of a fitted one is its start."""

    name: str
    #: Where the study gives it.
    key: str
    #: A key of `RANGES`.
    kind: str
    value: float
    fitted: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | None = None

    @property
    def is_order(self) -> bool:
        return self.kind in ("caputo order", "order", "term order", "dimension")


class Ratio(NamedTuple):
    """The range of one fitted parameter over another, as of a dwell time's sd over its mean."""

    above: int
    below: int
    least: float
    most: float


def read_time(key: str, value: Any, study: StudyData) -> float:
    """A date or a number, as a reading of the model's clock."""
    if isinstance(value, str):
        raise StudyError(
            f"{key}: must be a finite number, or a date as YYYY-MM-DD, got {quoted(value)}."
        )
    if not isinstance(value, datetime.date):
        return as_number(key, value)
    if not isinstance(study.start, datetime.date):
        raise StudyError(f"{key}: is a date, so model.start must be one too.")
    return float(to_clock(study.start, value))


def read_parameter(
    name: str, key: str, kind: str, given: Any, default: Any, study: StudyData
) -> Parameter:
    """A number, a date or a `Fitted`, which falls back on `default` for its start."""
    parts = (given.start, given.min, given.max) if isinstance(given, Fitted) else (given,)
    if kind in ("any", "rate") and any(isinstance(part, datetime.date) for part in parts):
        kind = "time"

    def read(key: str, value: Any) -> float:
        return read_time(key, value, study) if kind == "time" else as_number(key, value)

    allowed = RANGES[kind]
    if not isinstance(given, Fitted):
        value = read(key, given)
        allowed.check(key, value)
        return Parameter(name, key, kind, value)
    if given.start is None and default is None:
        raise StudyError(f"{key}.start: is missing, and there is no default to start from.")
    lower, upper = (
        None if bound is None or (isinstance(bound, float) and bound == end) else read(at, bound)
        for at, bound, end in (
            (f"{key}.min", given.min, -math.inf),
            (f"{key}.max", given.max, math.inf),
        )
    )
    if lower is not None and upper is not None and lower >= upper:
        raise StudyError(f"{key}: min must be below max, got {given.min} and {given.max}.")
    for end, bound in (("min", lower), ("max", upper)):
        if bound is not None:
            Range(*allowed[:2]).check(f"{key}.{end}", bound)
    start = default if given.start is None else read(f"{key}.start", given.start)
    inside = min(
        max(start, -math.inf if lower is None else lower), math.inf if upper is None else upper
    )
    if given.start is not None and inside != start:
        raise StudyError(f"{key}.start: {given.start} is outside its min and max.")
    start = inside
    allowed.check(f"{key}.start", start)
    if lower is None:
        lower = 0.0 if kind == "rate" and start > 0 and given.min is None else allowed.lower
    if upper is None and kind in ("caputo order", "term order"):
        # An order stays among those that take the same initial derivatives.
        upper = max(math.ceil(start), math.floor(lower) + 1)
        upper = min(
            1.99 if upper == 2 and start <= 1.99 and lower < 1.99 else float(upper), allowed.upper
        )
    upper = allowed.upper if upper is None else upper
    if allowed.open_below and lower == allowed.lower:
        lower = min(start, allowed.margin or 1e-8 * start)
    if allowed.open_above and upper == allowed.upper:
        upper = max(start, upper - allowed.margin)
    if given.prior is not None:
        _check_prior(f"{key}.prior", given.prior)
        if given.prior.distribution != "normal":
            lower = max(lower, 0.0)
            upper = min(upper, 1.0) if given.prior.distribution == "beta" else upper
        if not lower <= start <= upper:
            raise StudyError(f"{key}.start: a {given.prior.distribution} prior rules out {start}.")
    if lower >= upper:
        raise StudyError(f"{key}: its bounds leave only {start:g}. Give that number to fix it.")
    return Parameter(name, key, kind, start, True, lower, upper, given.prior)


def _check_prior(key: str, prior: Prior) -> None:
    if not isinstance(prior, Prior):
        raise StudyError(f"{key}: must be a Prior, got {quoted(prior)}.")
    check_choice(f"{key}.distribution", prior.distribution, PRIORS)
    mean = as_number(f"{key}.mean", prior.mean)
    if prior.distribution != "normal":
        RANGES["positive"].check(f"{key}.mean", mean)
    if prior.distribution == "exponential":
        if prior.sd is not None:
            raise StudyError(f"{key}.sd: an exponential prior takes only a mean, 1/rate.")
        return
    sd = as_number(f"{key}.sd", prior.sd)
    RANGES["positive"].check(f"{key}.sd", sd)
    if not 1e-100 < sd < 1e100 or abs(mean) > 1e12 * sd:
        raise StudyError(f"{key}.sd: {sd:g} is too extreme for a mean of {mean:g}.")
    if prior.distribution == "beta" and sd**2 >= mean * (1 - mean):
        raise StudyError(f"{key}: a beta prior needs a mean below 1, and sd² < mean (1 − mean).")
