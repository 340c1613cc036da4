"""From a study to its parameters and its plan, with every name resolved and checked."""

from typing import NamedTuple

import numpy as np

from fitting._studies.data import Region, StudyData, StudyError
from fitting._studies.parameters import RANGES, Parameter, Ratio
from fitting._studies.plan import Plan, Ref, RegionPlan, StreamPlan, with_formulas
from fitting._studies.resolution.effects import Variance
from fitting._studies.resolution.operators import operator_parameters
from fitting._studies.resolution.regions import RegionReader
from fitting._studies.resolution.streams import read_stream
from fitting._studies.resolution.table import ParameterTable

__all__ = ["ResolvedStudy", "operator_parameters", "resolve", "used_names"]


class ResolvedStudy(NamedTuple):
    """A study's numbers, and the structure that they fill."""

    parameters: tuple[Parameter, ...]
    plan: Plan
    #: Each piecewise rate's key, and its breaks.
    ascending: tuple[tuple[str, tuple[Ref, ...]], ...]
    ratios: tuple[Ratio, ...] = ()
    variances: tuple[Variance, ...] = ()

    @property
    def has_walk(self) -> bool:
        return any(each.walks for each in self.variances)

    @property
    def values(self) -> np.ndarray:
        """The fixed values and the starts."""
        return np.array([parameter.value for parameter in self.parameters])

    @property
    def fitted(self) -> np.ndarray:
        """The places of the fitted parameters."""
        return np.flatnonzero([parameter.fitted for parameter in self.parameters])

    @property
    def operator_moves(self) -> bool:
        """Whether the operator may depend on what is fitted."""
        refs = [ref for region in self.plan.regions for ref in region.operator_refs]
        return any(ref < 0 or self.parameters[ref].fitted for ref in refs)


def resolve(study: StudyData, until: float | None = None) -> ResolvedStudy:
    """Read a study's parameters. Raises a `StudyError` at the first mistake.

    Walks have knots up to the last datum, or `until` a later time.
    """
    table, regions, streams = _read(study, until)
    for name in study.pooled:
        table.effects.pool(name, table.places, table.parameters)
    region_plans = tuple(region.plan() for region in regions)
    for region in regions:
        region.check_all_used()
    plan = Plan(
        tuple(table.formulas),
        region_plans,
        tuple(streams),
        study.operator,
        table.weight,
        table.earliest,
        study.method,
        tuple(sorted(study.method_options.items())),
        study.rtol,
        study.max_steps,
        table.start,
        _has_low_terms(table, region_plans),
    )
    ascending = {(key, tuple(refs)): None for r in regions for key, refs in r.scope.ascending}
    resolved = ResolvedStudy(
        tuple(table.parameters),
        plan,
        tuple(ascending),
        tuple(table.ratios),
        tuple(table.effects.variances.values()),
    )
    extended = with_formulas(table.formulas, resolved.values)
    for number, (key, kind) in enumerate(table.formula_checks):
        RANGES[kind].check(key, extended[~number])
    for region in regions:
        region.check_values(extended)
    for rhs, numbers, _, breaks, *_ in region_plans:
        for time in [plan.origin, *extended[list(breaks)], *rhs.breaks] if rhs.dwelling else ():
            rhs.check(np.nextafter(time, np.inf), extended[list(numbers)])
    return resolved


def _has_low_terms(table: ParameterTable, regions: tuple[RegionPlan, ...]) -> bool:
    refs = [ref for region in regions for ref in dict(region.operator).get("orders", ())]
    orders = [table.parameters[ref] for ref in refs if ref >= 0]
    highest = [order.upper if order.fitted else order.value for order in orders]
    return 0 < len(refs) == len(orders) and max(highest) <= 1


def refuse_effects(study: StudyData, task: str, instead: str) -> None:
    """For tasks that rest on the likelihood alone, which would hold the effects at 0."""
    if found := resolve(study).variances:
        what = "is pooled" if found[0].pooled else "is a random walk"
        raise StudyError(f"{found[0].name} {what}, which {task} cannot allow for. {instead}")


def used_names(study: StudyData) -> set[str]:
    """The parameters that the model, the operator or an expression uses."""
    return _read(study)[0].used


def _read(
    study: StudyData, until: float | None = None
) -> tuple[ParameterTable, list[RegionReader], list[StreamPlan]]:
    table = ParameterTable(study, operator_parameters(study), until)
    given = study.regions or {"": Region()}
    regions = [RegionReader(table, name, region) for name, region in given.items()]
    places = {name: place for place, name in enumerate(given)}
    streams = []
    for index, observation in enumerate(study.observations):
        place = places[observation.region or ""]
        streams.append(read_stream(regions[place], f"observe[{index + 1}]", observation, place))
    return table, regions, streams
