"""The ranges over which an analysis varies a study's numbers."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from fitting._scenarios.run import Run
from fitting._studies.checks import as_list
from fitting._studies.data import StudyError
from fitting._studies.parameters import Parameter
from fracjax.models import quoted

MAX_INPUTS = 40
_MOST_CHOSEN = 16
_SHARE, _ORDER_REACH = 0.25, 0.2

Ranges = dict[str, tuple[float, float]]


def given_ranges(run: Run, vary: Any) -> Ranges:
    key = "analysis.vary"
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= MAX_INPUTS:
        raise StudyError(
            f"{key}: must give 1 to {MAX_INPUTS} ranges, as in {{ beta = [0.4, 0.9] }}, got "
            f"{quoted(vary)}."
        )
    ranges = {}
    for place, (name, given) in zip(run.places(key, vary), vary.items(), strict=True):
        if place == run.plan.start:
            raise StudyError(
                f"{key}.{name}: the members of a batch share their start. Vary it in a sweep."
            )
        ends = run.checked(f"{key}.{name}", place, as_list(f"{key}.{name}", given))
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise StudyError(
                f"{key}.{name}: must be [low, high], with low below high, got {quoted(given)}."
            )
        ranges[name] = float(ends[0]), float(ends[1])
    return ranges


def orders_of(run: Run) -> list[Parameter]:
    """The orders that can take any value up to 1."""
    used = run.used
    return [
        each
        for place, each in enumerate(run.parameters)
        if place in used and each.kind in ("caputo order", "order") and "operator_" not in each.name
    ]


def chosen_ranges(run: Run, r0_indices: Callable[[], Mapping[str, float]]) -> tuple[Ranges, str]:
    """Sensible ranges, and a sentence that says how they were chosen."""
    values = run.named_values
    used = run.plan.sources(ref for region in run.regions.values() for ref in region.numbers)
    used &= run.used
    rates = [
        each
        for place, each in enumerate(run.parameters)
        if place in used
        and each.kind != "time"
        and values[each.name]
        and not re.fullmatch(r"(.*\.)?N(_.*)?", each.name)
    ]
    which = "rate but the population's size"
    if sum(each.fitted for each in rates) > 1:
        rates, which = [each for each in rates if each.fitted], "fitted rate"
    if len(rates) > _MOST_CHOSEN:
        influence = r0_indices()
        rates = sorted(rates, key=lambda each: -abs(influence.get(each.name, 0)))[:_MOST_CHOSEN]
        which = (
            f"of the {_MOST_CHOSEN} rates that move R0 most"
            if influence
            else f"of the first {_MOST_CHOSEN} rates"
        )
    written, ranges = " ".join(str(flow) for flow in run.study.model.flows.values()), {}
    for each in rates:
        value = values[each.name]
        low, high = sorted([value * (1 - _SHARE), value * (1 + _SHARE)])
        is_share = value <= 1 and re.search(rf"\b1\s*-\s*{re.escape(each.name)}\b", written)
        ranges[each.name] = max(low, each.lower), min(high, each.upper, 1 if is_share else high)
    for each in orders_of(run)[: MAX_INPUTS - _MOST_CHOSEN]:
        value = values[each.name]
        ranges[each.name] = (
            max(value - _ORDER_REACH, value / 2),
            min(value + _ORDER_REACH, max(value, 1.0)),
        )
    sentence = (
        f"No ranges were given under [analysis], so each {which} varies by {_SHARE:.0%} either "
        f"way, and an order by up to {_ORDER_REACH:g}."
    )
    return {name: ends for name, ends in ranges.items() if ends[0] < ends[1]}, sentence
