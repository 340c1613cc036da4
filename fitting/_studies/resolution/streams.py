"""How each stream of data arises from its region."""

import dataclasses
from typing import Any

import numpy as np

from fitting._studies.data import Delay, Fitted, Observation, StudyError
from fitting._studies.groups import summed
from fitting._studies.plan import Persistence, Ref, StreamPlan
from fitting._studies.reporting import reporting_days
from fitting._studies.resolution.dwell import read_delay
from fitting._studies.resolution.regions import RegionReader
from fitting._studies.resolution.scope import read_expression
from fitting.cases._options import WEEKDAYS
from fracjax.models import Expression, suggestion


def read_stream(region: RegionReader, key: str, observation: Observation, place: int) -> StreamPlan:
    label = observation.label

    def value(name: str, kind: str, given: Any, default: Any = None) -> Ref:
        return region.scope.value(f"{label}.{name}", f"{key}.{name}", kind, given, default)

    if observation.likelihood in ("normal", "lognormal"):
        size = float(np.abs(observation.data.values).max()) or 1.0
        guess = 0.1 * (size if observation.likelihood == "normal" else 1.0)
        given = Fitted() if observation.sigma is None else observation.sigma
        scale = value("sigma", "sigma", given, guess)
    else:
        k = 0.0 if observation.likelihood == "poisson" else observation.overdispersion
        scale = value("overdispersion", "not negative", Fitted() if k is None else k, 0.1)
    if region.scope.changes(f"{key}.reporting", observation.reporting):
        observation = _with_reporting_observed(region, f"{key}.reporting", observation)
        reporting = value("reporting.factor", "effect", 1.0)
    else:
        kind = "not negative" if _is_scale_factor(observation) else "fraction"
        reporting = value("reporting", kind, observation.reporting, 0.5)
    delay = None
    if (
        not isinstance(observation.delay, list | tuple | np.ndarray | Delay)
        and observation.delay != 0
    ):
        delay = value("delay", "not negative", observation.delay, 1.0)
    weekday: tuple[Ref, ...] = ()
    if observation.weekday is True:
        start: Any = region.study.start
        days = reporting_days(start, observation)
        fixed = days[WEEKDAYS.index("wednesday")]
        weekday = tuple(
            value(WEEKDAYS[day], "not negative", 1.0 if day == fixed else Fitted(), 1.0)
            for day in days
        )
    elif observation.weekday is not False:
        factors = zip(WEEKDAYS, observation.weekday, strict=True)
        weekday = tuple(value(day, "not negative", factor) for day, factor in factors)
    persistence = None
    if observation.errors == "correlated":
        given = Fitted() if observation.correlation is None else observation.correlation
        persistence = Persistence(
            observation.likelihood, value("correlation", "correlation", given, 0.4)
        )
    source = _observed(region, key, observation)
    delayed = None
    if isinstance(observation.delay, Delay):
        delayed, names = len(region.delayed), (f"{label}.delay", f"{key}.delay")
        region.delayed.append(read_delay(region.scope, *names, observation.delay, source))
    return StreamPlan(place, source, scale, reporting, delay, weekday, persistence, delayed)


def _is_scale_factor(observation: Observation) -> bool:
    """A signal that is no count may be any multiple of the model's, if the study says so."""
    given = observation.reporting
    if observation.likelihood not in ("normal", "lognormal"):
        return False
    numbers = (given.start, given.min, given.max) if isinstance(given, Fitted) else (given,)
    return any(isinstance(x, str) or (isinstance(x, int | float) and x > 1) for x in numbers)


def _with_reporting_observed(region: RegionReader, key: str, given: Observation) -> Observation:
    """Reporting that changes with time becomes a factor in the expression that is observed."""
    field = "level" if given.incidence is None else "incidence"
    if ".total" in str(given.level):
        raise StudyError(
            f"{key}: changes with time, so it cannot scale a running total. Give the flow as "
            "`incidence`, with cumulative = true."
        )
    factor = region.scope.declare(f"{given.label}.reporting", key, given.reporting)
    observed: dict[str, Any] = {field: f"{factor} * ({getattr(given, field)})"}
    return dataclasses.replace(given, reporting=1.0, **observed)


def _observed(region: RegionReader, key: str, observation: Observation) -> Expression | int:
    model = region.study.model
    states, flows = model.states, model.flows if model.compartmental else {}
    totals = {f"{flow}.total": flow for flow in flows}
    level, incidence = observation.level, observation.incidence
    if level is not None:
        if isinstance(level, str) and level in {*flows, *model.arguments["flows"]} - {
            *states,
            *model.compartments,
        }:
            raise StudyError(
                f"{key}.level: {level} is a flow; use `incidence` for new counts, or "
                f'level = "{level}.total" for a running total.'
            )
        source = _expression(region, f"{key}.level", level, [*states, *totals])
        for name in sorted(source.names & totals.keys()):
            _integral(region, totals[name])
        return source
    if isinstance(incidence, str) and incidence in flows:
        return _integral(region, incidence)
    if isinstance(incidence, str) and incidence in totals:
        raise StudyError(
            f"{key}.incidence: {incidence} is a running total. Use `level`; or, which is better "
            f'for data that are totals, incidence = "{totals[incidence]}" with cumulative = true.'
        )
    source = _expression(region, f"{key}.incidence", incidence, [*flows, *states])
    if model.compartmental and str(incidence).strip() in (*states, *model.compartments):
        raise StudyError(
            f"{key}.incidence: {incidence} is a state. Use `level`, or name a flow. "
            f"{suggestion('', flows)}"
        )
    return _integral(region, source)


def _expression(region: RegionReader, key: str, text: Any, names: list[str]) -> Expression:
    text = summed(key, text, region.study, region.scope.names)
    expression = read_expression(key, text, [*names, *region.scope.names])
    for name in sorted(expression.names & set(region.scope.names)):
        region.scope.supply(name)
    return expression


def _integral(region: RegionReader, integrand: str | Expression) -> int:
    if integrand not in region.integrands:
        region.integrands.append(integrand)
    return region.integrands.index(integrand)
