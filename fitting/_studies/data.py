"""A study: what to fit or simulate, as plain data that mirrors a study file."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from fitting._base.errors import InputError
from fitting.cases import CaseSeries
from fracjax.models import Dwell, Model

#: A date, or a number on the model's clock. With a dated `start` the clock counts days from it.
Time: TypeAlias = datetime.date | float
#: Fewer draws than this give no 95% interval.
LEAST_DRAWS = 20


class StudyError(InputError):
    """A mistake in a study. The message names the key as a study file spells it."""


@dataclass(frozen=True)
class Prior:
    """A prior density, cut off at the parameter's bounds.

    Attributes:
        distribution: `normal`, `lognormal`, `gamma` or `beta`, each given by `mean` and `sd`, or
            `exponential`, given by `mean` alone.
        mean: The mean of the parameter itself, never of its logarithm, before the cut.
        sd: Its standard deviation, likewise.
    """

    distribution: str
    mean: float
    sd: float | None = None


@dataclass(frozen=True)
class Fitted:
    """A parameter to estimate. One whose `start` or bounds are dates is a date.

    Attributes:
        start: Where the search begins. If None, the model's default.
        min: The lower bound, which the estimate may reach. If None, the natural one of an order,
            a scale or a fraction; 0 for a model's parameter that starts positive.
        max: The upper bound, likewise. An order that starts at 1 or below stays there.
        prior: With any prior, the estimate is the posterior mode.
    """

    start: Time | None = None
    min: Time | None = None
    max: Time | None = None
    prior: Prior | None = None


#: A fixed number, a fitted one, or an expression of constant parameters.
Value: TypeAlias = float | Fitted | str


@dataclass(frozen=True)
class Piecewise:
    """A rate that is constant between breaks. Its pieces are named `beta[0]`, `beta[1]`, ...

    Attributes:
        values: One more than there are breaks. At a break's own time the earlier value holds.
        breaks: Ascending times. One that is `Fitted` is named `beta.breaks[0]`, ...; rates share
            a break by naming a parameter here.
    """

    values: tuple[Value, ...]
    breaks: tuple[Time | Fitted | str, ...]


@dataclass(frozen=True)
class Spline:
    """A positive rate that changes smoothly. Its values are named `beta[0]`, `beta[1]`, ...

    Its logarithm is a cubic spline through the knots, which levels off at the first and the last
    and is constant beyond them.

    Attributes:
        values: The rate at each knot.
        knots: At least two ascending times.
    """

    values: tuple[Value, ...]
    knots: tuple[Time, ...]


@dataclass(frozen=True)
class Walk:
    """A positive rate whose logarithm is a random walk from knot to knot, smoothed as a spline.

    Attributes:
        walk: The rate at the start, which results give under the rate's own name.
        every: The time between knots.
        sd: Of a step in the logarithm. If None it is estimated, and named `beta.sd`.
        half_life: In a forecast, the time in which half of R(t)'s distance from 1 fades. By default
            half of `every`, and with dates at least 4 days. Infinity keeps the last rate.
    """

    walk: Value
    every: float
    sd: float | None = None
    half_life: float | None = None


@dataclass(frozen=True)
class Covariate:
    """A rate that is read from data, such as mobility, temperature or doses.

    Attributes:
        data: The series, from `read_cases`.
        between: `linear` joins the rows; with `constant`, a value holds until the next row.
        gaps: `refuse` a missing row, or `bridge` it as `between` says.
        beyond: `refuse` a time before the first row or after the last, or `hold` that row's value.
    """

    data: CaseSeries
    between: str
    gaps: str = "refuse"
    beyond: str = "refuse"


Declaration: TypeAlias = Value | datetime.date | Piecewise | Spline | Covariate | Walk


@dataclass(frozen=True)
class Event:
    """A sudden change of the states, such as a vaccination day or a dose. Memory is kept.

    What it fits is named after it: `event[1].at` and `event[1].amount`, or `NAME.at`.

    Attributes:
        at: A time, or several.
        when: In place of `at`, an expression. The event fires as that crosses 0.
        source: The state that loses `amount`; `from` in a study file.
        target: The state that gains it; `to` in a study file.
        amount: A number, or an expression of the states just before and of the parameters.
        set: In place of those three, the new value of each state that changes.
        every: Repeats `at` with this period.
        direction: 1 fires only as `when` rises, −1 only as it falls, and 0 for both.
        name: What results call it.
    """

    at: Value | datetime.date | tuple[Value | datetime.date, ...] | None = None
    when: str | None = None
    source: str | None = None
    target: str | None = None
    amount: Value | None = None
    set: Mapping[str, Value] = field(default_factory=dict)
    every: Value | None = None
    direction: int = 0
    name: str | None = None


@dataclass(frozen=True)
class Delay:
    """A random time from an event to its report. Its fields are those of `fracjax.models.Dwell`.

    Each number may be `Fitted` too, and is then named as `cases.delay.mean`.
    """

    distribution: str
    mean: Value | None = None
    sd: Value | None = None
    cv: Value | None = None
    scale: Value | None = None
    order: Value | None = None

    @property
    def numbers(self) -> dict[str, Value]:
        """Those that are given, by name."""
        return {k: x for k, x in vars(self).items() if k != "distribution" and x is not None}


@dataclass(frozen=True)
class Observation:
    """One stream of data, and how it arises from the model. Give `level` or `incidence`.

    Its own parameters are named after it: `in_bed.sigma`, `cases.overdispersion`,
    `cases.reporting`, `cases.delay`, `cases.monday`, `cases.correlation`.

    Attributes:
        data: The series, from `read_cases`.
        level: An expression of states, parameters and flows' running totals, such as
            `infection.total`, read at each time.
        incidence: A flow's name, or an expression of flows, states and parameters, integrated
            over the interval that each count covers.
        likelihood: `normal`, `lognormal`, `poisson` or `negative_binomial`.
        sigma: The standard deviation of a normal likelihood, or of the logarithm in a lognormal
            one. Fitted if None.
        overdispersion: k in the negative binomial's variance m + k m², so 1/φ. Fitted if None.
        reporting: The fraction that is reported. It may change with time as a rate does, and under
            a normal or lognormal likelihood it may be given above 1.
        delay: The time from an event to its report; its distribution, as a `Delay`; or the
            probabilities of a delay of 0, 1, 2, ... days (or units of time).
        weekday: True fits a factor for each day of the week, relative to Wednesday; seven numbers
            from Monday on fix them. They are scaled to average 1.
        region: The region observed, if the study has regions.
        name: The stream's name. By default the data column's, after the region's if there is one.
        errors: `independent`, or `correlated` for reporting errors that persist.
        correlation: Of correlated errors that are one usual step apart. It fades geometrically
            with the time between two data. Fitted if None.
        complete: The share reported so far of the last count, of the one before, and so on.
    """

    data: CaseSeries
    level: str | None = None
    incidence: str | None = None
    likelihood: str = "normal"
    sigma: Value | None = None
    overdispersion: Value | None = None
    reporting: Value | Piecewise | Spline | Covariate | Walk = 1.0
    delay: Value | tuple[float, ...] | Delay = 0.0
    weekday: bool | tuple[float, ...] = False
    region: str | None = None
    name: str | None = None
    errors: str = "independent"
    correlation: Value | None = None
    complete: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        given = vars(self.delay) if isinstance(self.delay, Dwell) else self.delay
        if isinstance(given, Mapping) and "distribution" in given:
            try:
                vars(self).update(delay=Delay(**given))
            except TypeError as error:
                raise StudyError(f"delay: {error}.") from None

    @property
    def label(self) -> str:
        """The name that results use."""
        if self.name is not None:
            return self.name
        return self.data.name if self.region is None else f"{self.region}.{self.data.name}"


@dataclass(frozen=True)
class Region:
    """A population of its own. What it sets is local, named `north.beta`; the rest is shared."""

    parameters: Mapping[str, Declaration] = field(default_factory=dict)
    initial: Mapping[str, Value] = field(default_factory=dict)


@dataclass(frozen=True)
class FitOptions:
    """The `[fit]` table of a study.

    Attributes:
        seed: Seeds the starts, the draws and the bootstrap.
        starts: How many searches to run. The first begins at the given starting values. The
            others spread over the range of each parameter that has both bounds.
        intervals: `auto` draws from a mixed model, with demographic noise and autocorrelated
            reporting errors. `profile`, `hessian` and `bootstrap` trust the study's likelihood,
            and `none` gives estimates only.
        profile: More parameters to profile, by name.
        bootstrap: How many simulated data sets to refit.
        draws: How many parameter draws to keep, for intervals, bands and forecasts.
        compare: Whether to fit the same model at order 1 too.
        max_iterations: The most steps of one search.
    """

    seed: int = 0
    starts: int = 4
    intervals: str = "auto"
    profile: tuple[str, ...] = ()
    bootstrap: int = 0
    draws: int = 200
    compare: bool = True
    max_iterations: int = 500


@dataclass(frozen=True)
class StudyData:
    """The fields of a `Study`, which describes them, before they are checked."""

    model: Model
    parameters: Mapping[str, Declaration] = field(default_factory=dict)
    initial: Mapping[str, Value] = field(default_factory=dict)
    observations: tuple[Observation, ...] = ()
    operator: str = "caputo"
    start: Time = 0.0
    weight: str | None = None
    phases: bool = False
    regions: Mapping[str, Region] = field(default_factory=dict)
    local: tuple[str, ...] = ()
    method: str | None = None
    method_options: Mapping[str, float | str | bool] = field(default_factory=dict)
    rtol: float | None = None
    options: FitOptions = FitOptions()
    title: str = ""
    max_steps: int | None = None
    fitted_start: Fitted | None = None
    events: tuple[Event, ...] = ()
    units: str | None = None
    pooled: tuple[str, ...] = ()
