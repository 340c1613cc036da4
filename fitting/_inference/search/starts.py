"""The best of several searches, from seeded starts."""

import jax
import numpy as np

from fitting._base.clock import to_dates
from fitting._base.progress import Progress
from fitting._inference.search.batches import put, take
from fitting._inference.search.descent import approach
from fitting._inference.search.objective import Objective
from fitting._inference.search.optimum import Optimum, best_of, first_solved
from fitting._studies.data import StudyError
from fitting._studies.failures import advice
from fracjax import Status

# Random starts lie about a factor of two from the given one.
_SPREAD = 0.7
_ATTEMPTS = 8
_SCREENED_FROM = 8


def search(objective: Objective, progress: Progress) -> Optimum:
    """Search from the study's start and from random ones around it."""
    count = objective.study.options.starts
    progress("Starting", 0, 1)
    points = take(objective(objective.start[None], objective.problems(1)), np.zeros(count, int))
    progress("Searching", 0, count)
    if count > 1:
        others = first_solved(objective, objective.problems(count - 1), _candidates(objective))
        put(points, slice(1, None), others)
    if np.isinf(points.value).all():
        raise StudyError(_cannot_begin(objective))
    steps = approach(objective, points)

    def report(done: int) -> None:
        if done:
            progress("Searching", done, count)

    return best_of(objective, points, steps=steps, report=report)


def _candidates(objective: Objective) -> np.ndarray:
    """For each random start, the places from which it may begin, in the order to try them."""
    options, start, coordinates = objective.study.options, objective.start, objective.coordinates
    shape = (options.starts - 1, _ATTEMPTS, len(start))
    normal = np.random.default_rng([options.seed, 0]).standard_normal(shape)
    # If the solve fails here it may fail all around, so later attempts go further.
    xs = start + _SPREAD * (1 + np.arange(_ATTEMPTS)[:, None] / 2) * normal
    xs = coordinates.clip(2 * coordinates.clip(xs) - xs)
    if options.starts < _SCREENED_FROM or not len(start):
        return xs
    flat = xs.reshape(-1, len(start))
    values = objective(flat, objective.problems(len(flat)), gradient=False).value.reshape(shape[:2])
    # Each start takes the best of its own few; the best of all would crowd into one valley.
    return np.take_along_axis(xs, np.argsort(values, axis=1, kind="stable")[..., None], axis=1)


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
