"""A fit in words and rounded numbers, for the report and for the terminal."""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fitting._base.words import NONE, counted, listed, moment, number
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import Estimate, FitResult
from fitting._studies.resolution import resolve
from fitting._studies.study import Study

DISTRIBUTION_NAMES = {
    "gamma": "gamma",
    "lognormal": "lognormal",
    "weibull": "Weibull",
    "exponential": "exponential",
    "mittag_leffler": "Mittag-Leffler",
}
OPERATOR_NAMES = {
    "caputo": "Caputo",
    "atangana_baleanu": "Atangana-Baleanu",
    "caputo_fabrizio": "Caputo-Fabrizio",
    "prabhakar": "Prabhakar",
    "distributed_order": "distributed-order",
    "multi_term": "multi-term",
    "variable_order": "variable-order",
}
_MOST_HEADLINES = 4


class EstimateRow(NamedTuple):
    """An estimate as the cells of a table."""

    name: str
    estimate: str
    stderr: str
    interval: str
    method: str
    note: str
    median: str


def estimate_rows(
    estimates: Mapping[str, Estimate], start: datetime.date | float
) -> list[EstimateRow]:
    """A row for each estimate, with times as dates if `start` is one."""
    return [_row(name, estimate, start) for name, estimate in estimates.items()]


def _row(name: str, estimate: Estimate, start: datetime.date | float) -> EstimateRow:
    digits = 4
    if estimate.stderr and 0 < abs(estimate.estimate) / estimate.stderr < math.inf:
        digits = min(max(4, math.ceil(math.log10(abs(estimate.estimate) / estimate.stderr)) + 1), 8)

    def show(value: float) -> str:
        timed = estimate.is_time and math.isfinite(value)
        return moment(value, start, digits) if timed else number(value, digits)

    stderr = number(estimate.stderr, 2)
    if estimate.stderr is not None and estimate.is_time and isinstance(start, datetime.date):
        stderr += " days"
    note = estimate.reason or ""
    if estimate.on_bound and "bound" not in note:
        note = f"On its {'lower' if estimate.on_bound == 'min' else 'upper'} bound. {note}"
    interval = " to ".join(map(show, estimate.interval or ())) or NONE
    if estimate.one_sided is not None:
        low, high = estimate.one_sided
        above, below = ("after", "before") if estimate.is_time else ("above", "below")
        interval = f"{above} {show(low)}" if math.isfinite(low) else f"{below} {show(high)}"
    method = (estimate.method or "") if interval != NONE else ""
    median = NONE if estimate.median is None else show(estimate.median)
    return EstimateRow(
        name, show(estimate.estimate), stderr, interval, method, note.strip(), median
    )


def is_mixed(result: FitResult) -> bool:
    """Whether its intervals are the mixed model's, and so stand beside medians."""
    every = {**result.parameters, **result.derived}.values()
    return any(each.method == "noise" and each.median is not None for each in every)


def has_effects(result: FitResult) -> bool:
    """Whether its study has a walk or pooled regions."""
    return bool(resolve(result.study).variances)


def estimate_name(result: FitResult) -> str:
    return "the most probable fit" if has_effects(result) else "the fit as specified"


def noise_name(result: FitResult) -> str:
    """What the mixed model allows for."""
    demographic = result.noise is not None and any(result.noise.chance.values())
    return f"{'demographic noise and ' * demographic}autocorrelated errors"


def notes(rows: Sequence[EstimateRow]) -> list[str]:
    """Each note once, after the estimates that it is about."""
    about: dict[str, list[str]] = {}
    for row in rows:
        about.setdefault(row.note, []).append(row.name)
    return [
        f"{names[0] if len(names) == 1 else 'Each of ' + listed(names)}: {note}"
        for note, names in about.items()
        if note
    ]


def summary(result: FitResult) -> list[str]:
    """What was fitted and what came out, in a few plain paragraphs."""
    paragraphs = [f"{_what_was_fitted(result)} {_how_the_search_ended(result)}"]
    paragraphs[0] += _last_reproduction(result)
    headlines, start = headline_estimates(result), result.study.start
    mixed = is_mixed(result)
    findings = [
        row.name
        + ("" if estimate.time is None else f" at the start ({moment(estimate.time, start)})")
        + f" is {row.median if mixed else row.estimate}"
        + (f" (95% interval {row.interval})" if row.interval != NONE else " (no interval)")
        for row, estimate in zip(estimate_rows(headlines, start), headlines.values(), strict=True)
    ]
    if findings:
        basis = f"With {noise_name(result)}, the median of" if mixed else "At the best fit found,"
        paragraphs.append(f"{basis} {listed(findings)}.")
    if result.memory_test is not None:
        paragraphs.append(result.memory_test.verdict)
    return paragraphs


