"""What-if scenarios, and the one plan that solves them all."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting._clock import origin
from fitting._layout import Layout
from fitting._plan import Plan, System, with_formulas
from fitting._slots import read_time
from fitting._study import Study, StudyError, Time
from fitting._study_checks import as_number
from fracjax.models import Expression, ExpressionError
from fracjax.models._names import quoted, suggestion

BASELINE = "baseline"
MAX_SCENARIOS = 100


@dataclass(frozen=True)
class Scenario:
    """Changes to the model's rates from some time on. All before it, memory included, stays.

    Attributes:
        changes: For each rate a number, or an expression in which every parameter has its
            unchanged value, such as `"0.5 * beta"`. `north.beta` changes one region's rate.
            Only the rates named change, even if others were defined by them.
        start: The changes hold after this date or time; by default that of the last datum.
        end: When the rates return to their unchanged values; by default never.
    """

    changes: Mapping[str, float | str] = field(default_factory=dict)
    start: Time | None = None
    end: Time | None = None


class Change(NamedTuple):
    """One rate of one region under one scenario. The baseline is scenario 0."""

    key: str
    scenario: int
    region: int
    name: str
    value: Expression
    start: float
    end: float


@dataclass(frozen=True)
class _Switched(System):
    """A system whose last number says which scenario holds. Its model only supplies the breaks."""

    unchanged: System
    changes: tuple[Change, ...]

    def parameters_at(self, t: Any, numbers: Array) -> dict[str, Any]:
        before = _in_force(self.unchanged, t, numbers)
        values = dict(before)
        for change in self.changes:
            holds = (numbers[-1] == change.scenario) & (t > change.start) & (t <= change.end)
            values[change.name] = jnp.where(holds, change.value(before), values[change.name])
        return values


def _in_force(system: System, t: Any, numbers: Any) -> dict[str, Any]:
    values = system.parameters_at(t, numbers) | {"t": t}
    return values | system.model.parameters_at(t, system.model_args(t, numbers))


def read_changes(
    study: Study, plan: Plan, scenarios: Mapping[str, Scenario], last: float, end: float
) -> list[Change]:
    """Check the scenarios. `last` is the time of the last datum, and `end` the forecast's."""
    if not isinstance(scenarios, Mapping) or len(scenarios) > MAX_SCENARIOS:
        raise StudyError(f"scenarios: must map at most {MAX_SCENARIOS} names to a Scenario each.")
    changes = []
    for number, (name, scenario) in enumerate(scenarios.items(), 1):
        key = f"scenarios.{name}"
        if not isinstance(name, str) or name in ("", BASELINE):
            raise StudyError(f"scenarios: {quoted(name)} cannot name one; choose another name.")
        if not isinstance(scenario, Scenario) or not isinstance(scenario.changes, Mapping):
            raise StudyError(f"{key}: must be like Scenario({{'beta': '0.5 * beta'}}).")
        span = _span(key, scenario, study, last, end)
        # A region's own change comes after one for all regions, and so overrides it.
        for target in sorted(scenario.changes, key=lambda target: "." in str(target)):
            at = f"{key}.changes.{target}"
            regions, rate = _target(at, str(target), study)
            for region in regions:
                value = _value(at, scenario.changes[target], plan.regions[region].system)
                changes.append(Change(at, number, region, rate, value, *span))
    return changes


def _span(key: str, given: Scenario, study: Study, last: float, end: float) -> tuple[float, float]:
    start = last if given.start is None else read_time(f"{key}.start", given.start, study)
    stop = math.inf if given.end is None else read_time(f"{key}.end", given.end, study)
    if not origin(study.start) <= start < end:
        raise StudyError(
            f"{key}.start: must be from the study's start, {study.start}, to before the "
            f"forecast's end, got {given.start}."
        )
    if stop <= start:
        raise StudyError(f"{key}.end: must be after the scenario's start, got {given.end}.")
    return start, stop


def _target(key: str, target: str, study: Study) -> tuple[list[int], str]:
    region, _, rate = target.rpartition(".")
    regions = list(study.regions) or [""]
    if rate not in study.model.parameters:
        raise StudyError(
            f"{key}: a scenario can change only the parameters that the flows use. "
            f"{suggestion(rate, study.model.parameters)}"
        )
    if region and region not in regions:
        raise StudyError(f"{key}: there is no such region. {suggestion(region, study.regions)}")
    return [regions.index(region)] if region else list(range(len(regions))), rate


def _value(key: str, given: Any, system: System) -> Expression:
    text = given if isinstance(given, str) else repr(as_number(key, given))
    try:
        return Expression(text, [*system.constants, *dict(system.varying)])
    except ExpressionError as error:
        raise StudyError(f"{key}: {error}") from None


def check_rates(layout: Layout, changes: list[Change], values: np.ndarray, end: float) -> None:
    """Refuse a change that, at these values, is not finite or turns a rate negative."""
    extended = with_formulas(layout.plan.formulas, values)
    for change in changes:
        region = layout.plan.regions[change.region]
        times = np.linspace(change.start, min(change.end, end), 50)[1:]
        before = _in_force(region.system, times, extended[list(region.numbers)])
        after = np.asarray(change.value(before))
        if not np.isfinite(after).all() or ((after < 0) & (before[change.name] >= 0)).any():
            raise StudyError(f"{change.key}: makes the rate negative or not finite.")


def switched_plan(layout: Layout, changes: list[Change]) -> Plan:
    """The plan that takes one more value, the scenario's number, so that all share a program."""
    regions = list(layout.plan.regions)
    for index, region in enumerate(regions):
        own = tuple(change._replace(key="") for change in changes if change.region == index)
        if not own:
            continue
        system = region.system
        times = {*system.model.breaks, *(t for c in own for t in (c.start, c.end))} - {math.inf}
        model = system.model.replace(changes={time: {} for time in times})
        fields = {part.name: getattr(system, part.name) for part in dataclasses.fields(System)}
        switched = _Switched(**fields | {"model": model}, unchanged=system, changes=own)
        regions[index] = region._replace(
            system=switched, numbers=(*region.numbers, len(layout.slots))
        )
    return layout.plan._replace(regions=tuple(regions))
