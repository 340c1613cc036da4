"""A batch of searches by optax's L-BFGS, each in its own trust region."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fitting._inference.search.batches import put, take
from fitting._inference.search.information import Guides, information, linearise
from fitting._inference.search.objective import Objective, Points, Problems
from fitting._inference.search.steps import (
    FIRST_RADIUS,
    MEMORY,
    Models,
    Proposals,
    propose,
)

#: The squared distance to the optimum, in standard errors, at which a search has converged.
TIGHT = 1e-8
#: The same, where only a few digits of the objective or of the spread of estimates matter.
LOOSE = 1e-3
# Where the solver's own error stops a search, or it only creeps, this is near enough.
_ACCEPTABLE = 1e-3

# The rest was tuned by experiment, on the reference fits and on SIDARTHE. Lengths are in x.
_WIDEST_RADIUS = 2.0
_STALE = 0.05
_PAIR_REACH = 0.15
_STEADY_SCALE = 0.1
_CREEP = 10
_LEAST_STEP = 1e-7
_AT_CORNER = 1e-5
# Above a ceiling, the share of the excess that a search may leave, and the excess that is hopeless.
_SLACK, _HOPELESS = 0.02, 50.0


class Ending(enum.IntEnum):
    """Why a search stopped. Those up to `FLAT` have converged."""

    NOTHING = enum.auto()
    VANISHED = enum.auto()
    RESOLVED = enum.auto()
    CORNER = enum.auto()
    FLAT = enum.auto()
    STALLED = enum.auto()
    EXHAUSTED = enum.auto()
    FAILED = enum.auto()


class Descents(NamedTuple):
    """Where each search ended, and why."""

    points: Points
    guides: Guides
    ending: np.ndarray
    iterations: np.ndarray
    decrement: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return self.ending <= Ending.FLAT

    def take(self, rows: Any) -> "Descents":
        return Descents(take(self[0], rows), take(self[1], rows), *(f[rows] for f in self[2:]))


def descend(
    objective: Objective,
    problems: Problems,
    points: Points,
    guides: Guides | None,
    tolerance: Any,
    *,
    limit: int | None = None,
    ceiling: float = np.inf,
    rivals: bool = False,
    last_step: bool = False,
    report: Callable[[int], None] = lambda done: None,
) -> Descents:
    """L-BFGS from each point. A search that has ended takes no more solves.

    Args:
        objective: What to minimise, with each member's own `problems`.
        problems: A row for each member.
        points: Where each begins.
        guides: The model linearised near there, if that is at hand.
        tolerance: The squared distance, in standard errors, that may be left; one, or one each.
        limit: The most steps, if fewer than the study allows.
        ceiling: The further a search is above this value, the more roughly it may end.
        rivals: Whether all have the same problem, so that one that meets a better can end with it.
        last_step: Whether to take the step that is left unsolved, with the gain that it promises.
        report: Called with the number that have ended.
    """
    searches = _Searches(objective, problems, points, guides, tolerance, ceiling)
    limit = min(objective.study.options.max_iterations, limit or np.iinfo(int).max)
    while (live := np.flatnonzero(searches.ending == 0)).size:
        report(len(searches.ending) - len(live))
        searches.advance(live, limit)
        if rivals:
            searches.join()
    report(len(searches.ending))
    if last_step:
        searches.extrapolate()
    return searches.result()


class _Searches:
    def __init__(
        self,
        objective: Objective,
        problems: Problems,
        points: Points,
        guides: Guides | None,
        tolerance: Any,
        ceiling: float,
    ):
        count, width = points.x.shape
        self.objective, self.problems, self.ceiling = objective, problems, ceiling
        self.points, self.tolerance = take(points, np.arange(count)), np.full(count, tolerance)
        self.searched = ~problems.held & ~objective.solvable
        self.ending = np.where(self.searched.any(axis=1), 0, Ending.NOTHING)
        self.ending[np.isinf(points.value)] = Ending.FAILED
        self.guides = take(guides or linearise(objective, points), np.arange(count))
        self.guide_age, self.iterations = np.zeros(count, int), np.zeros(count, int)
        self.matrix, self.signal = np.zeros((count, width, width)), np.zeros(count)
        self.origins, self.moves, self.changes = np.zeros((3, count, MEMORY, width))
        self.radius, self.stiffness = np.full(count, FIRST_RADIUS), np.zeros((count, width))
        self.history = np.full((count, _CREEP), np.inf)
        self.history[:, -1] = points.value
        self.step, self.decrement = np.zeros((count, width)), np.zeros(count)
        self.leader = np.arange(count)
        # A new guide costs about one gradient for every four parameters.
        self.guide_cost = int(np.sum(~objective.scale_of.any(axis=1))) // 4
        self.stale = _STALE * np.where(self.tolerance < LOOSE, 1, max(1, self.guide_cost))

    def result(self) -> Descents:
        while (self.leader != self.leader[self.leader]).any():
            self.leader = self.leader[self.leader]
        found = Descents(self.points, self.guides, self.ending, self.iterations, self.decrement)
        return found.take(self.leader)

    def advance(self, live: np.ndarray, limit: int) -> None:
        """End each of these searches, or try one step."""
        self._refresh(live[self._is_stale(live) & (self.guide_age[live] >= self.guide_cost)])
        proposed = self._propose(live)
        ending = self._ending(live, proposed)
        # Only a fresh guide can say that a search has ended.
        doubted = (ending != 0) & self._is_stale(live) & (self._excess(live) < _HOPELESS)
        if doubted.any():
            self._refresh(live[doubted])
            put(proposed, doubted, self._propose(live[doubted]))
            ending = self._ending(live, proposed)
        ending[(ending == 0) & (self.iterations[live] >= limit)] = Ending.EXHAUSTED
        self.ending[live], self.decrement[live] = ending, 2 * proposed.gain
        self.step[live] = proposed.step
        if (going := ending == 0).any():
            self._try(live[going], take(proposed, going))

    def extrapolate(self) -> None:
        points, problems = self.points, self.problems
        x = points.x + self.step
        rows = (self.ending == Ending.VANISHED) & (self.objective.coordinates.clip(x) == x).all(1)
        points.x[rows] = x[rows]
        points.value[rows] -= self.decrement[rows] / 2
        points.derived[rows] += (self.guides.derived[rows] @ self.step[rows, :, None])[..., 0]
        points.plain[rows] = (points.value - problems.added(points.x, points.derived))[rows]

    def join(self) -> None:
        """End each search that is within a standard error of a better one."""
        x, values = self.points.x, self.points.value
        for member in np.flatnonzero(self.ending == 0):
            apart = (x - x[member]) * self.searched[member]
            near = np.sum(apart @ self.matrix[member] * apart, axis=1) < 1
            near &= (values < values[member]) & (values > values[member] - 1)
            near &= (np.abs(apart).max(axis=1) < 1) & (self.ending <= Ending.FLAT)
            if (near := near & (self.leader == np.arange(len(x)))).any():
                self.leader[member], self.ending[member] = near.argmax(), Ending.FLAT

    def _excess(self, rows: np.ndarray) -> np.ndarray:
        return np.maximum(2 * (self.points.plain[rows] - self.ceiling), 0)

    def _is_stale(self, rows: np.ndarray) -> np.ndarray:
        drift = (self.points.x[rows] - self.guides.x[rows]) * ~self.objective.scale_of.any(axis=1)
        return np.abs(drift).max(axis=1) > self.stale[rows]

    def _refresh(self, rows: np.ndarray) -> None:
        if rows.size:
            put(self.guides, rows, linearise(self.objective, take(self.points, rows)))
            self.guide_age[rows] = 0
            distances = np.abs(self.origins[rows] - self.points.x[rows, None]).max(axis=2)
            self.moves[rows] *= (distances < _PAIR_REACH)[..., None]

    def _propose(self, rows: np.ndarray) -> Proposals:
        points, coordinates = take(self.points, rows), self.objective.coordinates
        matrix, self.signal[rows] = information(
            self.objective, take(self.guides, rows), points, take(self.problems, rows)
        )
        self.matrix[rows] = matrix
        walls = 1.0 * (points.x >= coordinates.upper) - (points.x <= coordinates.lower)
        own = (self.radius, self.moves, self.changes, self.stiffness)
        free = self.searched[rows]
        return propose(Models(matrix, points.gradient, free, walls, *(part[rows] for part in own)))

    def _ending(self, rows: np.ndarray, proposed: Proposals) -> np.ndarray:
        resolution = 10 * self.objective.accuracy
        least_step = min(resolution, _LEAST_STEP)
        cornered = (self.stiffness[rows] > self.matrix[rows].diagonal(0, 1, 2)).any(axis=1)
        tolerance = np.maximum(self.tolerance[rows], _SLACK * self._excess(rows))
        tolerance = np.maximum(tolerance, _AT_CORNER * cornered)
        decrement, plain = 2 * proposed.gain, 2 * proposed.plain_gain
        stalled = self.radius[rows] < resolution / 10
        creeping = self.history[rows, 0] - self.history[rows, -1] < _ACCEPTABLE / 10
        moving = (np.abs(proposed.step).max(axis=1) > least_step) & ~stalled & ~creeping
        # L-BFGS's memory can overrate the curvature, so the information alone must agree.
        vanished = (decrement <= tolerance) & (plain < np.maximum(_ACCEPTABLE, 2 * tolerance))
        # A peak on a corner moves in tiny jumps from cell to cell of its grid, which stop a step.
        on_peak = self.problems.weight[rows, : 2 * len(self.objective.times)].any(axis=1)
        vanished |= on_peak & self.objective.rough.any() & (decrement <= tolerance / 10)
        # With next to no noise in the data, the solver's own error is many standard errors.
        acceptable = np.maximum(_ACCEPTABLE, (least_step * self.signal[rows]) ** 2)
        endings = [
            (moving & (decrement > tolerance), 0),
            (vanished & cornered, Ending.CORNER),
            (vanished, Ending.VANISHED),
            (proposed.plain_length <= resolution, Ending.RESOLVED),
            (stalled & (plain < acceptable), Ending.FLAT),
            (creeping & (plain < 10 * acceptable), Ending.FLAT),
            (stalled, Ending.STALLED),
        ]
        return np.select([when for when, _ in endings], [ending for _, ending in endings])

    def _try(self, rows: np.ndarray, proposed: Proposals) -> None:
        objective, here, step = self.objective, take(self.points, rows), proposed.step
        walls = np.where(step > 0, objective.coordinates.upper, objective.coordinates.lower)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(step != 0, (walls - here.x) / step, np.inf)
        share = np.minimum(1.0, room.min(axis=1))
        slope = -np.sum(here.gradient * step, axis=1)
        promised = share * slope - share**2 * (slope - proposed.gain)
        step = share[:, None] * step
        x = np.where(room <= share[:, None] * (1 + 1e-12), walls, here.x + step)
        trial = objective(x, take(self.problems, rows))
        solved, length = np.isfinite(trial.value), np.linalg.norm(step, axis=1)
        # Gains below the noise in the objective are measured by the gradients.
        gained = here.value - trial.value
        by_gradients = -np.sum(step * (here.gradient + trial.gradient), axis=1) / 2
        noise = 10 * objective.accuracy * self.signal[rows]
        gained = np.where(np.maximum(abs(gained), abs(by_gradients)) < noise, by_gradients, gained)
        better, change = gained > 0, trial.gradient - here.gradient
        # While a scale is still falling, so is the size of the gradient, which is no curvature.
        steady = solved & (np.abs(trial.x - x).max(axis=1) < _STEADY_SCALE)
        crossed = self._stiffen(rows, step, change, steady)
        kept = steady & ~crossed & (better | (length < _PAIR_REACH))
        for memory, new in ((self.origins, here.x), (self.moves, step), (self.changes, change)):
            _push(memory, rows[kept], new[kept])
        put(self.points, rows[better], take(trial, better))
        _push(self.history, rows[better], trial.value[better])
        radius = self.radius[rows]
        shrunk = np.minimum(radius, length) * np.where(better, 0.5, 0.3)
        grown = np.minimum(np.maximum(radius, 2 * length), _WIDEST_RADIUS)
        poor, good = (gained <= promised / 4) & ~crossed, gained > 0.6 * promised
        self.radius[rows] = np.select([poor, good], [shrunk, grown], radius)
        self.iterations[rows] += 1
        self.guide_age[rows] += 1

    def _stiffen(
        self, rows: np.ndarray, step: np.ndarray, change: np.ndarray, steady: np.ndarray
    ) -> np.ndarray:
        """Which steps crossed a corner, as a break does when it passes a datum.

        The jump in that parameter's slope counts as its curvature, so it alone takes shorter steps.
        """
        if not self.objective.rough.any():
            return np.zeros(len(rows), bool)
        expected = (self.matrix[rows] @ step[..., None])[..., 0]
        surprise, stiffness = (change - expected) * step, self.stiffness[rows]
        jumps = np.where(self.objective.rough, np.maximum(surprise, 0), 0)
        total = jumps.sum(axis=1)
        crossed = steady & (total > 0.7 * np.abs(surprise).sum(axis=1))
        crossed &= total > 0.7 * np.sum(expected * step + stiffness * step**2, axis=1)
        blamed = crossed[:, None] & (jumps > 0.2 * total[:, None])
        secant = jumps / np.where(blamed, step**2, 1)
        self.stiffness[rows] = np.where(blamed, np.maximum(secant, 2 * stiffness), stiffness / 2)
        return crossed


def _push(memory: np.ndarray, rows: np.ndarray, new: np.ndarray) -> None:
    memory[rows] = np.concatenate([memory[rows, 1:], new[:, None]], axis=1)
