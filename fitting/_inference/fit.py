"""`fit`: from a study to its result."""

import dataclasses
import functools
import importlib.metadata
import platform
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from fitting._base.progress import Progress, shown, silent
from fitting._inference import cautions, order_one
from fitting._inference.hierarchical import NOT_COMPARED, Hierarchical
from fitting._inference.memory import memory_test
from fitting._inference.noise.draws import noisy_draws
from fitting._inference.noise.laplace import Mode, NoiseError
from fitting._inference.noise.model import MixedModel
from fitting._inference.noise.valley import best_mode
from fitting._inference.result import FitResult, Noise
from fitting._inference.search.batches import take
from fitting._inference.search.objective import Objective
from fitting._inference.search.optimum import AGREEMENT, Optimum, best_of
from fitting._inference.search.scans import scanned
from fitting._inference.search.starts import search
from fitting._inference.search.transmission import basic_numbers, courses
from fitting._inference.search.trust_region import compile_steps
from fitting._inference.uncertainty import estimates
from fitting._inference.uncertainty.curvature import Curvature, curvature
from fitting._inference.uncertainty.derived import derived_quantities
from fitting._inference.uncertainty.draws import Draws, draw
from fitting._inference.uncertainty.profiles import Profiled, extremes, profiles
from fitting._inference.uncertainty.ridges import far_ridges
from fitting._inference.uncertainty.summaries import Summaries
from fitting._prediction.grid import padded
from fitting._studies.data import LEAST_DRAWS, FitOptions, StudyError
from fitting._studies.resolution import refuse_effects
from fitting._studies.study import Study, with_options
from fracjax import runtime

_MOST_RESTARTS = 4


class _Explored(NamedTuple):
    """An optimum and its surroundings. Nothing is profiled if the search did not converge."""

    optimum: Optimum
    shape: Curvature
    profiled: dict[str, Profiled]


@runtime.preferring_cpu()
def fit(study: Study, *, progress: bool | Progress | None = None, **options: Any) -> FitResult:
    """Estimate a study's `Fitted` parameters by maximum likelihood, with their uncertainty.

    The first fit compiles the solver. Other data of about the same length, other values and other
    bounds reuse that.

    Args:
        study: What to fit.
        progress: Whether to show a progress bar; by default only on a terminal. Or a function,
            which is called with the stage's name, its parts done and its parts in all.
        **options: Fields of `FitOptions`, in place of the study's.

    Raises:
        StudyError: If the study has no data, or its model cannot be solved at any start.
            A search that does not converge is no error: see `FitResult.converged`.
    """
    if not isinstance(study, Study):
        raise TypeError(f"`study` must be a Study, got {type(study).__name__}.")
    if not study.observations:
        raise StudyError("observe: is missing. A fit needs at least one stream of data.")
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError('Fits need 64-bit: jax.config.update("jax_enable_x64", True)')
    with shown(progress) as report:
        study = with_options(study, **options)
        chosen = study.options
        if chosen.intervals not in ("auto", "none") or chosen.profile or chosen.bootstrap:
            instead = "Leave out fit.intervals, fit.profile and fit.bootstrap."
            refuse_effects(study, "intervals from the likelihood", instead)
        return _fit(study, report, chosen.intervals == "auto", False)


def fit_for_forecasts(study: Study, progress: Progress) -> FitResult:
    """With the draws that `fit` would give, and the same at order 1, but without profiles."""
    noisy = study.options.intervals == "auto"
    return _fit(with_options(study, intervals="hessian", profile=()), progress, noisy, noisy)


def restarted(result: FitResult, values: Mapping[str, float]) -> FitResult:
    """A fit without intervals, or a better one from a search that begins with these values."""
    objective = Objective(result.study)
    both = result.values, {**result.values, **values}
    rows = [[own[name] for name in objective.names] for own in both]
    points = objective.at(np.clip(rows, objective.coordinates.least, objective.coordinates.most))
    if np.isinf(points.value[1]):
        return result
    to_beat = points.value[0] - AGREEMENT
    if (found := best_of(objective, take(points, [1]), to_beat)).value > to_beat:
        return result
    ends = tuple(None if end is None else -end for end in result.search.log_likelihoods)
    explored = _explore(
        scanned(found._replace(ends=ends, endings=result.search.endings), silent), silent
    )
    return _result(explored, None, silent)


