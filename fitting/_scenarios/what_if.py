"""What-if scenarios, and the one plan that solves them all."""

import graphlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fitting._studies.checks import as_number
from fitting._studies.data import StudyError, Time
from fitting._studies.dates import refuse_date, typed_time
from fitting._studies.plan import Plan, RightHandSide, beside, library, with_formulas
from fitting._studies.resolution import ResolvedStudy
from fitting._studies.study import Study
from fracjax.models import Expression, ExpressionError, quoted, suggestion

BASELINE = "baseline"
MAX_SCENARIOS = 100
_DATING = "Give dates as a scenario's `start` and `end`, as YYYY-MM-DD (see --scenarios)."


@dataclass(frozen=True)
class Scenario:
    """Changes to the model's rates from some time on. All before it, memory included, stays.

    Attributes:
        changes: For each parameter a number, or an expression in which every parameter has its
            unchanged value, such as `"0.5 * beta"`. `north.beta` changes one region's.
            A rate that the study gives as an expression of it follows, unless it is named too.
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
    #: The flows' other rates that are defined by it.
    followers: tuple[str, ...]


class _Names(NamedTuple):
    """What a scenario can name in a region, beside the parameters that its system holds."""

    #: Numbers that the study declares, each with its place in the vector of values.
    constants: tuple[tuple[str, int], ...]
    #: Parameters that are expressions. Each may use those before it.
    definitions: tuple[tuple[str, Expression], ...]


@dataclass(frozen=True)
class _Switched(RightHandSide):
    """A system whose last numbers are the further constants, then the scenario that holds.

    Its model only supplies the breaks.
    """

    unchanged: RightHandSide
    names: _Names
    changes: tuple[Change, ...]

    def parameters_at(self, t: Any, numbers: Array, dated: bool = False) -> dict[str, Any]:
        declared = self.unchanged.parameters_at(t, numbers, dated) | {"t": t}
        t = beside(t) if dated else t
        for back, (name, _) in enumerate(reversed(self.names.constants), 2):
            declared[name] = numbers[-back]
        for name, definition in self.names.definitions:
            declared[name] = definition(declared)
        before = declared | self._phased(t, declared)

        def changed(name: str, value: Any) -> Any:
            for change in self.changes:
                if change.name == name:
                    during = (t > change.start) & (t <= change.end)
                    holds = during & (numbers[-1] == change.scenario)
                    value = library(t, numbers).where(holds, change.value(before), value)
            return value

        values = {name: changed(name, value) for name, value in declared.items()}
        for name, definition in self.names.definitions:
            values[name] = changed(name, definition(values))
        return values | {name: changed(name, x) for name, x in self._phased(t, values).items()}

    def _phased(self, t: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        model = self.unchanged.model
        return model.parameters_at(t, {name: values[name] for name in model.parameters})


def _names(study: Study, resolved: ResolvedStudy, index: int) -> _Names:
    region, rhs = [*study.regions, ""][index], resolved.plan.regions[index].rhs
    declared = {**study.parameters, **(study.regions[region].parameters if region else {})}
    places = {parameter.name: place for place, parameter in enumerate(resolved.parameters)}
    known, constants, written = {"t", *rhs.constants, *dict(rhs.varying)}, {}, {}
    for name, given in declared.items():
        place = places.get(f"{region}.{name}", places.get(name))
        if isinstance(given, str):
            written[name] = Expression(given, [*study.model.parameters, *declared])
        elif name not in known and place is not None:
            constants[name] = place
    known, definitions = known | set(constants), {}
    uses = {name: sorted(expression.names) for name, expression in written.items()}
    for name in graphlib.TopologicalSorter(uses).static_order():
        if name in written and written[name].names <= known:
            definitions[name] = written[name]
            known.add(name)
    return _Names(tuple(constants.items()), tuple(definitions.items()))


def read_changes(
    study: Study,
    resolved: ResolvedStudy,
    scenarios: Mapping[str, Scenario],
    last: float,
    end: float,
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
        scenario = _by_group(scenario, study)
        span = _span(key, scenario, study, resolved.plan.origin, last, end)
        # A region's own change comes after one for all regions, and so overrides it.
        for target in sorted(scenario.changes, key=lambda target: "." in str(target)):
            at = f"{key}.changes.{target}"
            refuse_date(at, scenario.changes[target], study.start, cure=_DATING)
            regions, rate = _target(at, str(target), study)
            for region in regions:
                rhs, names = resolved.plan.regions[region].rhs, _names(study, resolved, region)
                followers = _followers(at, rate, rhs, names)
                value = _value(at, scenario.changes[target], rhs, names)
                changes.append(Change(at, number, region, rate, value, *span, followers))
    return changes


def _by_group(scenario: Scenario, study: Study) -> Scenario:
    """A change to a parameter that differs by group is one to each group's."""
    groups, changes = study.model.groups, {}
    families = groups.families([*study.model.parameters, *study.parameters])
    for target, value in scenario.changes.items():
        axes = families.get(str(target).rpartition(".")[2], ())
        for member in groups.members(axes):
            own = groups.written(value, families, member) if isinstance(value, str) else value
            changes[groups.name(target, axes, member) if axes else target] = own
    return replace(scenario, changes=changes)


