"""What a fit returns, as plain data.

Times are floats on the model's clock; `to_dates` turns them into dates. Intervals
and bands are 95%. No number is NaN or infinite unless its description says so.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fitting._prediction.errors import ErrorDraws, Errors
from fitting._studies.study import Study


@dataclass(frozen=True)
class Estimate:
    """A fitted parameter or a derived quantity.

    Attributes:
        estimate: Its value. An R0 is infinite if infections never end at the estimate.
        stderr: From the Hessian of the log-likelihood. For a derived quantity it is by the delta
            method if `method` is `noise`, and else the draws' spread. None if there is none.
        interval: The 95% interval. None if there is none.
        method: How the interval was found: `noise` for the draws of the mixed model, or else
            `hessian`, `profile`, `bootstrap` or `draws`. In format 2 it may end in `, widened`.
        reason: Why `stderr` or `interval` is missing, or what to know in reading them.
        on_bound: `min` or `max` if the estimate is on that bound.
        identified: False if the data cannot tell it apart from other parameters.
        is_time: Whether the numbers are times on the model's clock, to be shown as dates.
        gauss_newton_stderr: The error that least-squares tools report, with n − p degrees of
            freedom. Only for one stream with a normal likelihood.
        time: For R0 or growth under rates that change, the time whose rates it is taken with.
        one_sided: In place of `interval` if the data set only one limit. The other is infinite.
        median: Of the draws, if the interval is from them.
    """

    estimate: float
    stderr: float | None = None
    interval: tuple[float, float] | None = None
    method: str | None = None
    reason: str | None = None
    on_bound: str | None = None
    identified: bool = True
    is_time: bool = False
    gauss_newton_stderr: float | None = None
    time: float | None = None
    one_sided: tuple[float, float] | None = None
    median: float | None = None


@dataclass(frozen=True, eq=False)
class Profile:
    """A profile likelihood: the best fit with one quantity held at each of `values`.

    Attributes:
        values: Ascending, with the estimate among them.
        deviance: Twice the fall of the log-likelihood. The interval is where it is below 3.84.
    """

    values: np.ndarray
    deviance: np.ndarray


@dataclass(frozen=True, eq=False)
class Curve:
    """A quantity over time at the estimate, with the 95% band and the median of any draws."""

    times: np.ndarray
    values: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    median: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class StreamFit:
    """The fit to one stream of data.

    Attributes:
        times: The times of the data.
        observed: The data.
        fitted: The expected value of each; the median for a lognormal likelihood.
        residuals: Observed less fitted, in standard deviations of the noise (of the logarithms
            for a lognormal likelihood).
        rmse: The root mean square of observed less fitted.
        log_likelihood: This stream's share.
        curve: The expected value on a fine grid, without the day-of-week effect.
        lower: For each datum, the foot of the band that includes observation noise.
        upper: Its top. Both are None without draws.
    """

    times: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    rmse: float
    log_likelihood: float
    curve: Curve
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(frozen=True)
class Rival:
    """An explanation without memory, set against the fractional model.

    Attributes:
        name: What it adds to order 1.
        log_bayes_factor: The natural logarithm; positive favours memory. None if the fit failed.
        needs: What its best fit takes, such as a 14-fold rise in transmission.
    """

    name: str
    log_bayes_factor: float | None
    needs: str


@dataclass(frozen=True, eq=False)
class MemoryTest:
    """The same model at order 1, against the fractional one.

    Attributes:
        fit: The fit at order 1, with standard errors, and profiles only of dates.
        aic_difference: Its AIC less the fractional model's; positive favours memory.
        statistic: Twice the gain in log-likelihood over order 1. None if order 1 is not a special
            case of the fitted model, or if there are priors.
        p_value: Of order 1, in the mixed model; never below
            `nominal_p_value`. None likewise.
        memory: Whether `outcome` is `memory`.
        verdict: The conclusion in a few sentences, with what was allowed for.
        outcome: `memory`, `no sign` or `cannot tell`.
        nominal_p_value: Of the statistic, if the study's likelihood is taken at its word.
        log_bayes_factor: Of the fractional model over order 1, in the mixed model.
        rivals: Empty unless memory would have been claimed without them.
    """

    fit: "FitResult"
    aic_difference: float
    statistic: float | None
    p_value: float | None
    memory: bool
    verdict: str
    outcome: str = ""
    nominal_p_value: float | None = None
    log_bayes_factor: float | None = None
    rivals: tuple[Rival, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["outcome"] = self.outcome or ("memory" if self.memory else "no sign")


@dataclass(frozen=True, eq=False)
class Noise:
    """The random effects of the mixed model. Without regions, the region is "".

    Attributes:
        errors: By stream, the reporting errors at their median sizes, as parts that add up.
        totals: The streams that are running totals, and are taken by their increments.
        chance: By region, the probability of demographic noise.
        head_starts: By region, a factor on each draw's initial infections. Only results of
            format 2 have any but 1.
        reporting: By stream, each draw's reporting errors. Empty in results of format 2.
        demographic: By region, each draw's (rows) effects: the windows of each flow in turn.
        effects: By name, each draw's value of a walk at a knot, of the common value of a pooled
            parameter, or of the sd of either.
    """

    errors: Mapping[str, tuple[Errors, ...]]
    totals: tuple[str, ...]
    chance: Mapping[str, float]
    head_starts: Mapping[str, np.ndarray]
    reporting: Mapping[str, ErrorDraws] = field(default_factory=dict)
    demographic: Mapping[str, np.ndarray] = field(default_factory=dict)
    effects: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Search:
    """How the optimum was found.

    Attributes:
        starts: How many searches were run.
        agreed: How many ended within 0.01 of the best log-likelihood.
        log_likelihoods: Where each ended, with any log-prior added; None if it could not begin.
            One that came within a standard error of a better one has ended with that.
        iterations: The steps of the best search.
        evaluations: Solves in all the searches.
        decrement: The squared distance left to the optimum, in standard errors.
        message: Why the best search stopped.
        endings: For each start, `converged`; `dropped` for others that were doing better; `stopped`
            without converging; or `failed` to begin. Empty in results of formats 1 and 2.
    """

    starts: int
    agreed: int
    log_likelihoods: tuple[float | None, ...]
    iterations: int
    evaluations: int
    decrement: float
    message: str
    endings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted study.

    Attributes:
        study: What was fitted, data included.
        converged: Whether the search passed its convergence test.
        log_likelihood: At the estimate, with all constants and without priors.
        aic: 2 × the number of fitted parameters, scales included, − 2 × `log_likelihood`.
        parameters: The fitted parameters.
        values: Every fixed and fitted number at the estimate.
        correlations: Between the estimates, in the order of `parameters`; NaN where one has no
            standard error.
        unidentified: Groups of parameters that the data cannot tell apart, or hardly.
        profiles: By parameter or derived quantity, for those whose whole curve was taken.
        derived: Those that are defined of `R0`, `growth_rate`, `doubling_time`, `attack_rate`,
            the mean `generation_interval` of a model with dwell times, and
            each stream's `NAME.peak`, `NAME.peak_time` and `NAME.phi`. With regions, `north.R0`.
        streams: By name, in the order of the study's observations.
        reproduction: R(t) by region, under the name "" without regions. Empty if the model has no
            reproduction number.
        rates: The parameters that change with time.
        memory_test: None if the study is at order 1 or the comparison is turned off.
        search: How the optimum was found.
        draws: For each fitted parameter, values drawn jointly from its uncertainty.
        draws_method: `noise` for the mixed model; else `hessian`, or `bootstrap` if that was
            asked for or the normal approximation is poor. None without draws.
        warnings: What the reader should know before trusting the fit.
        versions: Of Python and of the libraries that did the work.
        noise: None unless the intervals are `auto`.
    """

    study: Study
    converged: bool
    log_likelihood: float
    aic: float
    parameters: Mapping[str, Estimate]
    values: Mapping[str, float]
    correlations: np.ndarray
    unidentified: tuple[tuple[str, ...], ...]
    profiles: Mapping[str, Profile]
    derived: Mapping[str, Estimate]
    streams: Mapping[str, StreamFit]
    reproduction: Mapping[str, Curve]
    rates: Mapping[str, Curve]
    memory_test: MemoryTest | None
    search: Search
    draws: Mapping[str, np.ndarray]
    draws_method: str | None
    warnings: tuple[str, ...]
    versions: Mapping[str, str]
    noise: Noise | None = None

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square error of each stream."""
        return {name: stream.rmse for name, stream in self.streams.items()}