def _fit(study: Study, progress: Progress, noisy: bool, noisy_at_order_1: bool) -> FitResult:
    """A `noisy` result has its intervals from the mixed model."""

    def finished(explored: _Explored, noisy: bool, progress: Progress) -> FitResult:
        return _result(explored, _mode(explored, progress) if noisy else None, progress)

    objective = Objective(study)
    runtime.meanwhile(functools.partial(_compile_small_programs, objective))
    compared = study.options.compare and not order_one.is_ordinary(study, objective.resolved)
    if noisy or compared or objective.resolved.variances:
        runtime.meanwhile(functools.partial(_compile_mixed_model, objective))
    optimum = scanned(search(objective, progress), progress)
    if objective.resolved.variances:
        result = _hierarchical(optimum, noisy, progress)
        return dataclasses.replace(result, warnings=result.warnings + (NOT_COMPARED,) * compared)
    if not compared:
        return finished(_explore(optimum, progress), noisy, progress)

    def at_order_1(stage: str, done: int, total: int) -> None:
        progress(f"Order 1: {stage.lower()}", done, total)

    nested = order_one.nesting(study, objective.resolved)
    try:
        ordinary = _explore(_ordinary(optimum, nested, at_order_1), at_order_1)
    except StudyError as error:
        result = finished(_explore(optimum, progress), noisy, progress)
        warning = f"There is no comparison with order 1, which could not be fitted. {error}"
        return dataclasses.replace(result, warnings=(*result.warnings, warning))
    if nested is not None:
        # Fits at order 1 are fits of this study too, so its optimum and intervals answer to them.
        rows = _carried(ordinary.optimum, extremes(ordinary.optimum), optimum.objective, nested)
        optimum.objective.at(rows)
    explored = _explore(optimum, progress)
    if explored.optimum.value < optimum.value:
        rows = _carried(explored.optimum, explored.optimum.values[None], ordinary.optimum.objective)
        if (better := ordinary.optimum.improved(rows)).value < ordinary.optimum.value:
            ordinary = _explore(scanned(better, at_order_1), at_order_1)
    mode = _mode(explored, progress)
    like = mode if isinstance(mode, Mode) else None
    other = _mode(ordinary, at_order_1, like)
    result = _result(explored, mode if noisy else None, progress)
    baseline = _result(ordinary, other if noisy_at_order_1 else None, at_order_1)
    test = memory_test(result, baseline, mode, other, progress)
    return dataclasses.replace(result, memory_test=test)


def _hierarchical(searched: Optimum, noisy: bool, progress: Progress) -> FitResult:
    progress("Weighing the noise", 0, 1)
    try:
        found = Hierarchical.near(searched)
        wanted = noisy and found.optimum.converged
        draws = noisy_draws(found.mode, _draw_count(searched), progress) if wanted else None
    except NoiseError as error:
        raise StudyError(
            f"parameters: the random effects could not be fitted, since {error}. Try starting "
            "values that bring the model nearer the data."
        ) from None
    result = _result(_Explored(found.optimum, found.shape(draws), {}), draws, progress)
    parameters, derived = found.amended(result.parameters, result.derived, draws)
    aic = 2 * found.effective_parameters - 2 * result.log_likelihood
    return dataclasses.replace(result, parameters=parameters, derived=derived, aic=aic)


def _compile_mixed_model(objective: Objective) -> None:
    model = MixedModel(objective, objective.start)
    model.solve(model.start[None])


def _compile_small_programs(objective: Objective) -> None:
    plan, rows = objective.resolved.plan, objective.resolved.values[None]
    times = padded(objective.grid.times)
    basic_numbers(plan, rows)
    compile_steps(len(objective.names))
    shape = 1, len(plan.regions), len(times), len(plan.regions[0].initial)
    courses(plan, rows, times, np.ones(shape))


