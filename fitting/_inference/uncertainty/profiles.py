"""Profile likelihoods, and the intervals that they give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from fitting._base.progress import Progress
from fitting._inference.result import Profile
from fitting._inference.search.descent import LOOSE, descend
from fitting._inference.search.objective import Point
from fitting._inference.search.starts import AGREEMENT, Optimum
from fitting._inference.search.workers import run_batch
from fitting._inference.uncertainty.curvature import Z95, Curvature

# Aims for the root of the deviance: on the way to an end, and once past it for the plot.
_STRIDE, _BEYOND = 0.7, 2.5
_CLOSE = 0.02
_MOST_FITS = 24
# In x; about a factor of 10,000 in a rate.
_FARTHEST = 9.0


class Side(NamedTuple):
    """One side of a profile.

    Attributes:
        end: Where the interval ends, in x; None if that was not found.
        cause: `crossed`, `bound`, `flat` or `failed`.
        converged: Whether the fits next to the end converged.
    """

    points: list[Point]
    end: float | None
    cause: str
    converged: bool = True


class Profiled(NamedTuple):
    profile: Profile
    interval: tuple[float, float] | None
    reason: str | None
    #: The best point that was met.
    best: Point


def profiles(
    optimum: Optimum, shape: Curvature, indices: Sequence[int], progress: Progress
) -> dict[int, Profiled]:
    def walk(task: tuple[int, int]) -> Side:
        return _Walk(optimum, shape, *task).run()

    tasks = [(index, sign) for index in indices for sign in (-1, 1)]
    sides = run_batch(walk, tasks, "Profiling", progress, optimum.objective.counter)
    return {i: _joined(optimum, i, *sides[2 * k : 2 * k + 2]) for k, i in enumerate(indices)}


class _Walk:
    """Steps away from the optimum, refitting the other parameters, until the deviance is 3.84."""

    def __init__(self, optimum: Optimum, shape: Curvature, index: int, sign: int):
        self.optimum, self.index, self.sign = optimum, index, sign
        self.objective = optimum.objective.holding(np.arange(len(optimum.x)) == index)
        coordinates = self.objective.coordinates
        self.wall = (coordinates.upper if sign > 0 else coordinates.lower)[index]
        self.room = abs(self.wall - optimum.x[index])
        self.guide = shape.information
        #: By distance from the optimum.
        self.points = {0.0: optimum.descent.point}
        self.unconverged: set[float] = set()
        moving = ~shape.on_bound | self.objective.held
        matrix = self.guide.matrix[np.ix_(moving, moving)]
        spread = np.zeros(len(moving))
        ridge = np.diag(0.25 + 1e-12 * matrix.diagonal())
        spread[moving] = np.linalg.solve(matrix + ridge, self.objective.held[moving])
        self.tangent = sign * spread / spread[index]
        # On a bound the objective has a slope, and may rise much faster than its curvature says.
        slope = abs(optimum.descent.point.gradient[index])
        self.first = min(_STRIDE * np.sqrt(spread[index]), _STRIDE**2 / (2 * slope + 1e-300), 0.5)

    def run(self) -> Side:
        if self.room == 0:
            return Side([], self.wall, "bound")
        distance: float | None = min(self.first, self.room)
        failures = 0
        for _ in range(_MOST_FITS):
            if distance is None or failures > 4:
                break
            if not self._fit(distance):
                failures += 1
                distance = (distance + max(d for d in self.points if d < distance)) / 2
            elif self.points[distance].value < self.optimum.value - AGREEMENT:
                break
            else:
                distance = self._next()
        return self._side(distance is None)

    def _fit(self, distance: float) -> bool:
        known = sorted(self.points, key=lambda other: abs(other - distance))
        nearest, tangent = self.points[known[0]].x, self.tangent
        if len(known) > 1:
            tangent = (nearest - self.points[known[1]].x) / (known[0] - known[1])
        place = self.optimum.x[self.index] + self.sign * distance
        for guess in (nearest + np.clip((distance - known[0]) * tangent, -2, 2), nearest):
            x = np.where(self.objective.held, self.wall if distance >= self.room else place, guess)
            if not (point := self.objective(self.objective.coordinates.clip(x))).failed:
                descent = descend(self.objective, point, 10 * LOOSE, self.guide)
                self.points[distance], self.guide = descent.point, descent.information or self.guide
                if not descent.converged:
                    self.unconverged.add(distance)
                return True
        return False

    def _curve(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The distances, the roots of their deviances, and the first that is past the end, or 0."""
        distances = np.array(sorted(self.points))
        rises = np.array([self.points[d].value for d in distances]) - self.optimum.value
        roots = np.sqrt(2 * np.maximum(rises, 0))
        return distances, roots, int(np.argmax(roots >= Z95))

    def _next(self) -> float | None:
        distances, roots, past = self._curve()
        if past and np.abs(roots[past - 1 : past + 1] - Z95).min() > _CLOSE:
            inner, outer = distances[past - 1 : past + 1]
            if outer - inner > 1e-3 * outer:
                margin = 0.05 * (outer - inner)
                return float(np.clip(self._crossing(), inner + margin, outer - margin))
        if roots.max() > (Z95 + _BEYOND) / 2 or distances[-1] >= self._limit():
            return None
        aim = roots[-1] + _STRIDE
        if aim > Z95 - _STRIDE / 3:
            aim = _BEYOND if roots[-1] > Z95 - _CLOSE else Z95
        last, rise = distances[-1] - distances[-2], max(roots[-1] - roots[-2], 1e-12)
        return min(distances[-1] + last * min((aim - roots[-1]) / rise, 3.0), self._limit())

    def _limit(self) -> float:
        return self.room if np.isfinite(self.room) and self.room < 3 * _FARTHEST else _FARTHEST

    def _crossing(self) -> float:
        distances, roots, past = self._curve()
        ends = PchipInterpolator(distances, roots).solve(Z95, extrapolate=False)
        return float(ends[0]) if len(ends) else float(distances[past])

    def _side(self, finished: bool) -> Side:
        distances, _, past = self._curve()
        points = [self.points[distance] for distance in distances[1:]]
        if past:
            end = self.optimum.x[self.index] + self.sign * self._crossing()
            return Side(points, end, "crossed", distances[past] not in self.unconverged)
        if finished and np.isfinite(self.wall):
            return Side(points, self.wall, "bound")
        return Side(points, None, "flat" if finished else "failed")


def _joined(optimum: Optimum, index: int, below: Side, above: Side) -> Profiled:
    def value(x: float) -> float:
        return float(optimum.objective.coordinates.to_values(np.full(len(optimum.x), x))[index])

    points = [*below.points[::-1], optimum.descent.point, *above.points]
    deviance = np.array([max(2 * (point.value - optimum.value), 0.0) for point in points])
    profile = Profile(np.array([value(point.x[index]) for point in points]), deviance)
    notes = []
    for side, name, other in ((below, "lower", "upper"), (above, "upper", "lower")):
        opposite = (above if side is below else below).end
        if side.cause == "flat":
            known = "" if opposite is None else f"; the {other} one is {value(opposite):.6g}"
            notes.append(f"The data set no {name} limit{known}.")
        elif side.cause == "failed":
            notes.append(f"The profile could not be followed to its {name} limit.")
        elif side.cause == "bound" and side.points:
            notes.append(f"The interval ends at the {name} bound.")
        elif not side.converged:
            notes.append(f"The refit at the {name} limit did not converge; it may lie further out.")
    interval = None
    if below.end is not None and above.end is not None:
        interval = value(below.end), value(above.end)
    return Profiled(profile, interval, " ".join(notes) or None, min(points, key=lambda p: p.value))
