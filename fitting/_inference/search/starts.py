"""The best of several searches, from seeded starts."""

from typing import NamedTuple

import numpy as np

from fitting._base.clock import to_dates
from fitting._base.progress import Progress
from fitting._inference.result import Search
from fitting._inference.search.descent import TIGHT, Descent, approach, descend
from fitting._inference.search.objective import Objective, Point
from fitting._inference.search.workers import run_batch
from fitting._studies.data import StudyError
from fracjax import Status

#: Searches whose log-likelihoods are this close have found the same optimum.
AGREEMENT = 0.01
# Random starts lie about a factor of two from the given one.
_SPREAD = 0.7
_ATTEMPTS = 8
# From this many starts on, a batch of candidates repays the time that it takes to compile.
_SCREENED_FROM = 8
# The solver's absolute error, as a share of a state's peak, at its default tolerance.
_RESOLVED = 1e-14


class Optimum(NamedTuple):
    """The best search, with the objective in whose coordinates it ended."""

    objective: Objective
    descent: Descent
    #: Where each start ended; None if it could not begin.
    ends: tuple[float | None, ...]
    evaluations: int

    @property
    def x(self) -> np.ndarray:
        return self.descent.point.x

    @property
    def values(self) -> np.ndarray:
        return self.objective.coordinates.to_values(self.x)

    @property
    def value(self) -> float:
        return self.descent.point.value

    def improved(self, values: np.ndarray) -> "Optimum":
        """The optimum after one more search from these values, if that ends lower."""
        objective, before = self.objective, self.objective.counter.solves
        point = objective(objective.coordinates.to_x(values))
        if point.failed:
            return self
        objective, descent = _finish(objective, point)
        if descent.point.value > self.value - AGREEMENT / 10:
            return self
        spent = objective.counter.solves - before
        return Optimum(objective, descent, self.ends, self.evaluations + spent)

    def summary(self) -> Search:
        descent = self.descent
        return Search(
            starts=len(self.ends),
            agreed=sum(end is not None and end < self.value + AGREEMENT for end in self.ends),
            log_likelihoods=tuple(None if end is None else -end for end in self.ends),
            iterations=descent.iterations,
            evaluations=self.evaluations,
            decrement=descent.decrement,
            message=descent.message,
        )


def search(objective: Objective, progress: Progress) -> Optimum:
    """Search from the study's start and from random ones around it."""
    options = objective.study.options
    progress("Compiling", 0, 1)
    first = objective(objective.start)
    candidates = _candidates(objective, progress)

    def run(number: int) -> tuple[Objective, Descent] | None:
        point = _first_solved(objective, candidates[number - 1]) if number else first
        if point.failed:
            return None
        point, steps = approach(objective, point)
        finished, descent = _finish(objective, point)
        return finished, descent._replace(iterations=descent.iterations + steps)

    runs = run_batch(run, range(options.starts), "Searching", progress, objective.counter)
    begun = [found for found in runs if found is not None]
    if not begun:
        raise StudyError(_cannot_begin(objective))
    # Of those that agree, the earliest to converge is kept, so that rounding does not choose.
    least = min(descent.point.value for _, descent in begun)
    tied = [found for found in begun if found[1].point.value < least + AGREEMENT / 10]
    best = next((found for found in tied if found[1].converged), tied[0])
    ends = tuple(None if found is None else found[1].point.value for found in runs)
    return Optimum(*best, ends, objective.counter.solves)


def _candidates(objective: Objective, progress: Progress) -> np.ndarray:
    """For each random start, the places from which it may begin, in the order to try them."""
    options, start, coordinates = objective.study.options, objective.start, objective.coordinates
    shape = (options.starts - 1, _ATTEMPTS, len(start))
    normal = np.random.default_rng([options.seed, 0]).standard_normal(shape)
    # If the solve fails here it may fail all around, so later attempts go further.
    xs = start + _SPREAD * (1 + np.arange(_ATTEMPTS)[:, None] / 2) * normal
    xs = coordinates.clip(2 * coordinates.clip(xs) - xs)
    if options.starts < _SCREENED_FROM or not len(start):
        return xs
    progress("Screening starts", 0, 1)
    values = objective.values_at(xs.reshape(-1, len(start))).reshape(shape[:2])
    # Each start takes the best of its own few; the best of all would crowd into one valley.
    return np.take_along_axis(xs, np.argsort(values, axis=1, kind="stable")[..., None], axis=1)


def _first_solved(objective: Objective, xs: np.ndarray) -> Point:
    for x in xs:
        if not (point := objective(x)).failed:
            break
    return point


def _finish(objective: Objective, point: Point) -> tuple[Objective, Descent]:
    """L-BFGS, and again in finer coordinates if a start was too large by orders of magnitude."""
    descent = descend(objective, point, TIGHT)
    for _ in range(3):
        values = objective.coordinates.to_values(descent.point.x)
        if not objective.coordinates.too_coarse(values).any():
            break
        finer = objective.with_coordinates(objective.coordinates.refined(values))
        if (point := finer(finer.coordinates.to_x(values))).failed:
            break
        objective, again = finer, descend(finer, point, TIGHT)
        descent = again._replace(iterations=descent.iterations + again.iterations)
    if name := _unresolved(objective, descent.point):
        message = (
            f"Where {name} has positive data the model gives almost nothing, so the likelihood "
            "there is the solver's rounding. Start nearer the data, or change the model."
        )
        descent = descent._replace(converged=False, message=message)
    return objective, descent


def _unresolved(objective: Objective, point: Point) -> str | None:
    """A stream whose likelihood takes the logarithm of a value that the solver cannot resolve."""
    streams = objective.study.observations, objective.at_data(point.prediction.expected)
    for observation, expected in zip(*streams, strict=True):
        observed = observation.data.values
        floor = np.minimum(_RESOLVED * max(expected.max(), observed.max()), 1e-3 * observed)
        # An exact 0, as before a delay has passed, does not move with the parameters.
        lost = (observed > 0) & (expected < floor) & (expected != 0)
        if observation.likelihood != "normal" and lost.any():
            return observation.label
    return None


def _cannot_begin(objective: Objective) -> str:
    outputs = objective.outputs(objective.coordinates.to_values(objective.start))
    prediction, opening = outputs.prediction, "parameters: the fit cannot begin at the start values"
    if status := Status(int(prediction.status)):
        when = to_dates(objective.study.start, prediction.t_reached)
        return f"{opening}. The solve fails at {when} ({status.name}). {status.message}"
    if not np.isfinite(outputs.densities).all():
        return f"{opening}. An observed expression or a scale is not finite there, or out of range."
    if not np.isfinite(outputs.objective):
        return f"{opening}. A prior rules them out; start inside its range."
    return (
        f"{opening}. The likelihood has no finite slope there, as with a root or a logarithm at 0."
    )
