"""What a reader should know before trusting a fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from fitting._inference.memory import is_ordinary
from fitting._inference.result import Estimate, StreamFit
from fitting._inference.search.starts import Optimum
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.draws import Draws
from fitting._studies.plan import with_formulas

_MANY_STRAYS = 0.1


def about_search(optimum: Optimum) -> Iterator[str]:
    search, objective = optimum.summary(), optimum.objective
    if not optimum.descent.converged:
        yield f"The search did not converge, so these are not estimates. {search.message}"
    if search.agreed < min(2, search.starts):
        yield (
            f"{search.agreed} of {search.starts} starts reached this optimum, so there may be a "
            "better one. Raise fit.starts."
        )
    if search.log_likelihoods[0] is None:
        yield "The solve fails at the given start values; only random starts near them were used."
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
    bounded = {name: found for name, found in parameters.items() if found.on_bound}
    for name, found in bounded.items():
        value = "" if found.is_time else f", {found.estimate:g}"
        yield f"{name} is on its {'lower' if found.on_bound == 'min' else 'upper'} bound{value}."


def about_uncertainty(optimum: Optimum, shape: Curvature, draws: Draws | None) -> Iterator[str]:
    names, options = optimum.objective.names, optimum.objective.study.options
    for group in shape.groups:
        if len(group) == 1:
            name = names[group[0]]
            yield f"{name} has no effect on the fit to these data; its value is arbitrary."
        else:
            yield (
                f"The data cannot tell apart {', '.join(names[i] for i in group)}: other values "
                "fit equally well. Fix one of them, give it a prior, or add data."
            )
    if options.intervals == "none":
        return
    if shape.on_bound.any() and not shape.on_bound.all():
        held = ", ".join(np.array(names)[shape.on_bound])
        yield f"Standard errors, and the draws from them, take {held} as fixed on the bound."
    if not shape.observed:
        yield (
            "The likelihood has no clear curvature at the estimate, so standard errors are from "
            "Fisher's information in place of the Hessian. Prefer profile intervals."
        )
    if draws is not None and draws.method == "bootstrap" and draws.strays:
        yield f"{draws.strays} of {draws.asked} bootstrap refits failed, and are left out."
    elif draws is not None and draws.strays > _MANY_STRAYS * draws.asked:
        yield (
            f"The likelihood is far from normal: {draws.strays} of {draws.asked} draws had to be "
            "moved nearer the estimate, so bands and derived intervals may be too narrow. "
            "Set fit.bootstrap for better ones."
        )


def about_streams(optimum: Optimum, streams: Mapping[str, StreamFit]) -> Iterator[str]:
    for observation in optimum.objective.study.observations:
        name = observation.label
        residuals = streams[name].residuals
        ruled_out = (streams[name].fitted == 0) & (streams[name].observed > 0)
        if observation.likelihood != "normal" and ruled_out.any():
            yield (
                f"The model gives exactly 0 for {ruled_out.sum()} positive data of {name}, so the "
                "log-likelihood and AIC mean nothing. Start earlier, or leave those data out."
            )
        if len(residuals) < 10 or not residuals.any():
            continue
        variance = np.mean(residuals**2)
        if observation.likelihood == "poisson" and variance > 1 + 4 * np.sqrt(2 / len(residuals)):
            yield (
                f"{name} varies {variance:.3g} times as much as a Poisson likelihood allows, so "
                "intervals are too narrow. Try negative_binomial."
            )
        correlation = np.mean(residuals[1:] * residuals[:-1]) / variance
        if correlation > max(0.3, 3 / np.sqrt(len(residuals))):
            yield (
                f"Successive residuals of {name} are correlated ({min(correlation, 1):.2f}). The "
                "likelihood takes them as independent, so intervals are too narrow and tests too "
                "ready to find an effect."
            )


def about_memory(optimum: Optimum, attack_rates: Mapping[str, float]) -> Iterator[str]:
    objective = optimum.objective
    resolved = objective.resolved
    if is_ordinary(objective.study, resolved):
        return
    extended = with_formulas(resolved.plan.formulas, objective.all_values(optimum.values))
    orders = [extended[list(dict(r.operator).get("order", ()))] for r in resolved.plan.regions]
    if any(len(set(own)) > 1 for own in orders):
        yield "The states have unequal orders, which do not conserve the population."
    for region, share in attack_rates.items():
        if share > 1.001:
            yield (
                f"Total incidence{f' in {region}' if region else ''} passes the population: it is "
                f"{share:.3g} times as large. Memory refills the susceptible state, so the model "
                "infects people more than once."
            )
