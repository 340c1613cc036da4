"""`fit`: from a study to its result."""

import dataclasses
import functools
import importlib.metadata
import platform
from typing import Any, NamedTuple

import jax
import numpy as np

from fitting._base.progress import Progress, shown
from fitting._inference import cautions, memory
from fitting._inference.result import FitResult
from fitting._inference.search.objective import Objective
from fitting._inference.search.starts import AGREEMENT, Optimum, search
from fitting._inference.uncertainty import estimates
from fitting._inference.uncertainty.curvature import Curvature, curvature
from fitting._inference.uncertainty.draws import Draws, bootstrap_draws, gaussian_draws
from fitting._inference.uncertainty.profiles import Profiled, profiles
from fitting._inference.uncertainty.summaries import Summaries
from fitting._studies.data import StudyError
from fitting._studies.study import Study, with_options

_MOST_RESTARTS = 4


class _Explored(NamedTuple):
    """An optimum and its surroundings, which are not looked at if the search did not converge."""

    optimum: Optimum
    shape: Curvature | None
    profiled: dict[int, Profiled]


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
        return _fit(with_options(study, **options), report)


def _fit(study: Study, progress: Progress) -> FitResult:
    objective = Objective(study)
    optimum = search(objective, progress)
    if not study.options.compare or memory.is_ordinary(study, objective.resolved):
        return _result(_explore(optimum, progress), progress)

    def at_order_1(stage: str, done: int, total: int) -> None:
        progress(f"Order 1: {stage.lower()}", done, total)

    try:
        at_1 = Objective(memory.ordinary_study(study), objective.operator_moves)
        ordinary = search(at_1, at_order_1)
    except StudyError as error:
        result = _result(_explore(optimum, progress), progress)
        warning = f"There is no comparison with order 1, which could not be fitted. {error}"
        return dataclasses.replace(result, warnings=(*result.warnings, warning))
    # A poor optimum on either side would bias the test, so each side starts from the other's too.
    ordinary = ordinary.improved(_carried(optimum, ordinary, {}))
    nested = memory.nesting(study, objective.resolved)
    if nested is not None and ordinary.value < optimum.value - AGREEMENT / 10:
        optimum = optimum.improved(_carried(ordinary, optimum, nested))
    result = _result(_explore(optimum, progress), progress)
    baseline = _result(_explore(ordinary, at_order_1), at_order_1)
    test = memory.memory_test(result, baseline, objective.resolved)
    return dataclasses.replace(result, memory_test=test)


def _carried(source: Optimum, target: Optimum, settings: dict[str, float]) -> np.ndarray:
    """The target's fitted values, taken from the source or the settings where they have them."""
    known = dict(zip(source.objective.names, source.values, strict=True)) | settings
    pairs = zip(target.objective.names, target.values, strict=True)
    return np.array([known.get(name, value) for name, value in pairs])


def _explore(optimum: Optimum, progress: Progress) -> _Explored:
    """Take the Hessian and the profiles, and start again if a profile meets a better fit."""
    hessian = optimum.objective.study.options.intervals != "none"
    for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
        if not optimum.descent.converged:
            return _Explored(optimum, None, {})
        progress("Curvature", 0, 1)
        shape = curvature(optimum, hessian)
        profiled = profiles(optimum, shape, estimates.to_profile(optimum, shape), progress)
        points = [optimum.descent.point, *(found.best for found in profiled.values())]
        best = min(points, key=lambda point: point.value)
        if best.value > optimum.value - AGREEMENT or not restarts_left:
            break
        better = optimum.improved(optimum.objective.coordinates.to_values(best.x))
        if better is optimum:
            break
        optimum = better
    return _Explored(optimum, shape, profiled)


def _draw(optimum: Optimum, shape: Curvature, progress: Progress) -> Draws | None:
    options = optimum.objective.study.options
    if options.bootstrap:
        return bootstrap_draws(optimum, shape, progress)
    if options.intervals == "none" or not shape.root.size:
        return None
    return gaussian_draws(optimum, shape, progress)


def _result(explored: _Explored, progress: Progress) -> FitResult:
    optimum, shape, profiled = explored
    objective, count = optimum.objective, len(optimum.x)
    names, with_errors = objective.names, objective.study.options.intervals != "none"
    drawn = None if shape is None else _draw(optimum, shape, progress)
    draws = drawn if drawn is not None and len(drawn.values) >= estimates.LEAST_DRAWS else None
    warnings = list(cautions.about_search(optimum))
    if shape is None:
        missing, ridges, groups = estimates.NOT_CONVERGED, np.empty((0, count)), []
        parameters = estimates.bare_estimates(optimum, missing)
        warnings += cautions.about_estimates(parameters)
    else:
        missing = "There are too few draws." if shape.root.size else "No estimate has an error."
        missing = missing if with_errors else estimates.NOT_ASKED
        ridges, groups = shape.ridges, shape.groups
        parameters = estimates.estimates(optimum, shape, profiled, draws)
        warnings += cautions.about_estimates(parameters)
        warnings += cautions.about_uncertainty(optimum, shape, drawn)
    progress("Summarising", 0, 1)
    summaries = Summaries(optimum, ridges, draws, missing)
    streams = summaries.streams()
    warnings += cautions.about_streams(optimum, streams)
    warnings += cautions.about_memory(optimum, summaries.attack_rates)
    log_likelihood = float(summaries.densities.sum())
    values = zip(objective.resolved.parameters, objective.all_values(optimum.values), strict=True)
    progress("Summarising", 1, 1)
    return FitResult(
        study=objective.study,
        converged=optimum.descent.converged,
        log_likelihood=log_likelihood,
        aic=2 * count - 2 * log_likelihood,
        parameters=parameters,
        values={parameter.name: float(value) for parameter, value in values},
        correlations=(
            shape.correlations() if shape and with_errors else np.full((count, count), np.nan)
        ),
        unidentified=tuple(tuple(names[index] for index in group) for group in groups),
        profiles={names[index]: found.profile for index, found in profiled.items()},
        derived=summaries.derived(),
        streams=streams,
        reproduction=summaries.reproduction(),
        rates=summaries.rates(),
        memory_test=None,
        search=optimum.summary(),
        draws={} if draws is None else dict(zip(names, draws.values.T, strict=True)),
        draws_method=None if draws is None else draws.method,
        warnings=tuple(warnings),
        versions=dict(_versions()),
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
