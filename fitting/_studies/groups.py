"""A study with strata, written out: `N = [1, 2]` becomes `N_young` and `N_old`."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from fitting._studies.data import Region, StudyData, StudyError
from fracjax.models import Expression, ExpressionError, Groups


def spread_lists(key: str, table: Mapping[str, Any], groups: Groups) -> dict[str, Any]:
    """The table, with each list as an entry for each of its groups."""
    found = {}
    for name, value in table.items():
        if not isinstance(value, list | tuple | np.ndarray):
            found[name] = value
            continue
        try:
            entries = groups.spread(name, value)[1]
        except ValueError as error:
            raise StudyError(f"{key}.{name}: {error}") from None
        if twice := entries.keys() & table.keys():
            raise StudyError(f"{key}.{min(twice)}: is given by the list {name} too.")
        found |= entries
    return found


def spread_parameters(
    tables: Mapping[str, Mapping[str, Any]],
    defaults: Collection[str],
    groups: Groups,
    overridden: Mapping[str, tuple[int, ...]] | None = None,
) -> tuple[dict[str, dict[str, Any]], dict[str, tuple[int, ...]]]:
    """Tables of parameters by their keys, and the families in them.

    What differs by group in one table does in all, and so does an expression that reads it.
    """
    found = {key: spread_lists(key, table, groups) for key, table in tables.items()}
    families = groups.families(defaults) | dict(overridden or {})
    while groups.strata:
        for table in found.values():
            families |= groups.families(table)
        before, found = (
            found,
            {key: _written_out(table, families, groups) for key, table in found.items()},
        )
        if all(found[key].keys() == before[key].keys() for key in found):
            break
    return found, families


def _written_out(
    table: Mapping[str, Any], families: Mapping[str, Any], groups: Groups
) -> dict[str, Any]:
    found, breadths = {}, dict[str, int]()
    for name, value in table.items():
        is_text, axes = isinstance(value, str), families.get(name, ())
        if is_text and not {*(differs := groups.open_axes(value, families))} <= {*axes}:
            axes = tuple(sorted({*axes, *differs}))
        for member in groups.members(axes):
            # A sum waits until all that it adds has been written out.
            own = groups.written(value, families, member) if is_text and axes else value
            # What is given for some of the groups goes before what is given for more of them.
            if breadths.get(full := groups.name(name, axes, member), len(axes)) >= len(axes):
                found[full], breadths[full] = own, len(axes)
    return found


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple) or dataclasses.is_dataclass(value):
        parts = vars(value) if dataclasses.is_dataclass(value) else value
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from _texts(part)


def _overridden(study: StudyData, declared: Collection[str]) -> dict[str, tuple[int, ...]]:
    """The families of names such as `seed_old`, which is declared beside `seed` and never read."""
    groups, model = study.model.groups, study.model
    parts = study.parameters, study.initial, study.regions, study.observations, study.events
    read = {name for text in _texts(parts) for name in Expression.names_in(text)}
    unread, found = {*declared} - read - {*model.parameters}, dict[str, tuple[int, ...]]()
    every = (x for n in groups.axes for x in itertools.combinations(groups.axes, n + 1))
    for axes, name in itertools.product(every, unread):
        for suffix in groups.names("", axes):
            if name != (base := name.removesuffix(suffix)) and base in (
                *declared,
                *model.parameters,
            ):
                found[base] = tuple(sorted({*found.get(base, ()), *axes}))
    names = [own for base, axes in found.items() for own in groups.names(base, axes)]
    return groups.families(names)


def write_out(study: StudyData) -> None:
    """Give the study, and its model, a name for each group of all that differs by group."""
    try:
        _write_out(study)
    except ExpressionError as error:
        raise StudyError(f"parameters: {error}") from None


def _write_out(study: StudyData) -> None:
    model, groups = study.model, study.model.groups
    scopes = {"": Region(study.parameters, study.initial)}
    scopes |= {f"regions.{name}.": region for name, region in study.regions.items()}
    given = {f"{prefix}parameters": scope.parameters for prefix, scope in scopes.items()}
    overridden = _overridden(study, {name for table in given.values() for name in table})
    tables, families = spread_parameters(given, model.parameters, groups, overridden)
    written = []
    for prefix, scope in scopes.items():
        initial = spread_lists(f"{prefix}initial", scope.initial, groups)
        if groups.strata:
            parameters = {
                name: groups.written(value, families, {}) if isinstance(value, str) else value
                for name, value in tables[f"{prefix}parameters"].items()
            }
            written.append(
                Region(parameters, groups.for_states(initial, model.compartments, families))
            )
    if not groups.strata:
        return

    def names(name: str) -> list[str]:
        return groups.names(name, families.get(name, ()))

    def each_name(given: Collection[Any]) -> tuple[Any, ...]:
        return tuple(own for x in given for own in (names(x) if isinstance(x, str) else [x]))

    defaults = {own: value for name, value in model.parameters.items() for own in names(name)}
    if defaults != model.parameters:
        try:
            model = model.replace(parameters=defaults)
        except ValueError as error:
            raise StudyError(f"parameters: {error}") from None
    vars(study).update(
        model=model,
        parameters=written[0].parameters,
        initial=written[0].initial,
        regions=dict(zip(study.regions, written[1:], strict=True)),
        local=each_name(study.local),
        pooled=each_name(study.pooled),
    )


def summed(key: str, text: Any, study: StudyData, parameters: Collection[str]) -> Any:
    """An expression of all the groups. A state or a flow without its group is their total."""
    model, groups = study.model, study.model.groups
    if not groups.strata or not isinstance(text, str):
        return text
    counted = groups.families([*model.states, *model.flows])

    def total(name: str, suffix: str) -> str:
        if name not in counted:
            raise StudyError(
                f"{key}: {name} differs by group. Name one, or put the whole term within sum(...)."
            )
        return f"({' + '.join(own + suffix for own in groups.names(name, counted[name]))})"

    return groups.written(text, groups.families(parameters) | counted, {}, total)
