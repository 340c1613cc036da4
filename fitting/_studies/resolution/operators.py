"""The parameters that each operator takes."""

from fitting._studies.data import StudyData, StudyError
from fitting._studies.plan import Ref
from fitting._studies.resolution.scope import Scope, read_expression

_PRABHAKAR = {
    "operator_rho": ("order", 1.0),
    "operator_gamma": ("any", 0.0),
    "operator_omega": ("any", 0.0),
}
_VARIABLE = {
    "order_first": ("order", None),
    "order_last": ("order", None),
    "operator_rate": ("positive", None),
}


def operator_parameters(study: StudyData) -> dict[str, tuple[str, float | None]]:
    """The names that the study's operator takes, each with its kind and its default."""
    names: dict[str, tuple[str, float | None]] = {"time_scale": ("positive", 1.0)}
    names["operator_dimension"] = ("dimension", 1.0)
    if study.operator == "variable_order":
        names |= _VARIABLE
    elif study.operator == "multi_term":
        tables = [study.parameters, *(region.parameters for region in study.regions.values())]
        declared = {name for table in tables for name in table}
        term = 1
        while term == 1 or {f"order_{term}", f"coefficient_{term}"} & declared:
            names[f"order_{term}"] = ("term order", None)
            names[f"coefficient_{term}"] = ("not negative", 1.0)
            term += 1
    elif study.operator != "distributed_order":
        kind = "caputo order" if study.operator == "caputo" else "order"
        names["order"] = (kind, 1.0)
        names |= {f"order_{state}": (kind, 1.0) for state in study.model.states}
    if study.operator == "atangana_baleanu":
        names["operator_normalization"] = ("positive", 1.0)
    if study.operator in ("prabhakar", "distributed_order"):
        names |= _PRABHAKAR
    return names


def read_operator(scope: Scope) -> tuple[tuple[str, tuple[Ref, ...]], ...]:
    """The operator's arguments by name, as `RegionPlan` holds them."""
    taken = scope.table.operator_names
    names: dict[str, list[str]] = {}
    if "order" in taken:
        own = [f"order_{state}" for state in scope.study.model.states]
        orders = [name if name in scope.declared else "order" for name in own]
        names["order"] = orders if set(orders) != {"order"} else ["order"]
    if scope.study.operator == "multi_term":
        names["orders"] = [name for name in taken if name.startswith("order_")]
        names["coefficients"] = [name for name in taken if name.startswith("coefficient_")]
    for name in (name for name in _PRABHAKAR if name in taken):
        if scope.study.operator == "prabhakar" and name not in scope.declared:
            raise StudyError(f"parameters.{name}: is missing; the Prabhakar operator needs it.")
        names[name.removeprefix("operator_")] = [name]
    if scope.study.operator == "variable_order":
        names |= {name.partition("_")[2]: [name] for name in _VARIABLE}
    for name in ("operator_normalization", "operator_dimension", "time_scale"):
        if name in taken and name in scope.declared:
            names[name.removeprefix("operator_")] = [name]
    if scope.study.weight is not None:
        weight = read_expression("model.weight", scope.study.weight, [*scope.names, "order"])
        if "t" in weight.names:
            raise StudyError("model.weight: cannot depend on the time.")
        scope.table.weight = weight
        names["weight"] = sorted(weight.names - {"order"})
    return tuple(
        (field, tuple(scope.constant(name, scope.source(name)[1]) for name in group))
        for field, group in names.items()
    )
