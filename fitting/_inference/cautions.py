"""What a reader should know before trusting a fit."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fitting._base.words import listed, number
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import Estimate, StreamFit
from fitting._inference.search.optimum import Optimum
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.draws import Draws
from fitting._inference.uncertainty.profiles import in_region
from fitting._inference.uncertainty.ridges import Ridge
from fitting._prediction.flows import Balance, flow_rates
from fitting._studies.data import StudyData
from fitting._studies.plan import Plan, infection_of, with_formulas
from fitting._studies.resolution.dwell import dwell_times, near_limits
from fracjax.models import quoted

# So many starts must reach the best fit to confirm it.
_CONFIRMED = 3
# Infections and the fall in the susceptibles are both given if they differ by this share.
_APART = 0.05


def without_noise(cause: str) -> str:
    return (
        f"Demographic noise and autocorrelated errors could not be allowed for, since {cause}. The "
        "intervals are those of the profile likelihood, and may be too narrow."
    )


def about_search(optimum: Optimum) -> Iterator[str]:
    search, objective = optimum.summary(), optimum.objective
    if not optimum.converged:
        yield f"The search did not converge, so these are not estimates. {search.message}"
    # A scan goes on from the corner at which a start has ended, so then it is enough to be near.
    near = sum(end is not None and end < optimum.ceiling for end in optimum.ends)
    near = near if optimum.scans else search.agreed
    if near < min(_CONFIRMED, search.starts):
        yield (
            "Few starts led to this fit, so there may be a better one. "
            f"More would be wise: try fit.starts = {max(16, 4 * search.starts)}."
        )
    if search.log_likelihoods[0] is None:
        yield "The solve fails at the given start values; only the random starts were used."
    if len(optimum.x) >= objective.size:
        yield f"There are {len(optimum.x)} fitted parameters and only {objective.size} data."
    resolved = objective.resolved
    extended = with_formulas(resolved.plan.formulas, objective.all_values(optimum.values))
    for key, refs in resolved.ascending:
        if (np.diff(extended[list(refs)]) <= 0).any():
            yield f"{key} have met or crossed; the pieces hold in order of time. Bound the breaks."
    for region in resolved.plan.regions:
        if (extended[list(region.initial)] < 0).any():
            yield "An initial state is negative at the estimate. Bound its parameters."
            break


def about_estimates(parameters: Mapping[str, Estimate]) -> Iterator[str]:
    for end, side in (("min", "lower"), ("max", "upper")):
        names = [name for name, found in parameters.items() if found.on_bound == end]
        if len(names) > 1:
            yield f"These are on their {side} bounds: {', '.join(names)}."
        elif names:
            found = parameters[names[0]]
            value = "" if found.is_time else f", {found.estimate:g}"
            yield f"{names[0]} is on its {side} bound{value}."


def about_dwell_times(optimum: Optimum) -> Iterator[str]:
    objective, found = optimum.objective, dict[str, None]()
    plan = objective.resolved.plan
    estimate, nudged = (
        with_formulas(plan.formulas, objective.all_values(x))
        for x in (optimum.values, optimum.values * 1.001)
    )
    for rhs, refs, *_ in plan.regions:
        pairs = zip(*(dwell_times(rhs, x[list(refs)]) for x in (estimate, nudged)), strict=True)
        for (name, dwell, values), (*_, moved) in pairs:
            if values != moved:
                found |= dict.fromkeys(
                    f"The distribution of {name} {phrase}" for phrase in near_limits(dwell, values)
                )
    yield from found


def conditions_met(study: StudyData, plan: Plan, values: np.ndarray) -> Iterator[str]:
    """An event waits for a crossing, which a user who means "whenever" does not expect."""
    extended, start = with_formulas(plan.formulas, values), plan.start_at(values)
    for name, (rhs, numbers, initial, *_) in zip(study.regions or [""], plan.regions, strict=True):
        for event in (event for event in rhs.events if event.when is not None):
            now = rhs.condition(event, start, extended[list(initial)], extended[list(numbers)])
            if now * (event.direction or 1) >= 0:
                yield (
                    f"The condition {quoted(str(event.when))} is already "
                    f"{'above 0' if now > 0 else 'below 0' if now < 0 else '0'} at the start"
                    f"{f' in {name}' * bool(name)}. Its event fires only once it crosses 0."
                )


def about_ridges(optimum: Optimum, ridges: Sequence[Ridge]) -> Iterator[str]:
    groups = [[optimum.objective.names[index] for index in ridge.members] for ridge in ridges]
    if len(idle := [group[0] for group in groups if len(group) == 1]) > 1:
        yield f"These have no effect on the fit, so their values are arbitrary: {', '.join(idle)}."
    elif idle:
        yield f"{idle[0]} has no effect on the fit to these data; its value is arbitrary."
    for ridge, group in zip(ridges, groups, strict=True):
        fixed = listed(ridge.fixed)
        if len(ridge.fixed) < len(group) - 1:
            fixed = f"combinations of them, such as {fixed}" if fixed else "a combination of them"
        if len(group) > 1:
            yield (
                f"The data cannot tell apart {', '.join(group)}: other values fit "
                f"{'equally' if ridge.exact else 'nearly as'} well, along a ridge. They fix only "
                f"{fixed}. Fix one of them, give it a prior, or add data."
            )


def about_uncertainty(optimum: Optimum, shape: Curvature, draws: Draws | None) -> Iterator[str]:
    options = optimum.objective.study.options
    if options.intervals == "none":
        return
    if shape.on_bound.any() and not shape.on_bound.all():
        yield (
            "Standard errors take an estimate on a bound as fixed. Intervals and bands do not, so "
            "read those."
        )
    if not shape.observed:
        yield (
            "The likelihood has no clear curvature at the estimate, so standard errors are from "
            "Fisher's information in place of the Hessian."
            + " Prefer profile intervals."
            * (options.intervals == "hessian")
        )
    if (
        draws is not None
        and draws.noise
        and draws.unconverged + draws.failed > len(draws.values) / 20
    ):
        yield (
            f"The refits for {draws.unconverged + draws.failed} of the "
            f"{len(draws.values) + draws.failed} draws did not converge, so the intervals may be "
            "too narrow. Fix a parameter that the data say little about, or give it a prior."
        )
    if draws is None or draws.method != "bootstrap":
        return
    asked = len(draws.values) + draws.failed
    if not options.bootstrap:
        yield (
            "The likelihood is far from normal, so standard errors are a rough guide. The bands "
            f"are from {asked} refits to simulated data (a bootstrap)."
        )
    if draws.failed:
        yield f"{draws.failed} of {asked} bootstrap refits could not be solved, and are left out."
    if draws.unconverged:
        yield (
            f"{draws.unconverged} of {asked} bootstrap refits did not converge, and count where "
            "they ended."
        )


def about_streams(
    optimum: Optimum, streams: Mapping[str, StreamFit], allowed_for: bool
) -> Iterator[str]:
    effect = "intervals are too narrow"
    if allowed_for:
        effect = "standard errors are too small; the intervals allow for it"
    resolved, observations = optimum.objective.resolved, optimum.objective.study.observations
    regions = [each.region for each in observations]
    for observation in observations:
        name = observation.label
        residuals = streams[name].residuals
        fitted, observed = streams[name].fitted, streams[name].observed
        ruled_out = (fitted == 0) & (observed > 0)
        unseen = np.logical_and.accumulate(fitted <= observed / 1000) & (observed > 0)
        if observation.likelihood != "normal" and ruled_out.any():
            yield (
                f"The model gives exactly 0 for {ruled_out.sum()} positive data of {name}, so the "
                "log-likelihood and AIC mean nothing. Give an earlier `start`, or leave those "
                "data out."
            )
            continue
        if observation.likelihood != "normal" and observation.delay is not None and unseen.any():
            yield (
                f"The delay leaves almost nothing to report at the first data of {name}, which "
                "distorts the fit. Give an earlier `start`, or leave those data out."
            )
            continue
        if len(residuals) < 10 or not residuals.any():
            continue
        variance = np.mean(residuals**2)
        correlation = np.mean(residuals[1:] * residuals[:-1]) / variance
        persist = correlation > max(0.3, 3 / np.sqrt(len(residuals)))
        if resolved.variances:
            # Nothing then rests on the likelihood, and a walk follows a region's only stream.
            if persist and resolved.has_walk and regions.count(observation.region) > 1:
                yield (
                    f"{name} drifts away from the model for a long time, so the intervals may be "
                    "too narrow. Try a walk in its `reporting`."
                )
            continue
        if observation.likelihood == "poisson" and variance > 1 + 4 * np.sqrt(2 / len(residuals)):
            yield (
                f"{name} varies {variance:.3g} times as much as a Poisson likelihood allows, so "
                f"{effect}. Try negative_binomial."
            )
        if observation.errors == "independent" and persist:
            yield (
                f"Successive residuals of {name} are correlated ({min(correlation, 1):.2f}). The "
                f'likelihood takes them as independent, so {effect}. Try errors = "correlated".'
            )


def about_r0(optimum: Optimum, derived: Mapping[str, Estimate]) -> Iterator[str]:
    study = optimum.objective.study
    missing = [name for name in study.regions or [""] if in_region(name, "R0") not in derived]
    model = study.model
    if (
        missing
        and infection_of(model) is None
        and model.compartmental
        and (model.lags or model.groups.strata)
    ):
        yield (
            "There is no R0: the flows do not show which are new infections. Mark them with "
            "new_infection."
        )
    if missing and infection_of(model) is not None:
        yield (
            f"There is no R0{f' for {listed(missing)}' * bool(study.regions)}: it is not finite at "
            "the estimate, as when infections never end, or keep arriving from outside."
            + " A Mittag-Leffler dwell time has an infinite mean."
            * any("order" in numbers for numbers in model.dwells.values())
        )


def about_memory(optimum: Optimum, balances: Mapping[str, Balance | None]) -> Iterator[str]:
    objective = optimum.objective
    resolved, study = objective.resolved, objective.study
    if is_ordinary(study, resolved):
        return
    extended = with_formulas(resolved.plan.formulas, objective.all_values(optimum.values))
    operators = [dict(region.operator) for region in resolved.plan.regions]
    orders = [extended[list(own.get("order", ()))] for own in operators]
    if study.model.compartmental and any(len(set(own)) > 1 for own in orders):
        yield "The states have unequal orders, which do not conserve the population."
    scaled = all("time_scale" in own for own in operators)
    if resolved.operator_moves and not scaled and (fixed := _fixed_flows(optimum)):
        yield (
            f"The order is fitted, but no fitted parameter enters the rate of {listed(fixed)}. "
            "Under memory a fixed rate has the unit time^−order, so these estimates would change "
            "with the unit of time, as from days to weeks. To prevent that, set the parameter "
            "time_scale to a time that belongs to the disease, such as the infectious period."
        )
    for region, own in balances.items():
        if own is not None and own.fall and abs(own.infections / own.fall - 1) > _APART:
            yield _about_balance(own, f" in {region}" * bool(region))


def _fixed_flows(optimum: Optimum) -> list[str]:
    """Those that carry something, at a rate that no fitted parameter changes."""
    objective, (region, *_) = optimum.objective, optimum.objective.plan.regions
    if not region.rhs.model.compartmental:
        return []
    moved = optimum.values + 1e-3 * np.sqrt(np.arange(2, len(optimum.x) + 2)) * (
        objective.coordinates.slope(optimum.x)
    )
    rows = with_formulas(
        objective.plan.formulas, objective.all_values(np.array([optimum.values, moved])).T
    ).T
    y0, times = rows[0, list(region.initial)], objective.grid.times
    states = np.tile(y0 + y0.mean(), (len(times), 1))
    before, after = (
        flow_rates(region.rhs, times, states, row[list(region.numbers)]) for row in rows
    )
    fixed = before.any(axis=1) & (before == after).all(axis=1)
    return list(itertools.compress(region.rhs.model.flows, fixed))


def _about_balance(own: Balance, where: str) -> str:
    by_flows = sum(own.others.values())
    by_memory = own.infections - own.fall - by_flows
    causes = []
    if abs(by_flows) > _APART * abs(own.fall) / 2:
        causes.append(f"The susceptible state also changes through {listed(list(own.others))}")
    if abs(by_memory) > _APART * abs(own.fall) / 2:
        refills = "returns people to" if by_memory > 0 else "takes more people from"
        causes.append(f"Memory {refills} the susceptible state over time")
    passes = " That is more infections than there are people." * bool(
        own.infections > 1.001 * own.population
    )
    return (
        f"The model counts {number(own.infections)} infections{where}, while the susceptibles fall "
        f"by {number(own.fall)}.{passes} {'. '.join(causes)}."
    )
