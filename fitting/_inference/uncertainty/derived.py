"""Quantities that follow from the parameters, with their intervals."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fitting._base.words import moment
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import Estimate
from fitting._inference.search.switches import changes_with_time
from fitting._inference.search.transmission import about_r0, basic_numbers
from fitting._inference.uncertainty.estimates import from_draws, holding_visited, pair
from fitting._inference.uncertainty.profiles import in_region
from fitting._inference.uncertainty.summaries import Summaries
from fitting._prediction.flows import growth_rate
from fitting._studies.plan import with_formulas

_ON_RIDGE = "It depends on parameters that the data cannot tell apart."
_GIVEN = "It follows from numbers that the study fixes."


@np.errstate(all="ignore")
def derived_quantities(
    solved: Summaries, parameters: Mapping[str, Estimate]
) -> dict[str, Estimate]:
    """Those that are defined at the estimate."""
    found = dict(_of_regions(solved))
    for index, observation in enumerate(solved.study.observations):
        found |= _peak(solved, index)
        if observation.likelihood == "negative_binomial" and solved.scales[0, index] > 0:
            found[f"{observation.label}.phi"] = _phi(solved, index, parameters)
    return found if solved.noise else holding_visited(solved.optimum, found)


def _estimate(solved: Summaries, rows: np.ndarray, span: float | None = None) -> Estimate:
    """`span` is the length of the data, for a quantity that is a time."""
    found, drawn = Estimate(float(rows[0]), is_time=span is not None), rows[solved.first_draw :]
    if solved.on_ridge(rows, span):
        return dataclasses.replace(found, reason=_ON_RIDGE, identified=False)
    if solved.draws is None:
        return dataclasses.replace(found, reason=solved.missing)
    if solved.noise and not np.isnan(drawn).any():
        found = from_draws(found, drawn, solved.draws.method)
        reason = "The draws set no limit." if found.interval is found.one_sided is None else None
        return dataclasses.replace(found, stderr=solved.stderr(rows), reason=reason)
    if not solved.is_finite(rows):
        return dataclasses.replace(found, reason="It is not finite for some of the draws.")
    return dataclasses.replace(
        found,
        stderr=float(drawn.std(ddof=1)),
        interval=pair(solved.range(rows)),
        median=float(np.median(drawn)),
        method="bootstrap" if solved.draws.method == "bootstrap" else "draws",
    )


def _of_regions(solved: Summaries) -> Iterator[tuple[str, Estimate]]:
    study, resolved, values = solved.study, solved.objective.resolved, solved.values
    plan, ordinary = resolved.plan, is_ordinary(study, resolved)
    start, extended = float(plan.start_at(values[0])), with_formulas(plan.formulas, values.T).T
    numbers, balances = basic_numbers(plan, values), list(map(solved.balances, range(len(values))))
    intervals = None
    if study.model.dwells and not study.model.lags:
        intervals = basic_numbers(plan, values, "generation_interval")
    for index, region in enumerate(solved.regions):
        growth = np.array([growth_rate(plan, index, row, ordinary) for row in extended])
        # Where infections never end, R0 is not finite.
        r0, found = np.where(np.isnan(numbers[:, index]), np.inf, numbers[:, index]), {}
        if np.isfinite(r0[0]) or (solved.noise and np.isfinite(r0[solved.first_draw :]).any()):
            found["R0"] = _estimate(solved, r0)
        profiled = solved.profiled.get(in_region(region, "R0"))
        if "R0" in found and found["R0"].identified and profiled and not solved.noise:
            fields: dict[str, Any] = profiled.fields | {"median": None, "reason": profiled.reason}
            found["R0"] = dataclasses.replace(found["R0"], **fields)
        if "R0" in found:
            reason = f"{about_r0(plan, index, values[0])} {found['R0'].reason or ''}".strip()
            found["R0"] = dataclasses.replace(found["R0"], reason=reason)
        if np.isfinite(growth[0]) and growth[0] != 0:
            found["growth_rate"] = rate = _estimate(solved, growth)
        if growth[0] > 0:
            found["doubling_time"] = _reciprocal(rate, np.log(2))
        if intervals is not None and np.isfinite(intervals[0, index]):
            own = intervals[:, index]
            found["generation_interval"] = _estimate(solved, own)
            if solved.draws is not None and np.allclose(own, own[0], rtol=1e-9, atol=0):
                found["generation_interval"] = Estimate(float(own[0]), reason=_GIVEN)
        for name, estimate in found.items():
            if changes_with_time(plan, index):
                note = f"It is taken with the rates at the start, {moment(start, study.start)}."
                reason = f"{note} {estimate.reason or ''}".strip()
                estimate = dataclasses.replace(estimate, time=start, reason=reason)
            yield in_region(region, name), estimate
        shares = [
            each.infections / each.population if (each := row[region]) else np.nan
            for row in balances
        ]
        if np.isfinite(shares[0]):
            yield in_region(region, "attack_rate"), _estimate(solved, np.array(shares))


def _reciprocal(estimate: Estimate, numerator: float = 1.0) -> Estimate:
    """A number over a positive estimate, which is infinite where that falls to 0."""

    def over(value: float) -> float:
        return numerator / value if value > 0 else np.inf

    fields: dict[str, Any] = {"interval": None, "one_sided": None}
    if ends := estimate.interval or estimate.one_sided:
        low, high = over(ends[1]), over(ends[0])
        if 0 < low < np.inf or high < np.inf:
            fields["interval" if high < np.inf else "one_sided"] = low, high
    return Estimate(
        over(estimate.estimate),
        estimate.stderr and estimate.stderr * numerator / estimate.estimate**2,
        method=estimate.method,
        reason=None if fields["interval"] or fields["one_sided"] else estimate.reason,
        identified=estimate.identified,
        median=None if estimate.median is None else over(estimate.median),
        **fields,
    )


def _peak(solved: Summaries, index: int) -> dict[str, Estimate]:
    """Nothing if the curve is highest at an end of the data, or most draws' curves are."""
    (times, rows), label = solved.smooth(index), solved.study.observations[index].label
    if not np.isfinite(rows[0]).all():
        return {}
    heights = rows.max(axis=1)
    # A running total that has levelled off is highest wherever rounding puts it.
    flat = heights - rows[:, [0, -1]].T <= 10 * solved.objective.accuracy * np.abs(heights)
    if flat[:, 0].any() or (solved.noise and flat.any(axis=0).mean() > 1 / 2):
        return {}
    heights, places = solved.peaks(index)
    if solved.noise:
        # Such a draw's peak lies beyond the data.
        places = np.select(list(flat), [-np.inf, np.inf], places)
        heights = np.where(flat[1], np.inf, heights)
    return {
        f"{label}.peak": _estimate(solved, heights),
        f"{label}.peak_time": _estimate(solved, places, np.ptp(times)),
    }


def _phi(solved: Summaries, index: int, parameters: Mapping[str, Estimate]) -> Estimate:
    """The overdispersion's inverse, whose profile is the overdispersion's."""
    objective, rows = solved.objective, 1 / solved.scales[:, index]
    place = objective.plan.streams[index].scale
    own = dict(zip(objective.places, parameters.values(), strict=True)).get(place)
    if own is not None and (solved.noise or own.method == "profile"):
        return _reciprocal(own)
    return _estimate(solved, rows)
