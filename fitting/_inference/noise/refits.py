"""A batch of refits of the mixed model, by generalised least squares.

Each takes Levenberg and Marquardt's steps from the Jacobian at the mode, which it keeps up to date
by Broyden's formula. So a step costs one solve, and new differences are taken only when one fails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting._inference.noise.model import MixedModel
from fitting._inference.search.batches import put, take
from fitting._prediction.errors import Filter, Series

# The squared distance, in standard errors, that a refit may leave.
_TOLERANCE = 0.1
_MOST_STEPS, _MOST_CORRECTIONS = 15, 2
# The usual shares of the promised gain at which damping grows and shrinks.
_POOR, _GOOD = 0.25, 0.75


class Targets(NamedTuple):
    """What each member (rows) is fitted to.

    Attributes:
        links: The data on the scales of their links, less the errors' means.
        noise: What is added to those and then to the priors' centres, once they are whitened.
        lower: The bounds of the unknowns. One that is held has them equal.
        sds: Of the unknowns' priors.
    """

    links: np.ndarray
    noise: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sds: np.ndarray


class Members(NamedTuple):
    """Where each member is.

    Attributes:
        residuals: Whitened: those of the data, and then those of the priors.
        slopes: Of the priors' residuals.
        deviance: Their sum of squares; infinite if the solve failed.
    """

    unknowns: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    deviance: np.ndarray


def links_of(series: Sequence[Series], parts: Sequence[slice], expected: np.ndarray) -> np.ndarray:
    pairs = zip(series, parts, strict=True)
    return np.concatenate([own.link(own.taken(expected[..., part])) for own, part in pairs], -1)


def link_slopes(series: Series, expected: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Of one stream's link, from those of its expected values; by datum and unknown."""
    return series.slope(series.taken(expected))[..., None] * series.taken(jacobians.mT).mT


