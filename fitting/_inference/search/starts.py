"""The best of several searches, from seeded starts."""

import jax
import numpy as np

from fitting._base.clock import to_dates
from fitting._base.progress import Progress
from fitting._inference.search.batches import put, take
from fitting._inference.search.objective import Objective
from fitting._inference.search.optimum import Optimum, best_of, first_solved
from fitting._inference.search.scans import date_range
from fitting._studies.data import StudyError
from fitting._studies.failures import advice
from fracjax import Status

# Without both bounds, random starts lie about a factor of two from the given one.
_SPREAD = 0.7
_ATTEMPTS = 8


def search(objective: Objective, progress: Progress) -> Optimum:
    """Search from the study's start and from random ones."""
    count = objective.study.options.starts
    progress("Starting", 0, 1)
    points = take(objective(objective.start[None], objective.problems(1)), np.zeros(count, int))
    progress("Searching", 0, count)
    if count > 1:
        others = first_solved(objective, objective.problems(count - 1), _candidates(objective))
        put(points, slice(1, None), others)
    if np.isinf(points.value).all():
        raise StudyError(_cannot_begin(objective))

    def report(done: int) -> None:
        if done:
            progress("Searching", done, count)

    return best_of(objective, points, report=report)


def _candidates(objective: Objective) -> np.ndarray:
    """For each random start, the places from which it may begin, in the order to try them."""
    options, start, coordinates = objective.study.options, objective.start, objective.coordinates
    shape = (options.starts - 1, _ATTEMPTS, len(start))
    generator = np.random.default_rng([options.seed, 0])
    # If the solve fails here it may fail all around, so later attempts go further.
    spreads = _SPREAD * (1 + np.arange(_ATTEMPTS)[:, None] / 2)
    near = start + spreads * generator.standard_normal(shape)
    near = coordinates.clip(2 * coordinates.clip(near) - near)
    lower, upper = coordinates.lower.copy(), coordinates.upper.copy()
    for index in np.flatnonzero(objective.dates).tolist():
        ends = date_range(objective, coordinates.to_values(start), index)
        lower[index], upper[index] = np.array(ends) / coordinates.unit[index]
    bounded = np.isfinite(upper - lower)
    # A Latin hypercube: each start has its own share of each parameter's range.
    shares = (generator.random(shape).argsort(axis=0) + generator.random(shape)) / shape[0]
    near[..., bounded] = lower[bounded] + shares[..., bounded] * (upper - lower)[bounded]
    return near


def _cannot_begin(objective: Objective) -> str:
    outputs = objective.outputs(objective.coordinates.to_values(objective.start[None]))
    outputs = jax.tree.map(lambda rows: rows[0], outputs)
    prediction, opening = outputs.prediction, "parameters: the fit cannot begin at the start values"
    if status := Status(int(prediction.status)):
        when = to_dates(objective.study.start, prediction.t_reached)
        return f"{opening}. The solve fails at {when} ({status.name}). {advice(status)}"
    if not np.isfinite(outputs.densities).all():
        return f"{opening}. An observed expression or a scale is not finite there, or out of range."
    if not np.isfinite(outputs.objective):
        return f"{opening}. A prior rules them out; start inside its range."
    return (
        f"{opening}. The likelihood has no finite slope there, as with a root or a logarithm at 0."
    )
