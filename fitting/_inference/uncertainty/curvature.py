"""The covariance of the estimates, and the directions in which there is none."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fitting._inference.search.information import Information, information
from fitting._inference.search.starts import Optimum

# Steps for differences of the gradient: in standard errors, and at most in x.
_STEP, _LONGEST_STEP = 0.02, 0.003
# A parameter is on a ridge if it has this share of the ridge's direction.
_ON_RIDGE = 1e-2
#: Half of a 95% interval, in standard deviations; its square is the deviance at an end.
Z95 = 1.959963984540054


class Curvature(NamedTuple):
    """The shape of the objective at its optimum, in x.

    Attributes:
        root: Its product with its transpose is the covariance. Zero in rows that are on a bound.
        ridges: Directions (rows) in which no prediction changes.
        groups: The parameters that those directions join.
        observed: Whether `root` is from the Hessian, and not from Fisher's information.
        widening: How many times further each interval would reach if the parameters that are on
            a bound were free to leave it.
    """

    root: np.ndarray
    ridges: np.ndarray
    groups: list[list[int]]
    on_bound: np.ndarray
    information: Information
    observed: bool
    widening: np.ndarray

    @property
    def identified(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.root)), [i for group in self.groups for i in group])

    @property
    def has_error(self) -> np.ndarray:
        return self.identified & ~self.on_bound

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def correlations(self) -> np.ndarray:
        rows = self.root / np.where(self.has_error, self.errors, np.nan)[:, None]
        return np.clip(rows @ rows.T, -1, 1)


def curvature(optimum: Optimum, hessian: bool) -> Curvature:
    """Without `hessian`, only the ridges are to be relied on."""
    objective = optimum.objective
    on_bound = objective.coordinates.on_bound(optimum.x)
    guide = optimum.descent.information
    if hessian or guide is None or _split(guide, ~objective.held, 3e-3)[1].size:
        guide = information(objective, optimum.descent.point, central=True)
    noise = min(0.3 * np.sqrt(objective.accuracy), 1e-3)
    # A ridge that ends on a bound is still a ridge.
    ridges, groups = _ridges(guide, _split(guide, ~objective.held, noise)[1])
    root = _split(guide, ~on_bound, noise)[0]
    widening = _widening(optimum, guide, root)
    smooth = hessian and not optimum.descent.cornered.any()
    observed = _observed_root(optimum, root) if smooth else None
    root = root if observed is None else observed
    return Curvature(root, ridges, groups, on_bound, guide, observed is not None, widening)


def _widening(optimum: Optimum, guide: Information, root: np.ndarray) -> np.ndarray:
    """From the quadratic model, with each bounded parameter released in turn."""
    coordinates, errors = optimum.objective.coordinates, np.linalg.norm(root, axis=1)
    room = (coordinates.most - coordinates.least) / coordinates.slope(optimum.x)
    reach, matrix = Z95 * errors, guide.matrix
    for index in np.flatnonzero(coordinates.on_bound(optimum.x)):
        follow = root @ (root.T @ matrix[index])
        bend = max(matrix[index, index] - matrix[index] @ follow, 1e-12)
        slope = abs(optimum.descent.point.gradient[index])
        farthest = min(Z95**2 / (slope + np.hypot(slope, Z95 * np.sqrt(bend))), room[index])
        moves = np.linspace(0, farthest, 20)[:, None]
        left = np.sqrt(np.maximum(Z95**2 - 2 * slope * moves - bend * moves**2, 0))
        reach = np.maximum(reach, np.max(moves * np.abs(follow) + left * errors, axis=0))
    return reach / np.maximum(Z95 * errors, 1e-300)


def _sizes(guide: Information) -> np.ndarray:
    """The length of each column, or infinity where it is only rounding."""
    sizes = np.linalg.norm(guide.factor, axis=0)
    return np.where(sizes > min(1e-9 * guide.signal, 1e-3), sizes, np.inf)


def _split(guide: Information, among: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The root of the pseudo-inverse, and the null directions with each parameter normalised."""
    sizes = _sizes(guide)[among]
    _, strengths, found = np.linalg.svd(guide.factor[:, among] / sizes, full_matrices=False)
    axes = np.zeros((len(found), len(among)))
    axes[:, among] = found
    seen = strengths > noise
    return (axes[seen] / strengths[seen, None] / _sizes(guide)).T, axes[~seen]


def _ridges(guide: Information, null: np.ndarray) -> tuple[np.ndarray, list[list[int]]]:
    joined = np.abs(null.T @ null) > _ON_RIDGE**2
    members = np.flatnonzero(joined.diagonal())
    if not len(members):
        return null, []
    count, labels = connected_components(joined[np.ix_(members, members)], directed=False)
    sizes = _sizes(guide)
    ridges = null * joined.diagonal() / np.where(np.isfinite(sizes), sizes, 1.0)
    ridges = np.linalg.svd(ridges, full_matrices=False)[2]
    return ridges, [members[labels == label].tolist() for label in range(count)]


def _observed_root(optimum: Optimum, root: np.ndarray) -> np.ndarray | None:
    """The root from the Hessian, or None if that is not clearly positive definite.

    The exact gradient is differenced along the axes of the information, in which the Hessian is
    near the identity however ill-conditioned the problem is.
    """
    if not root.size:
        return root
    objective, x = optimum.objective.with_sigmas_as_given(), optimum.x
    coordinates = objective.coordinates
    room = np.minimum(np.minimum(x - coordinates.lower, coordinates.upper - x), _LONGEST_STEP)
    columns = []
    for axis in root.T:
        moves = axis != 0
        step = max(_STEP, 100 * objective.accuracy / np.abs(axis).max())
        step = min(step, (room[moves] / np.abs(axis[moves])).min())
        ahead, behind = objective(x + step * axis), objective(x - step * axis)
        if ahead.failed or behind.failed:
            return None
        columns.append((ahead.gradient - behind.gradient) @ root / (2 * step))
    hessian = np.array(columns)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    if curvatures[0] <= max(5 * np.abs(hessian - hessian.T).max(), 1e-3):
        return None
    return root @ axes / np.sqrt(curvatures)