def _span(
    key: str, given: Scenario, study: Study, first: float, last: float, end: float
) -> tuple[float, float]:
    start = last if given.start is None else typed_time(f"{key}.start", given.start, study)
    stop = math.inf if given.end is None else typed_time(f"{key}.end", given.end, study)
    if not first <= start < end:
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
    if region and region not in regions:
        raise StudyError(f"{key}: there is no such region. {suggestion(region, study.regions)}")
    return [regions.index(region)] if region else list(range(len(regions))), rate


def _followers(key: str, name: str, rhs: RightHandSide, names: _Names) -> tuple[str, ...]:
    rates, moved = rhs.model.parameters, {name}
    for other, definition in names.definitions:
        if definition.names & moved:
            moved.add(other)
    if name == "t" or not moved & rates.keys():
        raise StudyError(
            f"{key}: a scenario can change only the parameters that the flows use, and those that "
            f"define them. {suggestion(name, rates)}"
        )
    if fixed := moved & rhs.model.timeless.keys():
        within = rhs.model.timeless[min(fixed)].replace("a lag", "a lag(...)")
        raise StudyError(
            f"{key}: {min(fixed)} stands within {within}, so it cannot change with time."
        )
    return tuple(rate for rate in rates if rate in moved - {name})


def _value(key: str, given: Any, rhs: RightHandSide, names: _Names) -> Expression:
    text = given if isinstance(given, str) else repr(as_number(key, given))
    further = dict([*rhs.varying, *names.constants, *names.definitions])
    try:
        return Expression(text, [*rhs.constants, *further])
    except ExpressionError as error:
        raise StudyError(f"{key}: {error}") from None


def check_rates(plan: Plan, changes: list[Change], values: np.ndarray, end: float) -> None:
    """Refuse a change that, at these values, is not finite or turns a rate negative."""
    for change in changes:
        region = plan.regions[change.region]
        times = np.linspace(change.start, min(change.end, end), 50)[1:]
        before, after = (
            region.rhs.parameters_at(times, extended[list(region.numbers)])
            for scenario in (0, change.scenario)
            for extended in [with_formulas(plan.formulas, np.append(values, scenario))]
        )
        for name in {change.name, *change.followers} & region.rhs.model.parameters.keys():
            if not np.isfinite(after[name]).all() or np.any(
                (after[name] < 0) & (before[name] >= 0)
            ):
                raise StudyError(f"{change.key}: makes a rate negative or not finite.")


def switched_plan(study: Study, resolved: ResolvedStudy, changes: list[Change]) -> Plan:
    """The plan that takes one more value, the scenario's number, so that all share a program."""
    regions = list(resolved.plan.regions)
    for index, region in enumerate(regions):
        own = tuple(change._replace(key="") for change in changes if change.region == index)
        if not own:
            continue
        rhs, names = region.rhs, _names(study, resolved, index)
        times = {*rhs.model.breaks, *(t for c in own for t in (c.start, c.end))} - {math.inf}
        model = rhs.model.replace(changes={time: {} for time in times})
        parts = rhs.constants, rhs.varying, rhs.integrands
        switched = _Switched(
            model,
            *parts,
            events=rhs.events,
            delayed=rhs.delayed,
            unchanged=rhs,
            names=names,
            changes=own,
        )
        numbers = (*region.numbers, *dict(names.constants).values(), len(resolved.parameters))
        regions[index] = region._replace(rhs=switched, numbers=numbers)
    return resolved.plan._replace(regions=tuple(regions))
