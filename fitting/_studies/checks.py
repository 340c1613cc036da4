"""Checks on the form of a study. Resolving it checks its parameters as it reads them."""

import datetime
import inspect
import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

import fracjax.methods
from fitting._base.clock import origin, to_clock
from fitting._studies.data import (
    Event,
    FitOptions,
    Fitted,
    Observation,
    Region,
    StudyData,
    StudyError,
)
from fitting._studies.failures import respelled
from fitting._studies.groups import write_out
from fitting._studies.reporting import begins_too_early, with_usable_counts
from fitting.cases import CaseSeries
from fitting.cases._intervals import lengths_of
from fracjax.models import Model, quoted, suggestion

OPERATORS = (
    "caputo",
    "atangana_baleanu",
    "caputo_fabrizio",
    "prabhakar",
    "distributed_order",
    "multi_term",
    "variable_order",
)
LIKELIHOODS = ("normal", "lognormal", "poisson", "negative_binomial")
ERRORS = ("independent", "correlated")
INTERVALS = ("auto", "profile", "hessian", "bootstrap", "none")
MAX_DELAY = 365
MAX_REGIONS = 1_000
_COUNTS = {
    "seed": (0, 2**63 - 1),
    "starts": (1, 10_000),
    "bootstrap": (0, 100_000),
    "draws": (0, 100_000),
    "max_iterations": (1, 1_000_000),
}
_MIN_BOOTSTRAP = 40
_MOST_STEPS = 500_000_000


def check_study(study: StudyData) -> None:
    """Raise a `StudyError` at the first mistake, and detach the study from the caller's lists."""
    _check_type("model", study.model, Model, "a model, such as fracjax.models.sir")
    _check_type("fit", study.options, FitOptions, "FitOptions")
    _check_type("model.phases", study.phases, bool, "true or false")
    _check_type("title", study.title, str, "text")
    for name in ("parameters", "initial", "regions", "method_options"):
        vars(study)[name] = _table(name, getattr(study, name))
    if isinstance(study.observations, Observation):
        vars(study)["observations"] = (study.observations,)
    if isinstance(given := study.start, Fitted):
        if given.start is None:
            raise StudyError("model.start.start: is missing. Give a first guess of the start.")
        vars(study).update(start=given.start, fitted_start=given)
    if study.fitted_start is not None:
        _check_type("model.fitted_start", study.fitted_start, Fitted, "a Fitted")
    vars(study).update(
        observations=as_list("observe", study.observations),
        local=as_list("model.local", study.local),
        pooled=as_list("model.pooled", study.pooled),
        events=(study.events,)
        if isinstance(study.events, Event)
        else as_list("event", study.events),
        start=_start(study.start),
    )
    check_choice("model.operator", study.operator, OPERATORS)
    if (study.weight is None) == (study.operator == "distributed_order"):
        raise StudyError(
            'model.weight: the operator "distributed_order" needs a weight, such as '
            '"6 * order * (1 - order)", and no other operator takes one.'
        )
    if study.rtol is not None and not 1e-13 <= as_number("model.rtol", study.rtol) <= 0.1:
        raise StudyError(f"model.rtol: must be between 1e-13 and 0.1, got {study.rtol}.")
    if study.max_steps is not None:
        vars(study)["max_steps"] = _step_limit(study.max_steps)
    build_method(study.method, study.method_options)
    _check_regions(study)
    streams: dict[str, Observation] = {}
    for index, observation in enumerate(study.observations):
        key = f"observe[{index + 1}]"
        _check_observation(key, observation, study)
        if observation.label in streams:
            raise StudyError(f"{key}.name: two streams are called {quoted(observation.label)}.")
        streams[observation.label] = with_usable_counts(study, observation)
        _check_times(key, streams[observation.label], study)
    vars(study)["observations"] = tuple(streams.values())


def _step_limit(given: Any) -> int:
    # TOML reads 1e6 as a float.
    whole = int(given) if isinstance(given, float) and given.is_integer() else given
    return whole_number("model.max_steps", whole, 1, _MOST_STEPS)


