"""The quadratic model of the objective at its optimum."""

from typing import NamedTuple

import numpy as np

from fitting._inference.search.information import Information
from fitting._inference.search.objective import Points
from fitting._inference.search.optimum import Z95, Optimum
from fitting._inference.uncertainty.ridges import Ridge, Spectrum, noise_in, ridges

# Steps for differences of the gradient: in standard errors, and at most in x.
_STEP, _LONGEST_STEP = 0.02, 0.003
# A Hessian this many times the information has been differenced across a corner.
_CORNERED = 4.0
# Without an exact ridge's neighbours in this range, forward differences can rule one out.
_CLEARLY_SEEN = 3e-3


class Curvature(NamedTuple):
    """The shape of the objective at its optimum, in x.

    Attributes:
        root: Its product with its transpose is the covariance with the bounded estimates held.
        gradient: Not zero for an estimate on a bound.
        flat: Directions (rows) in which no prediction changes.
        observed: Whether `root` is from the Hessian, and not from Fisher's information.
    """

    root: np.ndarray
    gradient: np.ndarray
    flat: np.ndarray
    ridges: list[Ridge]
    on_bound: np.ndarray
    information: Information
    observed: bool

    @property
    def identified(self) -> np.ndarray:
        lost = [index for ridge in self.ridges if ridge.exact for index in ridge.members]
        return ~np.isin(np.arange(len(self.root)), lost)

    @property
    def has_error(self) -> np.ndarray:
        return self.identified & ~self.on_bound

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def matrix(self) -> np.ndarray:
        """The Hessian as far as it is known, and the information elsewhere."""
        matrix = self.information.matrix
        free = matrix @ self.root
        known = np.linalg.inv(self.root.T @ free)
        return matrix + free @ known @ (np.eye(len(known)) - self.root.T @ free) @ known @ free.T

    def correlations(self) -> np.ndarray:
        rows = (
            self.root / np.where(self.has_error & (self.errors > 0), self.errors, np.nan)[:, None]
        )
        return np.clip(rows @ rows.T, -1, 1)


def curvature(optimum: Optimum, hessian: bool) -> Curvature:
    """Without `hessian`, only the ridges are to be relied on."""
    objective = optimum.objective
    on_bound = objective.coordinates.on_bound(optimum.x)
    information = Information.of(objective, optimum.descent.linearised)
    strengths = Spectrum.of(information, np.ones_like(on_bound)).strengths
    if hessian or not optimum.converged or (strengths < _CLEARLY_SEEN).any():
        information = Information.at(objective, optimum.point)
    root = Spectrum.of(information, ~on_bound).root(noise_in(optimum))
    observed = _observed_root(optimum, root) if hessian else None
    root = root if observed is None else observed
    gradient = optimum.point.gradient
    if hessian and (on_bound & objective.solvable).any():
        gradient = _as_given(optimum, optimum.x[None]).gradient[0]
    found = ridges(optimum, information)
    return Curvature(root, gradient, *found, on_bound, information, observed is not None)


def _as_given(optimum: Optimum, x: np.ndarray) -> Points:
    """The objective at each row, without its scales being solved for."""
    problems = optimum.objective.problems(len(x))
    return optimum.objective(x, problems._replace(held=~problems.held))


class Releases(NamedTuple):
    """The quadratic model as estimates leave their bounds, each by a distance in x.

    Attributes:
        moves: For each (rows), how all the parameters follow a unit of it.
        slopes: The objective's slope along those moves.
        bends: Its curvature along them, a matrix.
        room: How far each can go.
    """

    moves: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    room: np.ndarray

    @classmethod
    def of(cls, optimum: Optimum, shape: Curvature) -> "Releases":
        coordinates, x, matrix = optimum.objective.coordinates, optimum.x, shape.information.matrix
        bounded = shape.on_bound & shape.identified
        inward = np.diag(np.where(x <= coordinates.lower, 1.0, -1.0))[bounded]
        root = Spectrum.of(shape.information, ~shape.on_bound).root(noise_in(optimum))
        moves = inward - inward @ matrix @ root @ root.T
        bends = moves @ matrix @ moves.T + 1e-12 * np.eye(len(moves))
        room = (coordinates.most - coordinates.least) / coordinates.slope(x)
        return cls(moves, np.maximum(inward @ shape.gradient, 0), bends, room[bounded])


def reach(optimum: Optimum, shape: Curvature) -> np.ndarray:
    """How far below and above each estimate (rows) the quadratic model's interval ends, in x.

    Each estimate on a bound is released in turn.
    """
    releases, found = Releases.of(optimum, shape), np.outer(Z95 * shape.errors, [1, 1])
    for move, slope, bend, room in zip(
        releases.moves, releases.slopes, releases.bends.diagonal(), releases.room, strict=True
    ):
        farthest = min(Z95**2 / (slope + np.hypot(slope, Z95 * np.sqrt(bend))), room)
        along = np.linspace(0, farthest, 50)[:, None, None]
        left = np.sqrt(np.maximum(Z95**2 - 2 * slope * along - bend * along**2, 0))
        ends = along * np.outer(move, [-1, 1]) + left * shape.errors[:, None]
        found = np.maximum(found, ends.max(axis=0))
    return found


def _observed_root(optimum: Optimum, root: np.ndarray) -> np.ndarray | None:
    """The root from the Hessian, or None if that is not clearly positive definite.

    The exact gradient is differenced along the axes of the information, in which the Hessian is
    near the identity however ill-conditioned the problem is.
    """
    if not root.size:
        return root
    objective, x, axes = optimum.objective, optimum.x, root.T
    coordinates = objective.coordinates
    room = np.minimum(np.minimum(x - coordinates.lower, coordinates.upper - x), _LONGEST_STEP)
    steps = np.maximum(_STEP, 100 * objective.accuracy / np.abs(axes).max(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.minimum(steps, np.where(axes != 0, room / np.abs(axes), np.inf).min(axis=1))
    points = _as_given(optimum, x + np.vstack([steps[:, None] * axes, -steps[:, None] * axes]))
    if np.isinf(points.value).any():
        return None
    ahead, behind = np.split(points.gradient, 2)
    hessian = (ahead - behind) @ root / (2 * steps[:, None])
    curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
    if curvatures[0] <= max(5 * np.abs(hessian - hessian.T).max(), 1e-3):
        return None
    if objective.rough.any() and curvatures[-1] > _CORNERED:
        return None
    return root @ turn / np.sqrt(curvatures)
