"""The best fit found so far, and the searches that may improve on it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fitting._inference.result import Search
from fitting._inference.search.batches import put, take
from fitting._inference.search.descent import (
    AGREEMENT,
    LOOSE,
    TIGHT,
    Z95,
    Descents,
    Ending,
    descend,
)
from fitting._inference.search.objective import Objective, Points, Problems

# The solver's absolute error, as a share of a state's peak, at its default tolerance.
_RESOLVED = 1e-14
_MESSAGES = {
    Ending.NOTHING: "Nothing to search for.",
    Ending.VANISHED: "The gradient vanishes.",
    Ending.RESOLVED: "The step left is below the solver's accuracy.",
    Ending.CORNER: "The best fit is on a corner of the likelihood, where a switch meets a datum.",
    Ending.MODE: "The estimate is the mode of the mixed model.",
    Ending.NO_MODE: "The mode of the mixed model was not reached.",
    Ending.FLAT: "The search can gain nothing more, as on a ridge of the likelihood.",
    Ending.STALLED: (
        "No step improves the fit, though the gradient does not vanish. The solve may fail just "
        "beyond this point, or be too coarse: see model.rtol."
    ),
    Ending.EXHAUSTED: "Stopped after fit.max_iterations = {} steps.",
    Ending.DROPPED: "It was dropped for searches that were doing better.",
}
_FATES = {
    Ending.STALLED: "stopped",
    Ending.EXHAUSTED: "stopped",
    Ending.DROPPED: "dropped",
    Ending.FAILED: "failed",
}


class Optimum(NamedTuple):
    """The best search, with the objective in whose coordinates it ended.

    Attributes:
        descent: That one search.
        ends: Where each start ended; None if it could not begin.
        endings: How each did, as in `Search`.
        scans: For each date, the best fits with it held across its range.
    """

    objective: Objective
    descent: Descents
    ends: tuple[float | None, ...]
    endings: tuple[str, ...]
    evaluations: int
    scans: Mapping[int, list[Descents]] = {}

    @property
    def point(self) -> Points:
        return self.descent.points

    @property
    def x(self) -> np.ndarray:
        return self.point.x

    @property
    def values(self) -> np.ndarray:
        return self.objective.coordinates.to_values(self.x)

    @property
    def value(self) -> float:
        return float(self.point.value)

    @property
    def ceiling(self) -> float:
        """The value at the end of an interval."""
        return self.value + Z95**2 / 2

    @property
    def converged(self) -> bool:
        return bool(self.descent.converged) and _unresolved(self.objective, self.point) is None

    def improved(self, values: np.ndarray) -> "Optimum":
        """The optimum after a search from each row of values, if one ends lower."""
        objective, before = self.objective, self.objective.solves
        points = objective.at(values)
        if np.isinf(points.value).all():
            return self
        found = best_of(objective, points, self.value - AGREEMENT / 10)
        spent = self.evaluations + objective.solves - before
        if found.value > self.value - AGREEMENT / 10:
            return self._replace(evaluations=spent)
        return found._replace(ends=self.ends, endings=self.endings, evaluations=spent)

    def summary(self) -> Search:
        descent, options = self.descent, self.objective.study.options
        message = _MESSAGES[Ending(int(descent.ending))].format(options.max_iterations)
        if name := _unresolved(self.objective, self.point):
            message = (
                f"Where {name} has positive data the model gives almost nothing, so the likelihood "
                "there is the solver's rounding. "
            )
            streams = self.objective.study.observations
            delayed = [each.label for each in streams if each.delay is not None]
            message += (
                "Its delay leaves nothing to report soon after `start`, so give an earlier one."
                if name in delayed
                else "Begin the search nearer the data, or change the model."
            )
        return Search(
            starts=len(self.ends),
            agreed=sum(end is not None and end < self.value + AGREEMENT for end in self.ends),
            log_likelihoods=tuple(None if end is None else -end for end in self.ends),
            iterations=int(descent.iterations),
            evaluations=self.evaluations,
            decrement=float(descent.decrement),
            message=message,
            endings=self.endings,
        )


def best_of(
    objective: Objective,
    points: Points,
    to_beat: float = np.inf,
    report: Callable[[int], None] = lambda done: None,
) -> Optimum:
    """The best of a search from each point. One must have solved."""
    begun = np.flatnonzero(np.isfinite(points.value))
    problems, failed = objective.problems(len(begun)), len(points.value) - len(begun)
    found = descend(
        objective,
        problems,
        take(points, begun),
        None,
        LOOSE,
        ceiling=to_beat,
        rivals=True,
        report=lambda done: report(failed + done),
    )
    iterations = found.iterations
    ends = np.full(len(points.value), np.inf)
    for _ in range(4):
        ends[begun] = found.points.value
        # Of those that agree, the earliest to converge is kept, so that rounding does not choose.
        tied = found.points.value < found.points.value.min() + AGREEMENT / 10
        best = int(np.argmax(2 * tied + (tied & found.converged)))
        values = objective.coordinates.to_values(found.points.x)
        if not objective.coordinates.too_coarse(values[best]).any():
            break
        # A start was too large by orders of magnitude, so all go on in finer coordinates.
        finer = objective.with_coordinates(objective.coordinates.refined(values[best]))
        if np.isinf((again := finer.at(values)).value).any():
            break
        objective, found = finer, descend(finer, problems, again, None, LOOSE, rivals=True)
        iterations = iterations + found.iterations
    winner, iterations = found.take([best]), iterations[[best]]
    if winner.converged[0] and winner.points.value[0] < to_beat + LOOSE:
        winner = descend(objective, take(problems, [best]), winner.points, None, TIGHT)
        iterations = iterations + winner.iterations
        ends[ends == found.points.value[best]] = winner.points.value[0]
    reached = tuple(float(end) if np.isfinite(end) else None for end in ends)
    endings = np.full(len(ends), Ending.FAILED)
    endings[begun] = found.ending
    fates = tuple(_FATES.get(ending, "converged") for ending in endings)
    descent = winner._replace(iterations=iterations).take(0)
    return Optimum(objective, descent, reached, fates, objective.solves)


def first_solved(objective: Objective, problems: Problems, candidates: np.ndarray) -> Points:
    """For each member, the first of its places (the second axis) at which the solve succeeds."""
    points = objective(candidates[:, 0], problems)
    for attempt in range(1, candidates.shape[1]):
        if (rows := np.flatnonzero(np.isinf(points.value))).size:
            put(points, rows, objective(candidates[rows, attempt], take(problems, rows)))
    return points


def _unresolved(objective: Objective, point: Points) -> str | None:
    """A stream whose likelihood takes the logarithm of a value that the solver cannot resolve."""
    for observation, part in zip(objective.study.observations, objective.slices, strict=True):
        observed, expected = observation.data.values, point.predicted[part]
        floor = np.minimum(_RESOLVED * max(expected.max(), observed.max()), 1e-3 * observed)
        # An exact 0, as before a delay has passed, does not move with the parameters.
        lost = (observed > 0) & (expected < floor) & (expected != 0)
        if observation.likelihood != "normal" and lost.any():
            return observation.label
    return None
