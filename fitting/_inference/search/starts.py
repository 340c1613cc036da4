"""The best of several searches, from seeded starts."""

import jax
import numpy as np

from fitting._base.clock import to_dates
from fitting._base.progress import Progress
from fitting._inference.search.batches import put, take
from fitting._inference.search.objective import Objective, Points
from fitting._inference.search.optimum import Optimum, best_of, first_solved
from fitting._inference.search.scans import date_range
from fitting._inference.search.steps import adam_step
from fitting._studies.data import StudyError
from fitting._studies.failures import advice
from fracjax import Status

# Random starts lie about a factor of two from the given one.
_SPREAD = 0.7
_ATTEMPTS = 8
_SCREENED_FROM = 8
# In x; tuned by experiment, on the reference fits and on SIDARTHE.
_ADAM_RATE = 0.25
_ADAM_STEPS = 40


def search(objective: Objective, progress: Progress) -> Optimum:
    """Search from the study's start and from random ones: around it, but at any date."""
    count = objective.study.options.starts
    progress("Starting", 0, 1)
    points = take(objective(objective.start[None], objective.problems(1)), np.zeros(count, int))
    progress("Searching", 0, count)
    if count > 1:
        others = first_solved(objective, objective.problems(count - 1), _candidates(objective))
        put(points, slice(1, None), others)
    if np.isinf(points.value).all():
        raise StudyError(_cannot_begin(objective))
    steps = _approach(objective, points)

    def report(done: int) -> None:
        if done:
            progress("Searching", done, count)

    return best_of(objective, points, steps=steps, report=report)


def _approach(objective: Objective, points: Points) -> np.ndarray:
    """Move each point by Adam's steps until one overshoots, and count them.

    A failed solve only shortens them.
    """
    count, width = points.x.shape
    moments, rate = np.zeros((count, 2, width)), np.full(count, _ADAM_RATE)
    steps, taken = np.zeros(count, int), np.zeros(count)
    going = np.count_nonzero(points.gradient, axis=1) > 0
    while (live := np.flatnonzero(going)).size:
        here = take(points, live)
        direction, moved = adam_step(here.gradient, moments[live], taken[live])
        x = objective.coordinates.clip(here.x + rate[live, None] * direction)
        trial = objective(x, objective.problems(len(live)))
        failed, better = np.isinf(trial.value), trial.value < here.value
        # Less than a third of the gain that the slope promised: the next step would overshoot.
        near = here.value - trial.value < np.sum(here.gradient * (here.x - trial.x), axis=1) / 3
        put(points, live[better], take(trial, better))
        moments[live[better]] = moved[better]
        steps[live] += 1
        taken[live] += better
        rate[live[failed]] /= 2
        going[live] = failed | (better & ~near & trial.gradient.any(axis=1))
        going &= (steps < _ADAM_STEPS) & (rate > _ADAM_RATE / 8)
    return steps


def _candidates(objective: Objective) -> np.ndarray:
    """For each random start, the places from which it may begin, in the order to try them."""
    options, start, coordinates = objective.study.options, objective.start, objective.coordinates
    shape = (options.starts - 1, _ATTEMPTS, len(start))
    generator = np.random.default_rng([options.seed, 0])
    normal = generator.standard_normal(shape)
    # If the solve fails here it may fail all around, so later attempts go further.
    xs = start + _SPREAD * (1 + np.arange(_ATTEMPTS)[:, None] / 2) * normal
    xs = coordinates.clip(2 * coordinates.clip(xs) - xs)
    # The rates that suit a wrong date can be in a valley that its scan never leaves.
    for index in np.flatnonzero(objective.dates).tolist():
        ends = date_range(objective, coordinates.to_values(start), index)
        xs[..., index] = generator.uniform(*ends, shape[:2]) / coordinates.unit[index]
    if (options.starts < _SCREENED_FROM and not objective.dates.any()) or not len(start):
        return xs
    flat = xs.reshape(-1, len(start))
    values = objective(flat, objective.problems(len(flat)), gradient=False).value
    values = np.where(objective.in_order(coordinates.to_values(flat)), values, np.inf)
    # Each start takes the best of its own few; the best of all would crowd into one valley.
    ranks = np.argsort(values.reshape(shape[:2]), axis=1, kind="stable")
    return np.take_along_axis(xs, ranks[..., None], axis=1)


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
