"""Which fitted parameters move a switch, and so give the likelihood corners."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fitting._studies.plan import Plan, RegionPlan, with_formulas
from fracjax.models import Expression

_SWITCHING = ("step", "abs", "min", "max")


class Switch(NamedTuple):
    """A function that is 0 where a rate of this region jumps or bends."""

    region: RegionPlan
    function: Expression


def _expressions(plan: Plan, index: int) -> Iterator[Expression]:
    rhs = plan.regions[index].rhs
    model, groups = rhs.model, rhs.model.groups
    names = [*model.states, *model.parameters, *(k for k, x in model.flows.items() if x.dwell)]
    families = groups.families(names)
    written = [flow.share or flow.rate for flow in model.arguments["flows"].values()]
    written += [value for values in model.changes.values() for value in values.values()]
    functions, parts = ["lag", *groups.functions], list[Any]()

    def first_group(name: str, _: str) -> str:
        return groups.names(name, families[name])[0]

    for text in (str(rate) for rate in written if isinstance(rate, str | Expression)):
        whole = Expression(text, [*names, *families], functions)
        # Only a rate that holds a switch need be read as each group has it.
        if not any(name in _SWITCHING for name, _ in whole.calls):
            parts.append(whole)
            continue
        each = (groups.written(text, families, x, first_group) for x in groups.members(groups.axes))
        parts += (Expression(own, names, functions) for own in each)
    parts += [*(rule for _, rule in rhs.varying), *rhs.integrands]
    parts += [stream.source for stream in plan.streams if stream.region == index]
    return (part for part in parts if isinstance(part, Expression))


def switches(plan: Plan) -> Iterator[Switch]:
    """Those that the study's expressions spell out."""
    for index, region in enumerate(plan.regions):
        yield from (Switch(region, event.when) for event in region.rhs.events if event.when)
        functions = ["lag", *region.rhs.model.groups.functions]
        for expression in _expressions(plan, index):
            for first, *others in (own for name, own in expression.calls if name in _SWITCHING):
                for text in [f"({first}) - ({other})" for other in others] or [first]:
                    yield Switch(region, Expression(text, expression.names - {"t"}, functions))


def changes_with_time(plan: Plan, index: int) -> bool:
    """Whether a region's rates may change other than through its states."""
    rhs = plan.regions[index].rhs
    if rhs.varying or rhs.model.changes or has_python_rates(plan.regions[index]):
        return True
    return any("t" in expression.names for expression in _expressions(plan, index))


def has_corners(plan: Plan) -> bool:
    """Whether a rate may jump or bend."""
    breaks = (
        r.breaks or r.rhs.breaks or r.rhs.events or r.rhs.model.lags or has_python_rates(r)
        for r in plan.regions
    )
    return any(breaks) or any(switches(plan))


def has_python_rates(region: RegionPlan) -> bool:
    rates = [flow.rate for flow in region.rhs.model.flows.values()]
    return any(callable(rate) and not isinstance(rate, Expression) for rate in rates)


def places_in(plan: Plan, switch: Switch) -> set[int]:
    """The places of the values on which a switch depends."""
    rhs = switch.region.rhs
    constants, varying = dict(zip(rhs.constants, switch.region.numbers, strict=False)), rhs.varying
    names = set(switch.function.names)
    for name, rule in reversed(varying):
        if name in names and isinstance(rule, Expression):
            names |= rule.names
    refs = {constants[name] for name in names if name in constants}
    for number in reversed(range(len(plan.formulas))):
        if ~number in refs:
            refs |= {ref for _, ref in plan.formulas[number].inputs}
    return {ref for ref in refs if ref >= 0}


def switch_time(plan: Plan, switch: Switch, values: np.ndarray) -> float:
    """When it happens, if that follows from the values alone and is one time; else NaN."""
    rhs, extended = switch.region.rhs, with_formulas(plan.formulas, values)
    scope: dict[str, Any] = dict(
        zip(rhs.constants, extended[list(switch.region.numbers)], strict=False)
    )
    scope |= {f"{name}()": lambda x: np.nan for name in rhs.model.groups.functions}
    scope["t"] = plan.origin + np.array([0.0, 1.0, 3.0])
    for name, rule in rhs.varying:
        if isinstance(rule, Expression) and _known(rule, scope):
            scope[name] = rule(scope)
    if not _known(switch.function, scope):
        return np.nan
    first, second, last = np.broadcast_to(switch.function(scope), 3)
    if first == second or not np.isclose(last - first, 3 * (second - first), rtol=1e-6, atol=0):
        return np.nan
    return float(plan.origin - first / (second - first))


def _known(expression: Expression, scope: Mapping[str, Any]) -> bool:
    return expression.names <= scope.keys() and not expression.lags


def moved_times(plan: Plan, values: np.ndarray, place: int) -> list[tuple[float, float]]:
    """The switches that this value moves day for day: the time of each, and 1 if later, or −1."""
    moved, found = values + (np.arange(len(values)) == place), []
    for switch in switches(plan):
        if place in places_in(plan, switch):
            time = switch_time(plan, switch, values)
            shift = switch_time(plan, switch, moved) - time
            if abs(abs(shift) - 1) < 1e-6:
                found.append((time, float(np.sign(shift))))
    return found
