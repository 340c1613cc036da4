"""How each stream of data arises from its region."""

from typing import Any

import numpy as np

from fitting._studies.data import Fitted, Observation, StudyError
from fitting._studies.plan import Ref, StreamPlan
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
    reporting = value("reporting", "fraction", observation.reporting, 0.5)
    delay = None
    if not isinstance(observation.delay, list | tuple | np.ndarray) and observation.delay != 0:
        delay = value("delay", "not negative", observation.delay, 1.0)
    factors: Any = observation.weekday
    if isinstance(factors, bool):
        factors = [1.0 if day == "wednesday" else Fitted() for day in WEEKDAYS] * factors
    weekday = tuple(
        value(day, "not negative", factor, 1.0)
        for day, factor in zip(WEEKDAYS, factors, strict=False)
    )
    source = _observed(region, key, observation)
    return StreamPlan(place, source, scale, reporting, delay, weekday)


def _observed(region: RegionReader, key: str, observation: Observation) -> Expression | int:
    states, flows = region.study.model.states, region.study.model.flows
    source: str | Expression
    if observation.level is not None:
        if isinstance(observation.level, str) and observation.level in set(flows) - {*states}:
            raise StudyError(f"{key}.level: {observation.level} is a flow; use `incidence`.")
        source = read_expression(f"{key}.level", observation.level, [*states, *region.scope.names])
    elif isinstance(observation.incidence, str) and observation.incidence in flows:
        source = observation.incidence
    else:
        names = [*flows, *states, *region.scope.names]
        source = read_expression(f"{key}.incidence", observation.incidence, names)
        if source.text.strip() in states:
            raise StudyError(
                f"{key}.incidence: {source} is a state. Use `level`, or name a flow. "
                f"{suggestion('', flows)}"
            )
    if isinstance(source, Expression):
        for name in sorted(source.names & set(region.scope.names)):
            region.scope.supply(name)
        if observation.level is not None:
            return source
    if source not in region.integrands:
        region.integrands.append(source)
    return region.integrands.index(source)
