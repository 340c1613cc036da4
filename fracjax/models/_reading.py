"""The arguments of `Model`, checked and spread over its groups."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from fracjax._numerics.arrays import as_real, is_traced
from fracjax.models._expression import Expression
from fracjax.models._flow import Flow
from fracjax.models._names import check_known, quoted
from fracjax.models._parser import ExpressionError
from fracjax.models._strata import Groups


def as_mapping(value: Any, place: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"`{place}` must be a mapping, got {quoted(value)}.")
    return dict(value or {})


def as_names(names: Any, place: str) -> tuple[str, ...]:
    if isinstance(names, str | set | frozenset) or not isinstance(names, Iterable):
        raise TypeError(f"`{place}` must be a list of names, got {quoted(names)}.")
    seen: dict[str, None] = {}
    for name in names:
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(
                f"`{place}`: {quoted(name)} is not a name. "
                "Use letters, digits and _, and do not begin with a digit."
            )
        if name == "t":
            raise ValueError(f"`{place}`: the name 't' is kept for the time.")
        if name in seen:
            raise ValueError(f"`{place}`: {quoted(name)} appears twice.")
        seen[name] = None
    return tuple(seen)


def as_finite(value: Any, place: str) -> float:
    if is_traced(value):
        raise TypeError(f"{place} is traced. Give values that vary through `args`.")
    try:
        number = float(as_real(value, place).item())
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{place} must be a finite number, got {quoted(value)}.")
    return number


def read_defaults(parameters: Any, groups: Groups) -> dict[str, float | None]:
    given = {}
    if isinstance(parameters, Mapping):
        given = parameters = by_group(parameters, groups, "parameters")
    return {
        name: None if given.get(name) is None else as_finite(given[name], f"The default of {name}")
        for name in as_names(parameters, "parameters")
    }


def read_quantity(
    value: Any, names: Iterable[str], place: str, functions: Iterable[str] = ()
) -> float | Expression:
    if not isinstance(value, str | Expression):
        return as_finite(value, place)
    try:
        return Expression(str(value), names, functions)
    except ExpressionError as error:
        raise ExpressionError(f"{place}: {error}") from None


def check_flow(name: Any, flow: Any, states: Collection[str]) -> None:
    if not isinstance(name, str) or not isinstance(flow, Flow):
        raise TypeError(f"`flows` must map names to Flow objects, got {name!r}: {quoted(flow)}.")
    ends = [end for end in (flow.source, flow.target) if end is not None]
    check_known(ends, states, "state", f"Flow {quoted(name)}")


def _as_expression(
    value: Any, names: Iterable[str], place: str, functions: Iterable[str]
) -> Expression:
    found = read_quantity(value, names, place, functions)
    return found if isinstance(found, Expression) else Expression(repr(found))


def read_rate(
    name: str, flow: Flow, names: Iterable[str], functions: Iterable[str]
) -> Callable[[Mapping[str, Any]], Any]:
    if callable(flow.rate) and not isinstance(flow.rate, Expression):
        return flow.rate
    return _as_expression(flow.rate, names, f"Flow {quoted(name)}", functions)


def read_dwell(
    name: str, flow: Flow, parameters: Collection[str], groups: Groups
) -> dict[str, Expression]:
    """The numbers of a flow's dwell time, and its `share`."""
    assert flow.dwell is not None
    names, found = [*parameters, *groups.families(parameters)], {}
    given = flow.dwell.numbers | {"share": 1.0 if flow.share is None else flow.share}
    for key, value in given.items():
        place = f"The {key} of flow {quoted(name)}"
        found[key] = _as_expression(value, names, place, groups.functions)
        if key != "share" and "t" in found[key].names:
            raise ExpressionError(f"{place} cannot change with time.")
    return found


def read_changes(
    changes: Any, parameters: Mapping[str, Any]
) -> dict[float, dict[str, float | Expression]]:
    checked = {}
    for time, values in as_mapping(changes, "changes").items():
        time = as_finite(time, "The time of a change")
        place = f"The change at t = {time:g}"
        values = as_mapping(values, f"changes[{time:g}]")
        check_known(values, parameters, "parameter", place)
        checked[time] = {
            name: read_quantity(values[name], parameters, f"{place} of {name}")
            for name in sorted(values)
        }
    return dict(sorted(checked.items()))


def by_group(given: Mapping[str, Any], groups: Groups, place: str) -> dict[str, Any]:
    """Each list as an entry for each of its groups."""
    found = {}
    for name, value in given.items():
        if not (groups.strata and isinstance(value, list | tuple | np.ndarray)):
            found[name] = value
            continue
        try:
            found |= groups.spread(name, value)[1]
        except ValueError as error:
            raise ValueError(f"`{place}`: {name} {error}") from None
    return found


def read_initial(
    given: Any, compartments: Collection[str], groups: Groups, parameters: Collection[str]
) -> dict[str, float | Expression]:
    families = groups.families(parameters)
    initial = groups.for_states(
        by_group(as_mapping(given, "initial"), groups, "initial"), compartments, families
    )
    states = [name for compartment in compartments for name in groups.names(compartment)]
    check_known(initial, states, "state", "`initial`")
    found = {
        state: read_quantity(initial.get(state, 0), parameters, f"The initial value of {state}")
        for state in (states if initial else ())
    }
    if any("t" in value.names for value in found.values() if callable(value)):
        raise ExpressionError("An initial value cannot depend on `t`.")
    return found


def read_flow(
    name: str, flow: Flow, compartments: Collection[str], groups: Groups
) -> dict[str, Flow]:
    """A flow between compartments as one for each group; one between single groups as it is."""
    ends = [end for end in (flow.source, flow.target) if end is not None]
    if not any(end in compartments for end in ends):
        return {name: flow}
    if not all(end in compartments for end in ends):
        raise ValueError(
            f"Flow {quoted(name)}: joins one group to all of them. Name the group at both ends, or "
            "at neither."
        )
    return {
        name + suffix: dataclasses.replace(
            flow,
            source=flow.source and flow.source + suffix,
            target=flow.target and flow.target + suffix,
        )
        for suffix in groups.names("")
    }
