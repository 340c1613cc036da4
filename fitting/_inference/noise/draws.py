"""Draws of the parameters and the head starts from the second fit.

Each is normal in a linearisation, and is then moved until the model's true misses are those that
were meant. In a long valley, a third each come from its middle and from its two ends.
"""

import jax
import numpy as np

from fitting._inference.noise.allowance import Allowance, whiteners_of
from fitting._inference.noise.limits import valley_ends
from fitting._inference.noise.weighing import root_of
from fitting._inference.search.programs import Outputs
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.draws import Draws

_CORRECTIONS, _RETREATS, _RETREAT = 3, 12, 0.7
# How far a draw's misses are from those meant, as a mean square in units of noise: one calls for a
# correction, and the other marks a stray. Short series count as so much longer.
_EXCESS, _STRAY, _SLACK = 0.05, 1.0, 25


@np.errstate(all="ignore")
def draws_under_noise(allowance: Allowance, shape: Curvature, count: int) -> Draws:
    unknowns, stations = allowance.linear.unknowns, [allowance, *valley_ends(allowance)]
    generator = np.random.default_rng([unknowns.objective.study.options.seed, 4])
    # The likelihood's own scales have no part in the second fit.
    scales = generator.standard_normal((count, shape.root.shape[1])) @ shape.root.T
    scales = unknowns.objective.coordinates.clip(unknowns.optimum.x + scales)[:, unknowns.of_noise]
    parts = [
        _Cloud(station, own, generator).settled()
        for station, own in zip(stations, np.array_split(scales, len(stations)), strict=True)
    ]
    order = generator.permutation(count)
    z, outputs, retreated = jax.tree.map(lambda *rows: np.concatenate(rows)[order], *parts)
    values, head_starts = unknowns.split(z)
    return Draws(values, outputs, "noise", head_starts=head_starts, retreated=int(retreated.sum()))


class _Cloud:
    """The draws from one linearisation.

    Attributes:
        points: Where they lie in the linear model, and `z` where they are solved.
    """

    def __init__(self, station: Allowance, scales: np.ndarray, generator: np.random.Generator):
        self.linear, self.law, self.scales = station.linear, station.law, scales
        self.whiteners, blocks = whiteners_of(station.linear, station.errors), station.linear.blocks
        self.design = self._whitened([block.design for block in blocks])
        self.base = self._whitened([block.misses for block in blocks])
        law, self.every = self.law, np.arange(len(scales))
        normal = generator.standard_normal((len(scales), len(law.centre)))
        self.points = law.centre + normal @ root_of(law.covariance).T
        for row in np.flatnonzero((self.points.clip(law.lower, law.upper) != self.points).any(1)):
            self.points[row] = law._replace(centre=self.points[row]).best()[0]
        self.z, self.outputs, self.gaps = self._solved(self.every, self.linear.reached(self.points))

    def _whitened(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([w @ part for w, part in zip(self.whiteners, parts, strict=True)])

    def _solved(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, Outputs, np.ndarray]:
        """With the true misses less those meant."""
        linear, unknowns = self.linear, self.linear.unknowns
        z = z.clip(unknowns.lower, unknowns.upper)
        z[:, np.flatnonzero(unknowns.of_noise)] = self.scales[rows]
        outputs = unknowns.solve(z)
        expected = unknowns.objective.at_data(outputs.prediction.expected)
        misses = self._whitened([linear.misses(block, z, expected).T for block in linear.blocks]).T
        return z, outputs, misses - self.base + (self.points[rows] - linear.z) @ self.design.T

    def _excess(self, gaps: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sum(gaps**2, axis=1) / (len(self.base) + _SLACK), nan=np.inf)

    def _try(self, rows: np.ndarray, z: np.ndarray, always: bool = False) -> np.ndarray:
        """Move those that these places suit better, and return those that could do better yet."""
        if not rows.size:
            return rows
        found = self._solved(rows, z)
        better = always | (self._excess(found[2]) < self._excess(self.gaps[rows]))
        kept = self.z, self.outputs, self.gaps
        for old, new in zip(jax.tree.leaves(kept), jax.tree.leaves(found), strict=True):
            old[rows[better]] = new[better]
        return rows[better & (self._excess(found[2]) > _EXCESS)]

    def _correct(self, rows: np.ndarray) -> None:
        # A valley may be straight in the logarithms, where it is not in the parameters.
        rows = rows[self._excess(self.gaps[rows]) > _EXCESS]
        self._try(rows, self.points[rows])
        rows = rows[self._excess(self.gaps[rows]) > _EXCESS]
        for _ in range(_CORRECTIONS):
            steps = np.nan_to_num(self.gaps[rows] @ self.design @ self.law.covariance)
            rows = self._try(rows, self.z[rows] + steps.clip(-1, 1))

    def settled(self) -> tuple[np.ndarray, Outputs, np.ndarray]:
        """Also which had to retreat by half, since no fit lay where the linear model put them."""
        self._correct(self.every)
        shares = np.ones(len(self.every))
        for _ in range(_RETREATS):
            rows = np.flatnonzero(self._excess(self.gaps) > _STRAY)
            shares[rows] *= _RETREAT
            self.points[rows] = self.linear.z + _RETREAT * (self.points[rows] - self.linear.z)
            self._try(rows, self.linear.reached(self.points[rows]), always=True)
            self._correct(rows[self._excess(self.gaps[rows]) > _STRAY])
        return self.z, self.outputs, shares < 0.5