def _ordinary(optimum: Optimum, nested: dict[str, float] | None, progress: Progress) -> Optimum:
    """The best fit at order 1. A poor one would bias the test, so it starts from the other too."""
    study = order_one.ordinary_study(optimum.objective.study)
    objective = Objective(study, optimum.objective.operator_moves)
    carried = _carried(optimum, optimum.values[None], objective)
    values = dict(zip(optimum.objective.names, optimum.values, strict=True))
    # If the best of all orders is at order 1, the random starts and the scans have been done.
    if nested is not None and optimum.converged and nested.items() <= values.items():
        points = objective.at(
            np.vstack([carried, objective.coordinates.to_values(objective.start)])
        )
        if np.isfinite(points.value[0]):
            found = best_of(objective, points)
            return scanned(found, progress) if found.value < points.value[0] - AGREEMENT else found
    return scanned(search(objective, progress).improved(carried), progress)


def _carried(
    source: Optimum, rows: np.ndarray, target: Objective, settings: dict[str, float] | None = None
) -> np.ndarray:
    """Rows of the source's values as the target's, which has its own start for any others."""
    known = dict(zip(source.objective.names, rows.T, strict=True)) | (settings or {})
    carried = np.tile(target.coordinates.to_values(target.start), (len(rows), 1))
    for column, name in enumerate(target.names):
        carried[:, column] = known.get(name, carried[:, column])
    return carried


def _explore(optimum: Optimum, progress: Progress) -> _Explored:
    """Take the Hessian and the profiles, and start again whenever a better fit has been met."""
    hessian = optimum.objective.study.options.intervals != "none"
    optimum = _bettered(optimum, progress)
    for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
        progress("Curvature", 0, 1)
        shape = curvature(optimum, hessian and optimum.converged)
        profiled = profiles(optimum, shape, progress) if optimum.converged else {}
        if not restarts_left or (better := _bettered(optimum, progress)) is optimum:
            break
        optimum = better
    ridges = shape.ridges or far_ridges(optimum)
    return _Explored(optimum, shape._replace(ridges=ridges), profiled)


def _bettered(optimum: Optimum, progress: Progress) -> Optimum:
    """The optimum after a search from the best point visited, if that is a better one."""
    visited = optimum.objective.visited()
    if visited.plain.min(initial=np.inf) > optimum.value - AGREEMENT / 5:
        return optimum
    better = optimum.improved(visited.values[[visited.plain.argmin()]])
    return scanned(better, progress) if better.value < optimum.value else optimum


def _mode(explored: _Explored, progress: Progress, like: Mode | None = None) -> Mode | NoiseError:
    """Of the mixed model; or why there is none."""
    if not (optimum := explored.optimum).converged:
        return NoiseError("the fit did not converge")
    progress("Weighing the noise", 0, 1)
    try:
        return best_mode(MixedModel(optimum.objective, optimum.x), like=like)
    except NoiseError as error:
        return error


def _draw_count(optimum: Optimum) -> int:
    """Intervals need draws even if the study keeps none."""
    count = optimum.objective.study.options.draws
    return count if count >= LEAST_DRAWS else FitOptions.draws


def _noisy_draws(
    explored: _Explored, mode: Mode | Draws | NoiseError | None, progress: Progress
) -> Draws | NoiseError | None:
    if not isinstance(mode, Mode):
        return mode
    try:
        return noisy_draws(mode, _draw_count(explored.optimum), progress, explored.shape.root)
    except NoiseError as error:
        return error


def redrawn(result: FitResult, progress: Progress) -> FitResult:
    """With new draws of the mixed model, about the same estimates. Raises a `NoiseError`."""
    objective = Objective(result.study)
    x = objective.coordinates.to_x(np.array([result.values[name] for name in objective.names]))
    count = max(result.study.options.draws, LEAST_DRAWS)
    draws = noisy_draws(best_mode(MixedModel(objective, x)), count, progress)
    by_name = dict(zip(objective.names, draws.values.T, strict=True))
    return dataclasses.replace(result, draws=by_name, noise=draws.noise)


