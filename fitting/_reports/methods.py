"""A paragraph for a paper's methods, which says what this fit did."""

import datetime
from collections.abc import Iterator

import numpy as np

from fitting._base.words import counted, listed
from fitting._inference.result import FitResult
from fitting._reports.wording import is_mixed, memory_phrase, own_name
from fitting._studies.plan import with_formulas
from fitting._studies.resolution import ResolvedStudy, resolve
from fitting._studies.study import Study
from fitting._studies.units import units_of

_LIKELIHOODS = {"poisson": "Poisson", "negative_binomial": "negative binomial"}
_INTERVALS = {
    "profile": "the profile likelihood",
    "hessian": "the observed information",
    "bootstrap": "a parametric bootstrap",
}


def methods_paragraph(result: FitResult, forecasts: bool = False) -> str:
    study, resolved = result.study, resolve(result.study)
    model = f"the {own_name(study)} model" if own_name(study) else "the model"
    priors = any(parameter.prior for parameter in resolved.parameters)
    laws = dict.fromkeys(_LIKELIHOODS.get(x.likelihood, x.likelihood) for x in study.observations)
    sentences = [
        f"We fitted {model}, with {memory_phrase(study)}, using fracjax "
        f"{result.versions.get('fracjax-solver', '')}".rstrip()
        + ".",
        *_effects(study, resolved),
        *_incomplete(study),
        "Point estimates are the posterior mode."
        if resolved.variances
        else f"Point estimates maximise the {'posterior density' if priors else 'likelihood'} "
        f"under {listed(list(laws))} observation errors.",
        *(_mixed_model(result, resolved) if is_mixed(result) else _plain_intervals(result)),
    ]
    if (test := result.memory_test) is not None and test.log_bayes_factor is not None:
        by = "its Bayes factor" if test.p_value is None else "a likelihood-ratio test"
        sentences.append(f"The fractional model was compared with order 1 by {by}.")
        if test.rivals:
            sentences.append(
                f"It was also set against {len(test.rivals)} extensions of the order-1 model, and "
                "memory was accepted only with a Bayes factor above 3 over each (Kass and "
                "Raftery, 1995)."
            )
    return " ".join([*sentences, *(_fading(study, resolved) if forecasts else ())])


def _effects(study: Study, resolved: ResolvedStudy) -> Iterator[str]:
    for each in resolved.variances:
        sd = f"a standard deviation of {resolved.parameters[each.sd].value:g}"
        if each.estimated:
            sd = f"an estimated standard deviation (exponential prior with mean {each.usual_sd:g})"
        if each.pooled:
            yield (
                f"The logarithm of {each.name} in each region was normal around a common value, "
                f"with {sd}."
            )
            continue
        yield (
            f"The logarithm of {each.name} was a cubic B-spline with knots every "
            f"{each.walks[0].rule.every:g} {_unit(study)}, whose coefficients followed a "
            f"Gaussian random walk (Lang and Brezger, 2004) with {sd}."
        )


def _incomplete(study: Study) -> Iterator[str]:
    for each in study.observations:
        if shares := [f"{100 * share:g}%" for share in each.complete[::-1]]:
            yield (
                f"To allow for late reports, we took the last {counted(len(shares), 'value')} of "
                f"{each.label} to be {listed(shares)} complete."
            )


def _fading(study: Study, resolved: ResolvedStudy) -> Iterator[str]:
    if lives := {x.rule.half_life for each in resolved.variances for x in each.walks} - {np.inf}:
        yield (
            "In forecasts, the reproduction number reverted towards 1 with a half-life of "
            f"{listed([f'{x:g}' for x in sorted(lives)])} {_unit(study)}, as in a damped trend "
            "(Gardner and McKenzie, 1985)."
        )


def _unit(study: Study) -> str:
    return "days" if isinstance(study.start, datetime.date) else "units of time"


def _plain_intervals(result: FitResult) -> list[str]:
    methods = {each.method for each in result.parameters.values()}
    used = [words for method, words in _INTERVALS.items() if method in methods]
    return [f"The 95% intervals are from {listed(used)}."] if used and not result.noise else []


def _mixed_model(result: FitResult, resolved: ResolvedStudy) -> list[str]:
    assert (noise := result.noise) is not None
    counts = [any(part.power == 0.5 for part in parts) for parts in noise.errors.values()]
    laws = ["counts were Poisson-lognormal"] * any(counts)
    laws += ["measurements were normal on an inverse hyperbolic sine scale"] * (not all(counts))
    sentences = [
        "Uncertainty was assessed in a mixed model. Its reporting errors were the sum of white "
        f"noise and a first-order autoregressive process, so that {listed(laws)}."
    ]
    if noise.totals:
        sentences.append("Cumulative counts were analysed by their increments.")
    if any(noise.chance.values()):
        sentences.append(
            "Demographic stochasticity was represented by Gaussian random effects on the logarithm "
            f"of each flow{' without a dwell time' * bool(result.study.model.dwells)} in eight "
            "overlapping windows of time, with variance 1/(1 + the expected number of events), and "
            "had a prior probability of one half."
        )
    extended = with_formulas(
        resolved.plan.formulas, np.array([result.values[x.name] for x in resolved.parameters])
    )
    units = units_of(result.study, resolved.plan.regions[0], extended)
    if any(noise.chance.values()) and units.size and units.note:
        sentences.append(units.note.partition(" If not")[0])
    centre = "a first estimate" if resolved.variances else "the point estimate"
    count = len(next(iter(noise.reporting.values())).sd) if noise.reporting else 0
    return [
        *sentences,
        "The sizes of these errors were averaged over a grid, with weights from the Laplace "
        "approximation (Kristensen et al., 2016). Parameters without a stated prior had a weak "
        f"normal one, centred on {centre}.",
        f"We report the medians and central 95% intervals of {f'{count} ' * bool(count)}draws "
        "obtained by randomised maximum likelihood (Evensen et al., 2022).",
    ]