def _last_reproduction(result: FitResult) -> str:
    """With a walk, this is what a reader came for."""
    curves = result.reproduction if resolve(result.study).has_walk and result.converged else {}
    if not 0 < len(curves) <= _MOST_HEADLINES:
        return ""
    findings = []
    for region, curve in curves.items():
        text = number((curve.values if curve.median is None else curve.median)[-1], 3)
        if curve.lower is not None and curve.upper is not None:
            text += f" (95% interval {number(curve.lower[-1], 3)} to {number(curve.upper[-1], 3)})"
        findings.append(text + f" in {region}" * bool(region))
    last = moment(curve.times[-1], result.study.start)
    return f" At the last datum, {last}, R(t) is {listed(findings)}."


def headline_estimates(result: FitResult) -> dict[str, Estimate]:
    """The few that a reader looks for first: the order, R0 and the first parameters."""
    every = {**result.parameters, **result.derived}
    of_streams = tuple(f"{stream}." for stream in result.streams)
    own = [name for name in result.parameters if not name.startswith(of_streams)]
    regional = [f"{region}.R0" for region in result.study.regions]
    names = dict.fromkeys(["order", "R0", *own, *regional, *result.parameters])
    known = [name for name in names if name in every and every[name].identified]
    known = [name for name in known if every[name].median is not None or not is_mixed(result)]
    return {name: every[name] for name in known[:_MOST_HEADLINES]}


def own_name(study: Study) -> str:
    """The model's name; empty if it was given none."""
    return "" if study.model.name == "model" else study.model.name


def memory_phrase(study: Study) -> str:
    """What the model is `with`: its derivatives, or its dwell times."""
    dwells = (flow.dwell for flow in study.model.flows.values() if flow.dwell)
    if names := list(dict.fromkeys(DISTRIBUTION_NAMES[x.distribution] for x in dwells)):
        return f"{listed(names)} dwell times"
    kind = "ordinary" if is_ordinary(study, resolve(study)) else OPERATOR_NAMES[study.operator]
    return f"{kind} derivatives"


def _what_was_fitted(result: FitResult) -> str:
    study, streams = result.study, result.streams.values()
    model = f"model {own_name(study)}".strip()
    values = counted(sum(len(stream.times) for stream in streams), "value")
    first = moment(min(stream.times[0] for stream in streams), study.start)
    last = moment(max(stream.times[-1] for stream in streams), study.start)
    parts = [memory_phrase(study), counted(len(result.parameters), "free parameter")]
    parts += [
        f"{each.name} pooled over regions" if each.pooled else f"a random walk in {each.name}"
        for each in resolve(study).variances
    ]
    return (
        f"The {model}, with {listed(parts)}, was fitted to {values} of "
        f"{listed(list(result.streams))}, from {first} to {last}."
    )


def event_sentence(study: Study, values: Mapping[str, float], index: int) -> str:
    """What one of the study's events does, with its numbers as fitted."""
    event = study.events[index]
    label = event.name or f"event[{index + 1}]"

    def shown(field: str, given: object) -> str:
        if (value := values.get(f"{label}.{field}")) is None:
            return str(given)
        return moment(value, study.start) if field.startswith("at") else number(value)

    if isinstance(event.at, list | tuple):
        when = "At " + listed([shown(f"at[{k}]", time) for k, time in enumerate(event.at)])
    else:
        verb = {1: "rises through", -1: "falls through", 0: "crosses"}[event.direction]
        when = f"When {event.when} {verb} 0" if event.when else f"At {shown('at', event.at)}"
    when += f" and every {shown('every', event.every)} after" if event.every is not None else ""
    changes = [f"{state} becomes {shown(f'set.{state}', x)}" for state, x in event.set.items()]
    ends = [
        f"{verb} {end}" for verb, end in (("leaves", event.source), ("joins", event.target)) if end
    ]
    return f"{when}, {listed(changes) or shown('amount', event.amount) + ' ' + listed(ends)}."


def _how_the_search_ended(result: FitResult) -> str:
    search = result.search
    if not result.converged:
        return "The search did not converge, so the figures here may not be the best fit."
    if has_effects(result):
        return "The search converged."
    if search.starts <= 1:
        return "The search converged, from a single start."
    if not search.agreed:
        return (
            f"The search converged. A scan or a profile found this fit, which is better than any "
            f"of the {search.starts} starts reached."
        )
    return f"The search converged, and {search.agreed} of {search.starts} starts reached this fit."