def _result(
    explored: _Explored, mode: Mode | Draws | NoiseError | None, progress: Progress
) -> FitResult:
    """Intervals are from the mixed model, if there is a `mode`, or draws from one."""
    optimum, shape, profiled = explored
    objective, count = optimum.objective, len(optimum.x)
    names, options = objective.names, objective.study.options
    asked, warnings = options.intervals != "none", []
    noisy = drawn = None
    if optimum.converged:
        found = _noisy_draws(explored, mode, progress)
        if isinstance(found, NoiseError):
            warnings.append(cautions.without_noise(str(found)))
            profiled = profiles(optimum, shape, progress, everything=True)
        noisy = found if isinstance(found, Draws) else None
        shared = noisy and options.draws >= LEAST_DRAWS and not options.bootstrap
        shared = shared or bool(objective.resolved.variances)
        drawn = noisy if shared else draw(optimum, shape, profiled, progress)
    # Beside random effects, the likelihood's own noise decides nothing.
    scales = objective.plan.of_noise if objective.resolved.variances else ()
    idle = {objective.resolved.parameters[place].name for place in scales}
    draws = drawn if drawn is not None and len(drawn.values) >= LEAST_DRAWS else None
    missing = "There are too few draws." if shape.identified.any() else "No estimate has an error."
    if optimum.converged:
        missing = missing if asked else estimates.NOT_ASKED
        parameters = estimates.estimates(optimum, shape, profiled, draws)
    else:
        missing, parameters = (
            estimates.NOT_CONVERGED,
            estimates.bare_estimates(optimum, shape.ridges),
        )
    progress("Summarising", 0, 1)
    summaries = of_intervals = Summaries(optimum, shape, profiled, draws, missing)
    if noisy is not None:
        parameters = estimates.with_noise(optimum, parameters, noisy)
        if noisy is not draws:
            of_intervals = Summaries(optimum, shape, profiled, noisy, missing)
    streams, derived = summaries.streams(), derived_quantities(of_intervals, parameters)
    warnings = [
        *cautions.about_search(optimum),
        *warnings,
        *cautions.about_ridges(optimum, shape.ridges),
        *cautions.about_estimates({k: x for k, x in parameters.items() if k not in idle}),
        *cautions.about_dwell_times(optimum),
        *cautions.conditions_met(
            objective.study, objective.plan, objective.all_values(optimum.values)
        ),
        *(cautions.about_uncertainty(optimum, shape, drawn or noisy) if optimum.converged else ()),
        *cautions.about_r0(optimum, derived),
        *cautions.about_streams(optimum, streams, noisy is not None),
        *cautions.about_memory(optimum, summaries.balances(0)),
    ]
    log_likelihood = float(summaries.densities.sum())
    values = zip(objective.resolved.parameters, objective.all_values(optimum.values), strict=True)
    progress("Summarising", 1, 1)
    return FitResult(
        study=objective.study,
        converged=optimum.converged,
        log_likelihood=log_likelihood,
        aic=2 * count - 2 * log_likelihood,
        parameters=parameters,
        values={parameter.name: float(value) for parameter, value in values},
        correlations=(
            shape.correlations() if optimum.converged and asked else np.full((count, count), np.nan)
        ),
        unidentified=tuple(tuple(names[index] for index in r.members) for r in shape.ridges),
        profiles={name: found.profile for name, found in profiled.items() if found.profile},
        derived=derived,
        streams=streams,
        reproduction=summaries.reproduction(),
        rates=summaries.rates(),
        memory_test=None,
        search=optimum.summary(),
        draws={} if draws is None else dict(zip(names, draws.values.T, strict=True)),
        draws_method=None if draws is None else draws.method,
        warnings=tuple(warnings),
        versions=dict(_versions()),
        noise=_kept_noise(noisy, noisy is draws),
    )


def _kept_noise(noisy: Draws | None, with_draws: bool) -> Noise | None:
    noise = noisy.noise if noisy else None
    return (
        noise
        if noise is None or with_draws
        else Noise(noise.errors, noise.totals, noise.chance, {})
    )


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("fracjax-solver", "jax", "jaxlib", "optax", "numpy", "scipy"):
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions
