"""The same study at order 1."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from fitting._studies.data import Region
from fitting._studies.resolution import ResolvedStudy, operator_parameters, used_names
from fitting._studies.study import Study


def _ordinary_numbers(study: Study) -> dict[str, float | None]:
    """What makes the operator the ordinary derivative; None for numbers that then do nothing."""
    numbers: dict[str, float | None] = dict.fromkeys(operator_parameters(study), 1.0)
    numbers |= dict.fromkeys({"time_scale", "operator_rate"} & numbers.keys())
    for name in numbers:
        if name.startswith("coefficient_"):
            numbers[name] = 1 / sum(other.startswith("coefficient_") for other in numbers)
    if "operator_gamma" in numbers:
        numbers |= {"operator_gamma": 0.0, "operator_rho": None, "operator_omega": None}
    return numbers


def _operator_places(study: Study, resolved: ResolvedStudy) -> list[tuple[str, int]]:
    """Each number of the operator: its name in the study, and its reference."""
    found = {
        (field, place, ref)
        for region in resolved.plan.regions
        for field, refs in region.operator
        for place, ref in enumerate(refs)
    }
    names = {"orders": "order_{}", "coefficients": "coefficient_{}"}
    names |= {"first": "order_first", "last": "order_last"}
    names |= {field: field for field in ("order", "time_scale", "weight")}
    return [
        (names.get(f, f"operator_{f}").format(place + 1), ref) for f, place, ref in sorted(found)
    ]


def is_ordinary(study: Study, resolved: ResolvedStudy) -> bool:
    """Whether the study is at order 1 whatever is fitted."""
    if study.operator == "distributed_order":
        return False
    numbers = _ordinary_numbers(study)
    return all(
        ref >= 0
        and not resolved.parameters[ref].fitted
        and resolved.parameters[ref].value == numbers[name]
        for name, ref in _operator_places(study, resolved)
        if name.startswith("order") or name in ("operator_gamma", "operator_dimension")
    )


def ordinary_study(study: Study) -> Study:
    """The study at order 1. It keeps its operator where it can, and so its compiled programs."""
    numbers: dict[str, Any] = {"operator_rho": 1.0, "operator_omega": 0.0, "time_scale": 1.0}
    numbers["operator_rate"] = 1.0
    numbers |= {name: x for name, x in _ordinary_numbers(study).items() if x is not None}
    numbers = {name: numbers[name] for name in operator_parameters(study)}
    fields: dict[str, Any] = {}
    if study.operator == "distributed_order":
        fields = {"operator": "caputo", "weight": None}
    implied = {name: x for name, x in numbers.items() if name.startswith("coefficient_")}

    def tables(keep: Any) -> dict[str, Any]:
        def fixed(table: Mapping[str, Any]) -> dict[str, Any]:
            return {name: numbers.get(name, x) for name, x in table.items() if keep(name)}

        regions = {n: Region(fixed(r.parameters), r.initial) for n, r in study.regions.items()}
        local = tuple(name for name in study.local if keep(name) or name in study.model.parameters)
        return {
            "parameters": fixed({**study.parameters, **implied}),
            "regions": regions,
            "local": local,
        }

    # Names that only the operator used must go, and a study refuses to be built with them.
    unchecked = copy.copy(study)
    vars(unchecked).update(fields | tables(lambda name: True))
    fields |= tables(used_names(unchecked).__contains__)
    intervals = "none" if study.options.intervals == "none" else "hessian"
    options = dataclasses.replace(
        study.options, compare=False, intervals=intervals, profile=(), bootstrap=0
    )
    return dataclasses.replace(study, options=options, **fields)


def nesting(study: Study, resolved: ResolvedStudy) -> dict[str, float] | None:
    """The fitted values that give order 1, or None if the study's bounds or form rule it out."""
    if study.operator == "distributed_order":
        return None
    numbers, found = _ordinary_numbers(study), {}
    for name, ref in _operator_places(study, resolved):
        if (wanted := numbers[name]) is None:
            continue
        if ref < 0:
            return None
        parameter = resolved.parameters[ref]
        if parameter.fitted and parameter.lower <= wanted <= parameter.upper:
            found[parameter.name] = wanted
        elif parameter.value != wanted:
            return None
    return found
