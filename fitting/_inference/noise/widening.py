"""A fit's estimates, with intervals that hold those of the second fit too."""

import dataclasses

import numpy as np

from fitting._base.words import number
from fitting._inference.noise import limits
from fitting._inference.noise.allowance import Allowance
from fitting._inference.result import Estimate
from fitting._inference.uncertainty.estimates import widened
from fitting._inference.uncertainty.profiles import in_region

Estimates = dict[str, Estimate]


def widened_estimates(
    allowance: Allowance, parameters: Estimates, derived: Estimates
) -> tuple[Estimates, Estimates]:
    """An R0 that is not finite at the estimate joins the derived ones, if it has a lower limit."""
    unknowns, found = allowance.linear.unknowns, parameters | derived
    regions = zip(unknowns.objective.study.regions or [""], unknowns.plan.regions, strict=True)
    numbers = [in_region(name, "R0") for name, region in regions if region.rhs.infected.any()]
    wanted = [name for name, own in found.items() if own.interval or own.one_sided]
    endless: Estimates = {}
    for name, ends in limits.intervals(allowance, [*wanted, *set(numbers) - {*found}]).items():
        if name in found:
            found[name] = _with_note(widened(found[name], ends), ends)
        elif np.isfinite(ends[0]):
            reason, known = "It is not finite at the estimate.", (float(ends[0]), np.inf)
            endless[name] = Estimate(np.inf, method="noise", reason=reason, one_sided=known)
    return {name: found[name] for name in parameters}, endless | {k: found[k] for k in derived}


def _with_note(estimate: Estimate, ends: np.ndarray) -> Estimate:
    low, high = ends
    is_interval = low <= high  # Each end is found on its own, and along a ridge they can cross.
    is_outside = estimate.estimate < low or estimate.estimate > high
    if estimate.is_time or not (is_interval and is_outside):
        return estimate
    note = f"Allowing for more noise, the data point to {number(low)} to {number(high)}."
    return dataclasses.replace(estimate, reason=f"{estimate.reason or ''} {note}".strip())
