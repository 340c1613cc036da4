"""The numbers of dwell times and of delays: their ranges, and the operator that they rule out."""

from collections.abc import Iterator, Mapping

import numpy as np

from fitting._studies.data import Delay, StudyError
from fitting._studies.parameters import Ratio
from fitting._studies.plan import DelayPlan, Ref, RightHandSide
from fitting._studies.resolution.scope import Scope
from fracjax.models import Dwell, Expression

_NO_OPERATOR = (
    "a model with dwell times has ordinary derivatives, since its memory lies in those times. "
    'For fractional recovery, write dwell = { distribution = "mittag_leffler", scale = ..., '
    "order = ... }."
)


def refuse_operator(scope: Scope) -> None:
    """Such a study may say `order = 1`, and nothing else of an operator."""
    if scope.study.operator != "caputo":
        raise StudyError(f"model.operator: {_NO_OPERATOR}")
    for name in sorted(scope.table.operator_names.keys() & scope.declared.keys()):
        if name not in scope.table.used:
            if scope.declared[name] != 1:
                raise StudyError(f"{scope.source(name)[1]}: {_NO_OPERATOR}")
            scope.table.used.add(name)


def _bound(scope: Scope, dwell: Dwell, refs: Mapping[str, Ref | None]) -> None:
    """Keep a search within range. `refs` are the numbers' own."""
    table = scope.table
    plain = {name: ref for name, ref in refs.items() if ref is not None and ref >= 0}
    fixed = {k: x for k, x in dwell.numbers.items() if not isinstance(x, str)}
    fixed |= {
        k: table.parameters[x].value for k, x in plain.items() if not table.parameters[x].fitted
    }
    ranges = dwell.ranges | {"share": (0.0, 1.0)}
    if "sd" in refs:
        least, most = ranges["cv"]
        if "mean" in fixed:
            ranges["sd"] = least * fixed["mean"], most * fixed["mean"]
        if "sd" in fixed:
            ranges["mean"] = fixed["sd"] / most, fixed["sd"] / least
        if plain.keys() - fixed.keys() >= {"mean", "sd"} and plain["sd"] != plain["mean"]:
            table.ratios[Ratio(plain["sd"], plain["mean"], least, most)] = None
    for name in plain.keys() & ranges.keys():
        table.bound(plain[name], *ranges[name])


def bound_dwell_times(scope: Scope) -> None:
    model = scope.study.model
    families, flows = model.groups.families(model.parameters), model.arguments["flows"]

    def refs(numbers: Mapping[str, Expression]) -> Iterator[dict[str, Ref | None]]:
        for member in model.groups.members(model.groups.axes):
            yield {
                key: scope.refs.get(model.groups.written(x.text, families, member).strip())
                for key, x in numbers.items()
            }

    for name, numbers in model.dwells.items():
        for own in refs(numbers):
            _bound(scope, flows[name].dwell, own)


def read_delay(
    scope: Scope, name: str, key: str, delay: Delay, source: Expression | int
) -> DelayPlan:
    """Its numbers become constants of the right-hand side."""
    try:
        wanted = Dwell.numbers_of(delay.distribution, delay.numbers)
    except (TypeError, ValueError) as error:
        raise StudyError(f"{key}: {error}") from None
    refs = {
        each: scope.value(f"{name}.{each}", f"{key}.{each}", "positive", delay.numbers[each])
        for each in wanted
    }
    stem = "_" + "".join(letter if letter.isalnum() else "_" for letter in key)
    scope.constants |= {f"{stem}_{each}": ref for each, ref in refs.items()}
    dwell = Dwell(delay.distribution, **{each: f"{stem}_{each}" for each in wanted})
    _bound(scope, dwell, refs)
    return DelayPlan(key, dwell, source)


def dwell_times(
    rhs: RightHandSide, numbers: np.ndarray
) -> Iterator[tuple[str, Dwell, dict[str, float]]]:
    """Each dwell flow's and each delay's name, its distribution, and the values of its numbers."""
    if (dwelling := rhs.dwelling) is None:
        return
    named = [(k, x.dwell) for k, x in rhs.model.flows.items() if x.dwell]
    named += [(x.key, x.dwell) for x in rhs.delayed]
    values = [
        dict(zip(vars(alike), map(float, own), strict=True))
        for alike in dwelling.distributions(numbers)
        for own in zip(*vars(alike).values(), strict=True)
    ]
    for (name, dwell), own in zip(named, values, strict=True):
        yield name, Dwell(dwell.distribution, **{key: key for key in own}), own


def near_limits(dwell: Dwell, values: Mapping[str, float]) -> Iterator[str]:
    """A phrase for each number that is within a tenth of the end of what can be solved."""
    values = dict(values)
    if "sd" in values:
        values["cv"] = values["sd"] / values["mean"]
    for name, (least, most) in dwell.ranges.items():
        what = "coefficient of variation" if name == "cv" else name
        if values[name] < 1.1 * least:
            cure = " A time that hardly varies can be written with lag(...)." * (name == "cv")
            yield f"has its {what} near {least:g}, the least that can be solved.{cure}"
        if name == "cv" and values[name] > most / 1.1:
            yield f"has its {what} near {most:g}, the greatest that can be solved."