def build_method(name: str | None, options: Mapping[str, Any]) -> Any:
    """The solver's method that a study names, or None for the default."""
    if name is None and not options:
        return None
    classes = {
        re.sub(r"(?<!^)(?=[A-Z])", "_", title).lower(): kind
        for title in fracjax.methods.__all__
        if isinstance(kind := getattr(fracjax.methods, title), type)
        and issubclass(kind, fracjax.methods.Method)
        and not inspect.isabstract(kind)
    }
    name = "radau" if name is None else name
    check_choice("model.method", name, classes)
    for key in options:
        check_choice("model.method_options", key, inspect.signature(classes[name]).parameters)
    try:
        return classes[name](**options)
    except (TypeError, ValueError) as error:
        raise StudyError(f"model.method_options: {respelled(str(error))}") from None


def check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise StudyError(f"{key}: {quoted(value)} is not known. {suggestion(value, choices)}")


def as_number(key: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            pass
    raise StudyError(f"{key}: must be a finite number, got {quoted(value)}.")


def whole_number(key: str, value: Any, least: int, most: int) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if whole and least <= int(value) <= most:
        return int(value)
    raise StudyError(
        f"{key}: must be a whole number from {least} to {most:,}, got {quoted(value)}."
    )


def as_list(key: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return tuple(value.tolist())
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise StudyError(f"{key}: must be a list, got {quoted(value)}.")
    return tuple(value)


def as_weights(key: str, value: Any) -> np.ndarray:
    weights = np.array([as_number(key, entry) for entry in as_list(key, value)])
    if (weights < 0).any() or not weights.any():
        raise StudyError(f"{key}: the numbers must not be negative, nor all 0.")
    return weights


def _check_type(key: str, value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise StudyError(f"{key}: must be {wanted}, got {quoted(value)}.")


def _table(key: str, value: Any) -> dict[str, Any]:
    _check_type(key, value, Mapping, "a table")
    for name in value:
        if not isinstance(name, str) or not name:
            raise StudyError(f"{key}: {quoted(name)} is not a name.")
    return dict(value)


def _start(value: Any) -> datetime.date | float:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, datetime.datetime):
        if value.time() != datetime.time():
            raise StudyError(f"model.start: give a date without a time of day, got {value}.")
        return value.date()
    if isinstance(value, str):
        raise StudyError(
            f"model.start: must be a date or a number, got the text {quoted(value)}. "
            "In a study file, write a date as YYYY-MM-DD, without quotes."
        )
    return value if isinstance(value, datetime.date) else as_number("model.start", value)


def _check_regions(study: StudyData) -> None:
    if len(study.regions) > MAX_REGIONS:
        raise StudyError(f"regions: at most {MAX_REGIONS:,}, got {len(study.regions):,}.")
    if study.local and not study.regions:
        raise StudyError("model.local: needs regions.")
    if study.pooled and len(study.regions) < 2:
        found = "there is one" if study.regions else "there are none"
        raise StudyError(f"model.pooled: needs at least two regions to pool, but {found}.")
    for name, region in study.regions.items():
        _check_type(f"regions.{name}", region, Region, "a Region")
        _table(f"regions.{name}.parameters", region.parameters)
        _table(f"regions.{name}.initial", region.initial)
    write_out(study)
    for name in study.local:
        check_choice("model.local", name, {**study.model.parameters, **study.parameters})
    for name in study.pooled:
        check_choice("model.pooled", name, {**study.model.parameters, **study.parameters})
        if name in study.local:
            raise StudyError(f"model.pooled: {name} is in `local` too. Keep it in one of them.")
    tables = {"initial": study.initial}
    tables |= {f"regions.{name}.initial": own.initial for name, own in study.regions.items()}
    for key, table in tables.items():
        for state in table:
            check_choice(f"{key}.{state}", state, study.model.states)


def _check_observation(key: str, observation: Observation, study: StudyData) -> None:
    _check_type(key, observation, Observation, "an Observation")
    _check_type(f"{key}.data", observation.data, CaseSeries, "a series from `read_cases`")
    _check_type(f"{key}.name", observation.label, str, "text")
    if (observation.level is None) == (observation.incidence is None):
        raise StudyError(f"{key}: give either `level` or `incidence`.")
    check_choice(f"{key}.likelihood", observation.likelihood, LIKELIHOODS)
    for scale, takers in (("sigma", LIKELIHOODS[:2]), ("overdispersion", LIKELIHOODS[3:])):
        if getattr(observation, scale) is not None and observation.likelihood not in takers:
            raise StudyError(f"{key}.{scale}: only for the likelihood {' or '.join(takers)}.")
    check_choice(f"{key}.errors", observation.errors, ERRORS)
    if observation.errors == "correlated" and observation.likelihood == "poisson":
        raise StudyError(
            f"{key}.errors: a Poisson likelihood has no reporting errors to correlate. "
            'Use likelihood = "negative_binomial".'
        )
    if observation.errors != "correlated" and observation.correlation is not None:
        raise StudyError(f'{key}.correlation: needs errors = "correlated".')
    if study.regions and observation.region is None:
        raise StudyError(f"{key}.region: is missing. {suggestion('', study.regions)}")
    if observation.region is not None:
        check_choice(f"{key}.region", observation.region, study.regions)
    if isinstance(observation.delay, list | tuple | np.ndarray):
        chances = as_weights(f"{key}.delay", observation.delay)
        if len(chances) > MAX_DELAY + 1 or abs(chances.sum() - 1) > 0.01:
            raise StudyError(
                f"{key}.delay: a list holds at most {MAX_DELAY + 1} probabilities that sum to 1, "
                f"got {len(chances)} that sum to {chances.sum():.4g}."
            )
    data = observation.data
    if not len(data):
        raise StudyError(f"{key}: the series {quoted(data.name)} is empty.")
    shares = [
        as_number(f"{key}.complete", x) for x in as_list(f"{key}.complete", observation.complete)
    ]
    if odd := [share for share in shares if not 0 < share <= 1]:
        raise StudyError(
            f"{key}.complete: each share must be above 0 and at most 1, got {odd[0]:g}. They are "
            "the shares reported so far of the last count, of the one before, and so on."
        )
    if len(shares) > len(data):
        raise StudyError(
            f"{key}.complete: has {len(shares):,} shares, but there are only {len(data):,} data."
        )
    if data.times.dtype.kind == "M" and not isinstance(study.start, datetime.date):
        raise StudyError(
            f"model.start: must be a date, since the data of {key} are dated. "
            f"They begin on {data.times[0]}."
        )


def _check_times(key: str, observation: Observation, study: StudyData) -> None:
    data, counts = observation.data, observation.incidence is not None
    # A fitted start has bounds of its own, which the data set.
    if study.fitted_start is None:
        if to_clock(study.start, data.times[0]) < origin(study.start):
            raise StudyError(
                f"model.start: {study.start} is after the first datum of {key}, at "
                f"{data.times[0]}. Start earlier, or leave out the earlier data with `since`."
            )
        if counts and begins_too_early(study.start, data):
            raise StudyError(
                f"model.start: the first count of {key} covers the reporting interval that ends "
                f"at {data.times[0]}, which begins before the start, {study.start}. "
                "Start earlier, or leave out that count with `since`."
            )
    if observation.weekday is False:
        return
    lengths = lengths_of(data)
    daily = lengths.min() == 1 and (lengths % 1 == 0).all()
    if not isinstance(study.start, datetime.date) or (counts and not daily):
        raise StudyError(f"{key}.weekday: needs a dated `start` and daily data.")
    if observation.weekday is not True:
        factors = as_weights(f"{key}.weekday", observation.weekday)
        if len(factors) != 7:
            raise StudyError(f"{key}.weekday: needs 7 factors, Monday first, got {len(factors)}.")


def check_options(options: FitOptions, fitted: Collection[str]) -> None:
    for name, (least, most) in _COUNTS.items():
        whole_number(f"fit.{name}", getattr(options, name), least, most)
    check_choice("fit.intervals", options.intervals, INTERVALS)
    _check_type("fit.compare", options.compare, bool, "true or false")
    if (options.bootstrap or options.intervals == "bootstrap") and (
        options.bootstrap < _MIN_BOOTSTRAP
    ):
        raise StudyError(
            f"fit.bootstrap: 95% intervals need at least {_MIN_BOOTSTRAP} refits, "
            f"got {options.bootstrap}. 200 is usual."
        )
    for name in as_list("fit.profile", options.profile):
        if not isinstance(name, str) or name not in fitted:
            raise StudyError(
                f"fit.profile: {quoted(name)} is not a fitted parameter. {suggestion(name, fitted)}"
            )
