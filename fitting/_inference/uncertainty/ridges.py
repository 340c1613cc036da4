"""Directions in which the data say nothing, or next to nothing, and what they do fix there."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fitting._base.words import number
from fitting._inference.search.batches import take
from fitting._inference.search.descent import Ending
from fitting._inference.search.information import Information
from fitting._inference.search.optimum import Z95, Optimum

# A parameter is on an exact ridge if it has this share of the ridge's direction.
_ON_RIDGE = 1e-2
# With each parameter's effect scaled to 1, a direction whose effect is below this is weak.
_WEAK = 0.05
_CORRELATED = 0.9
# The data fix a combination whose error is below this share of what its terms' errors add up to.
# Each further term gives more ways to cancel by chance, and must earn that share again.
_FIXED = 0.1
_MOST_TERMS = 4
# In x; a factor of 20.
_FAR = 3.0


class Ridge(NamedTuple):
    """Parameters that the data cannot tell apart.

    Attributes:
        exact: Whether no prediction changes along it. If not, it is only so nearly flat that each
            of them is uncertain by more than its size.
        fixed: The combinations of them that the data do fix, in words.
    """

    members: list[int]
    exact: bool
    fixed: list[str]


class Spectrum(NamedTuple):
    """The axes (rows) of the information and their strengths, with columns of length 1."""

    axes: np.ndarray
    strengths: np.ndarray
    #: Infinite for a column that is only rounding.
    sizes: np.ndarray

    @classmethod
    def of(cls, information: Information, among: np.ndarray) -> "Spectrum":
        sizes = np.linalg.norm(information.factor, axis=0)
        sizes = np.where(sizes > min(1e-9 * information.signal, 1e-3), sizes, np.inf)
        normalised = (information.factor / sizes)[:, among]
        _, strengths, found = np.linalg.svd(normalised, full_matrices=False)
        axes = np.zeros((len(found), len(among)))
        axes[:, among] = found
        return cls(axes, strengths, sizes)

    def root(self, noise: float) -> np.ndarray:
        """Of the pseudo-inverse, in x."""
        seen = self.strengths > noise
        return (self.axes[seen] / self.strengths[seen, None] / self.sizes).T


def noise_in(optimum: Optimum) -> float:
    """The strength below which a direction is lost in the solver's error."""
    return min(0.3 * np.sqrt(optimum.objective.accuracy), 1e-3)


def ridges(optimum: Optimum, information: Information) -> tuple[np.ndarray, list[Ridge]]:
    """The directions (rows) in which no prediction changes, and the ridges. Bounds do not count."""
    objective, noise = optimum.objective, noise_in(optimum)
    spectrum = Spectrum.of(information, np.ones(len(optimum.x), bool))
    axes, strengths, sizes = spectrum
    sizes = np.where(np.isfinite(sizes), sizes, 1.0)
    null = axes[strengths <= noise]
    joined = _connected(np.abs(null.T @ null) > _ON_RIDGE**2)
    directions = np.linalg.svd(null * joined.diagonal() / sizes, full_matrices=False)[2]
    # The root of the covariance of the values, were no direction weaker than the noise.
    root = (axes / np.maximum(strengths, noise)[:, None] / sizes).T
    root *= objective.coordinates.slope(optimum.x)[:, None]
    # A ridge brushes parameters that are well known, and adds less to their error than the rest.
    on_ridge = 2 * np.sum(root[:, strengths <= noise] ** 2, axis=1) > np.sum(root**2, axis=1)
    on_ridge |= np.linalg.norm(null, axis=0) > _ON_RIDGE
    joined &= np.outer(on_ridge, on_ridge)
    weak = root[:, strengths < _WEAK]
    errors = np.linalg.norm(weak, axis=1)
    loose = (Z95 * errors > np.abs(optimum.values)) & ~objective.coordinates.linear
    loose &= ~joined.diagonal()
    tied = np.abs(weak @ weak.T) > _CORRELATED * np.outer(errors, errors)
    found = [(group, True) for group in _groups(joined)]
    tied = _connected(tied & np.outer(loose, loose))
    found += [(group, False) for group in _groups(tied) if len(group) > 1]
    return directions, [
        Ridge(group, exact, list(_fixed(optimum, root, group))) for group, exact in found
    ]


def far_ridges(optimum: Optimum) -> list[Ridge]:
    """Those at a good fit far from the optimum, since a ridge may end in a bend there."""
    objective, visited = optimum.objective, optimum.objective.visited()
    fits = visited.values[visited.plain < optimum.ceiling]
    rates = ~objective.coordinates.linear & ~objective.scale_of.any(axis=1)
    moves = np.abs(objective.coordinates.to_x(fits) - optimum.x) * rates
    far = np.flatnonzero(np.sum(moves > _FAR, axis=1) > 1)
    if not far.size:
        return []
    # The nearest, since far out a ridge is too narrow for differences.
    point = take(objective.at(fits[far[[moves[far].sum(axis=1).argmin()]]]), 0)
    # It is no estimate, so the combinations get no values.
    ended = optimum.descent._replace(points=point, ending=np.array(Ending.EXHAUSTED))
    found = ridges(optimum._replace(descent=ended), Information.at(objective, point))[1]
    return [ridge._replace(exact=False) for ridge in found if len(ridge.members) > 1]


def _connected(joined: np.ndarray) -> np.ndarray:
    """Whether each pair is joined, directly or through others."""
    while ((further := joined | (joined @ joined)) != joined).any():
        joined = further
    return joined


def _groups(joined: np.ndarray) -> list[list[int]]:
    groups = {tuple(np.flatnonzero(row).tolist()) for row in joined[joined.diagonal()]}
    return sorted(map(list, groups))


def _fixed(optimum: Optimum, root: np.ndarray, group: list[int]) -> Iterator[str]:
    """Sums, differences, products and ratios that are well known, the best known first."""
    subsets: list[Sequence[int]] = list(itertools.combinations(group[: 2 * _MOST_TERMS], 2))
    subsets += [group] * (2 < len(group) <= _MOST_TERMS)
    found = sorted((*_best(optimum, root, list(subset)), subset) for subset in subsets)
    named: set[int] = set()
    for share, text, subset in found:
        if share < _FIXED ** (len(subset) - 1) and not named.issuperset(subset):
            named.update(subset)
            yield text


def _best(optimum: Optimum, root: np.ndarray, subset: list[int]) -> tuple[float, str]:
    values, names = optimum.values[subset], [optimum.objective.names[index] for index in subset]
    found = []
    for later in itertools.product((1, -1), repeat=len(subset) - 1):
        signs = np.array([1, *later])
        forms = [(signs, signs @ values, {1: "+", -1: "-"})]
        if values.all():
            forms.append((signs / values, np.prod(values**signs), {1: "*", -1: "/"}))
        for slopes, value, symbols in forms:
            terms = slopes[:, None] * root[subset]
            share = np.linalg.norm(terms.sum(axis=0)) / np.linalg.norm(terms, axis=1).sum()
            rest = (f"{symbols[sign]} {name}" for sign, name in zip(later, names[1:], strict=True))
            about = f" (about {number(value, 3)})" * optimum.converged
            found.append((float(share), " ".join([names[0], *rest]) + about))
    return min(found)