class LeastSquares(NamedTuple):
    """A problem for each member. `errors` has all the streams in turn, and a choice for each."""

    model: MixedModel
    series: Sequence[Series]
    errors: Filter
    targets: Targets

    def at(self, rows: np.ndarray, unknowns: np.ndarray, expected: np.ndarray) -> Members:
        links = links_of(self.series, self.model.objective.slices, expected)
        data = self._whitened(rows, (links - self.targets.links[rows])[..., None])[..., 0]
        scores, slopes = self.model.scores(unknowns, self.targets.sds[rows])
        residuals = np.hstack([data, scores]) - self.targets.noise[rows]
        deviance = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf, posinf=np.inf)
        return Members(unknowns, expected, residuals, slopes, deviance)

    def solved_at(self, rows: np.ndarray, unknowns: np.ndarray) -> Members:
        unknowns = np.clip(unknowns, self.targets.lower[rows], self.targets.upper[rows])
        return self.at(rows, unknowns, self.model.expected(unknowns))

    def _whitened(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.errors.take(rows).run(columns.swapaxes(0, 1))[0].swapaxes(0, 1)

    def design(self, rows: np.ndarray, expected: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """The slopes of the data's residuals, by member, datum and unknown."""
        pairs = zip(self.series, self.model.objective.slices, strict=True)
        parts = [link_slopes(own, expected[:, part], jacobians[:, part]) for own, part in pairs]
        return self._whitened(rows, np.concatenate(parts, axis=1))

    def update_jacobian(self, rows: np.ndarray, here: Members, design: np.ndarray) -> None:
        """Renew these members' slopes in the unknowns that can move, but for demographic ones."""
        movable = (self.targets.lower[rows] < self.targets.upper[rows]).any(axis=0)
        columns = np.flatnonzero(movable[: self.model.demographic.start])
        jacobians = self.model.jacobians(here.unknowns[rows], columns)
        slopes = self.design(rows, here.expected[rows], jacobians)
        design[np.ix_(rows, np.arange(design.shape[1]), columns)] = slopes


class Starts(NamedTuple):
    """The points of a profile, from which draws start.

    Attributes:
        sds: Of the priors, since those of demographic effects depend on the curve.
        volume: What Laplace's approximation adds to the deviance for those effects.
        kind: 0 with demographic noise, and 1 without.
    """

    unknowns: np.ndarray
    expected: np.ndarray
    sds: np.ndarray
    deviance: np.ndarray
    volume: np.ndarray
    kind: np.ndarray

    @classmethod
    def of(
        cls, problem: LeastSquares, here: Members, design: np.ndarray, kinds: np.ndarray
    ) -> "Starts":
        scaled = (design * problem.targets.sds[:, None])[..., problem.model.demographic]
        volume = np.linalg.slogdet(np.eye(scaled.shape[2]) + scaled.mT @ scaled)[1] * (kinds == 0)
        return cls(*here[:2], problem.targets.sds, here.deviance, volume, kinds)


class _Quadratic:
    """Some members' models of half their deviance, damped."""

    def __init__(self, design: np.ndarray, here: Members, damping: np.ndarray, targets: Targets):
        self.design, self.here, self.identity = design, here, np.eye(design.shape[2])
        self.matrix = design.mT @ design + here.slopes[..., None] ** 2 * self.identity
        self.gradient = self.pull(here.residuals)
        self.room = targets.lower - here.unknowns, targets.upper - here.unknowns
        self.free = np.where(self.gradient > 0, self.room[0] < 0, self.room[1] > 0)
        # What is left to gain, within a unit of x.
        self.left = self.gain(self._step(np.ones(len(design)), self.free.copy()))
        self.damping = damping
        self.step = self._step(damping, self.free)

    def pull(self, residuals: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        data, priors = np.split(residuals, [self.design.shape[1]], axis=1)
        return (data[:, None] @ self.design[rows])[:, 0] + priors * self.here.slopes[rows]

    def linear(self, step: np.ndarray) -> np.ndarray:
        """The residuals after a step, to first order."""
        change = [(self.design @ step[..., None])[..., 0], self.here.slopes * step]
        return self.here.residuals + np.hstack(change)

    def gain(self, step: np.ndarray) -> np.ndarray:
        return self.here.deviance - np.sum(self.linear(step) ** 2, axis=1)

    def solve(
        self, pull: np.ndarray, damping: np.ndarray, free: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        matrix = self.matrix[rows] + damping[rows, None, None] * self.identity
        matrix = np.where(free[rows, None] & free[rows, :, None], matrix, self.identity)
        # The diagonal's rounding must outweigh any that has made the matrix singular.
        matrix *= 1 + 1e-13 * self.identity
        return np.linalg.solve(matrix, (pull * free[rows])[..., None])[..., 0]

    def _step(self, damping: np.ndarray, free: np.ndarray) -> np.ndarray:
        """An unknown that would pass a bound stops there, and leaves `free`."""
        step, rows = np.zeros_like(self.gradient), np.arange(len(free))
        while rows.size:
            held = step[rows] * ~free[rows]
            pull = self.gradient[rows] + (self.matrix[rows] @ held[..., None])[..., 0]
            wanted = held - self.solve(pull, damping, free, rows)
            step[rows] = np.clip(wanted, self.room[0][rows], self.room[1][rows])
            stopped = (step[rows] != wanted) & free[rows]
            free[rows] &= ~stopped
            rows = rows[stopped.any(axis=1)]
        return step


def refit(
    problem: LeastSquares, here: Members, design: np.ndarray, steps: int = _MOST_STEPS
) -> tuple[Members, np.ndarray]:
    """Where each ends, and the deviance that it might yet gain. `here` and `design` are changed."""
    count = len(design)
    damping, left, fresh = np.ones(count), np.zeros(count), np.zeros(count, bool)
    rows = np.flatnonzero(np.isfinite(here.deviance))
    # Each takes one step at least, or draws would pile up at their start.
    for tolerance in [_TOLERANCE / 1e4] + [_TOLERANCE] * (steps - 1):
        quadratic = _Quadratic(
            design[rows], take(here, rows), damping[rows], take(problem.targets, rows)
        )
        left[rows], promised = quadratic.left, quadratic.gain(quadratic.step)
        if not (going := np.flatnonzero(quadratic.left > tolerance)).size:
            break
        rows, promised = rows[going], promised[going]
        trial = _tried(problem, rows, quadratic, going, promised)
        gain, before = here.deviance[rows] - trial.deviance, take(here, rows)
        better, poor = rows[gain > 0], gain < _POOR * promised
        _update(design, better, take(before, gain > 0), take(trial, gain > 0))
        put(here, better, take(trial, gain > 0))
        length = np.sum(quadratic.step[going] ** 2, axis=1)
        raised = np.maximum(4 * damping[rows], promised / np.maximum(length, 1e-300))
        lowered = damping[rows] / np.where(gain > _GOOD * promised, 4, 1)
        damping[rows] = np.where(poor & fresh[rows], raised, lowered)
        fresh[better] = False
        if (stale := rows[poor & ~fresh[rows]]).size:
            problem.update_jacobian(stale, here, design)
            fresh[stale] = True
    return here, left


def _tried(
    problem: LeastSquares,
    rows: np.ndarray,
    quadratic: _Quadratic,
    places: np.ndarray,
    promised: np.ndarray,
) -> Members:
    """The steps' ends. Where a valley bends they are moved on, towards the residuals meant."""
    here, meant = take(quadratic.here, places), quadratic.linear(quadratic.step)[places]
    trial = problem.solved_at(rows, here.unknowns + quadratic.step[places])
    going = np.isfinite(trial.deviance)
    for _ in range(_MOST_CORRECTIONS):
        going &= here.deviance - trial.deviance < _GOOD * promised
        if not (own := np.flatnonzero(going)).size:
            break
        pull = quadratic.pull(trial.residuals[own] - meant[own], places[own])
        back = quadratic.solve(pull, quadratic.damping, quadratic.free, places[own])
        found = problem.solved_at(rows[own], trial.unknowns[own] - back)
        going[own] = better = found.deviance < trial.deviance[own]
        put(trial, own[better], take(found, better))
    return trial


def _update(design: np.ndarray, rows: np.ndarray, before: Members, after: Members) -> None:
    """Broyden's: the least change that would have foretold the last step."""
    step = (after.unknowns - before.unknowns)[..., None]
    change = (after.residuals - before.residuals)[:, : design.shape[1], None]
    design[rows] += (change - design[rows] @ step) * step.mT / (step.mT @ step)
