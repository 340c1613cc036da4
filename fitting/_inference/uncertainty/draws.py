"""Draws of the parameters, with their solutions: normal ones if they will do, else a bootstrap."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from fitting._base.progress import Progress
from fitting._inference.result import Noise
from fitting._inference.search.descent import LOOSE
from fitting._inference.search.information import prior_weights
from fitting._inference.search.optimum import Optimum
from fitting._inference.search.refits import refit
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.normal import Normal, normal_draws
from fitting._inference.uncertainty.profiles import Profiled
from fitting._prediction.persistence import draw_series, gaps_of
from fitting._prediction.predictor import Prediction
from fitting._prediction.schedule import Schedule
from fitting._studies.data import LEAST_DRAWS
from fitting._studies.plan import with_formulas

# Normal draws will not do if more than this share fit far worse than they ought to, or if they
# span less than that share of a profile's interval.
_MOST_STRAYS, _LEAST_SPAN = 0.05, 0.7


class Draws(NamedTuple):
    """Fitted values (rows), and the solution for each.

    Attributes:
        unconverged: How many are where a refit ended without converging.
        failed: How many more were asked for, but could not be solved at all.
        noise: What the draws of the mixed model hold besides.
        solve: For those, the solution of one draw, read by another schedule.
    """

    values: np.ndarray
    prediction: Prediction
    method: str
    unconverged: int = 0
    failed: int = 0
    noise: Noise | None = None
    solve: Callable[[int, Schedule], Prediction] | None = None


def central_range(draws: np.ndarray) -> np.ndarray:
    """The ends of the middle 95% along the first axis. Draws may be infinite, and so may an end."""
    ends = np.quantile(np.clip(draws, -1e300, 1e300), [0.025, 0.975], 0, method="median_unbiased")
    return np.where(np.abs(ends) > 1e280, np.copysign(np.inf, ends), ends)


def draw(
    optimum: Optimum, shape: Curvature, profiled: Mapping[str, Profiled], progress: Progress
) -> Draws | None:
    """The draws that the study's options ask for, if any."""
    options = optimum.objective.study.options
    if options.bootstrap:
        return _bootstrap(optimum, options.bootstrap, None, progress)
    if options.intervals == "none" or options.draws < LEAST_DRAWS or not shape.identified.any():
        return None
    progress("Drawing", 0, 1)
    normal = normal_draws(optimum, shape, options.draws)
    if _will_do(optimum, normal, profiled):
        return Draws(normal.values, normal.outputs.prediction, "hessian")
    # A refit finds only the nearest corner of a date, so each begins at a date from its scan.
    starts = optimum.objective.coordinates.to_x(normal.values) if optimum.scans else None
    return _bootstrap(optimum, options.draws, starts, progress)


def _will_do(optimum: Optimum, normal: Normal, profiled: Mapping[str, Profiled]) -> bool:
    deviance = 2 * (normal.outputs.objective - optimum.value)
    if not np.isfinite(deviance).all():
        return False
    objective = optimum.objective
    spans = np.ptp(objective.coordinates.to_x(central_range(normal.values)), axis=0)
    ends = objective.coordinates.to_x(
        np.transpose(
            [
                _interval(profiled, *pair)
                for pair in zip(objective.names, optimum.values, strict=True)
            ]
        )
    )
    narrow = ~(spans >= _LEAST_SPAN * np.ptp(ends, axis=0))
    # Few draws reach a far stretch of a date, or the end of an interval that starts on a bound.
    narrow &= ~objective.dates & ~objective.coordinates.on_bound(optimum.x)
    strays = np.mean(deviance > 1.5 * normal.deviance + 10)
    return bool(strays <= _MOST_STRAYS and not narrow.any())


def _interval(profiled: Mapping[str, Profiled], name: str, value: float) -> tuple[float, float]:
    """A point if it was not profiled, and NaN if the profile has no end."""
    return (profiled[name].interval or (np.nan, np.nan)) if name in profiled else (value, value)


def _bootstrap(
    optimum: Optimum, count: int, starts: np.ndarray | None, progress: Progress
) -> Draws:
    """The estimates from data sets that are simulated from the fit."""
    objective = optimum.objective
    generator = np.random.default_rng([objective.study.options.seed, 2])
    observed = np.hstack(list(_simulated(optimum, count, generator)))
    # Under the same prior every time, what only the prior knows would never vary.
    tilt = generator.standard_normal((count, len(optimum.x))) * prior_weights(objective, optimum.x)
    found = refit(
        optimum,
        observed,
        tilt=tilt,
        starts=starts,
        tolerance=10 * LOOSE,
        report=lambda done: progress("Bootstrap", done, count),
    )
    outputs = objective.outputs(found.values)
    solved = np.isfinite(found.objective) & (outputs.prediction.status == 0)
    prediction = jax.tree.map(lambda rows: rows[solved], outputs.prediction)
    unconverged, failed = int(np.sum(solved & ~found.converged)), int(np.sum(~solved))
    return Draws(found.values[solved], prediction, "bootstrap", unconverged, failed)


def _simulated(
    optimum: Optimum, count: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each stream's data in so many data sets (rows), under the study's likelihood."""
    objective, plan = optimum.objective, optimum.objective.resolved.plan
    extended = with_formulas(plan.formulas, objective.all_values(optimum.values))
    means = objective.at_data(objective.outputs(optimum.values[None]).prediction.expected)
    for each, stream, mean in zip(objective.study.observations, plan.streams, means, strict=True):
        correlation = extended[stream.persistence.correlation] if stream.persistence else 0.0
        rows, kept = np.tile(mean, (count, 1)), correlation ** gaps_of(each.data)
        yield draw_series(each.likelihood, rows, extended[stream.scale], kept, generator)
