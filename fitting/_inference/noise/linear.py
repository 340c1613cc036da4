"""A study, linearised in its parameters and its head starts.

Its unknowns z are the coordinates x, and then the logarithm of each region's head start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from fitting._inference.search.information import prior_weights
from fitting._inference.search.optimum import Optimum
from fitting._inference.search.programs import Outputs
from fitting._prediction.chance import Chance, chance_of, only_rises, shortfall
from fitting._prediction.errors import Errors, Series
from fitting._prediction.likelihood import log_prior, prior_table

# In x. It keeps what the data leave open within reach of the estimate, and else does nothing.
_VAGUE = 5.0
# The precision that holds an unknown where it is.
_HELD = 1e10
# The least share of its steps in which a running total does not fall.
_RISING = 0.75
# In z. A step of 1 could take a rate to 0, where the model may tell nothing of it.
_LONGEST_STEP = 0.85
#: What is raised where a model cannot be solved, or its covariance is not one.
FAILURES = (FloatingPointError, np.linalg.LinAlgError)


class Block(NamedTuple):
    """One region's rows, which are independent of the others'.

    Attributes:
        streams: Where each stream's rows lie, by its number.
        covariance: Of chance and of rounding, to which reporting errors add.
    """

    region: int
    streams: dict[int, slice]
    misses: np.ndarray
    design: np.ndarray
    covariance: np.ndarray
    chance: Chance


class Unknowns:
    """What is the same wherever a fit is linearised."""

    def __init__(self, optimum: Optimum, flat: np.ndarray):
        """`flat` holds the directions in which no prediction changes."""
        self.optimum, self.objective, objective = optimum, optimum.objective, optimum.objective
        self.plan, self.width = objective.resolved.plan, len(optimum.x)
        self.regions = len(self.plan.regions)
        self.flat = np.pad(flat, ((0, 0), (0, self.regions)))
        self.origin = np.pad(optimum.x, (0, self.regions))
        self.lower = np.pad(objective.coordinates.lower, (0, self.regions), constant_values=-np.inf)
        self.upper = np.pad(objective.coordinates.upper, (0, self.regions), constant_values=np.inf)
        #: Which of x belong to the likelihood, and not to the model.
        self.of_noise = np.isin(objective.places, list(self.plan.of_noise))
        self.schedule = jax.tree.map(np.asarray, objective.grid.schedule)
        self.observed = [objective.observed[part] for part in objective.slices]
        values, self.series = objective.all_values(optimum.values), []
        for each, stream, times in zip(
            objective.study.observations, self.plan.streams, objective.times, strict=True
        ):
            rising = len(times) > 1 and np.mean(np.diff(each.data.values) >= 0) >= _RISING
            total = bool(rising) and only_rises(self.plan, stream, values)
            self.series.append(Series.of(each, times, total))
        self.sums = [series.sums(len(series.steps)) for series in self.series]
        self._priors = prior_table([parameter.prior for parameter in objective.parameters])

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values and the head starts."""
        values = self.objective.coordinates.to_values(z[..., : self.width])
        return values, np.exp(np.clip(z[..., self.width :], -50, 50))

    def solve(self, rows: np.ndarray) -> Outputs:
        return self.objective.outputs(*self.split(rows))

    def penalty(self, z: np.ndarray) -> np.ndarray:
        """Twice minus the log-prior of x, the vague one included."""
        with np.errstate(all="ignore"):
            given = np.array([log_prior(self._priors, row) for row in self.split(z)[0]])
        moves = z - self.origin
        vague = np.sum((moves[:, : self.width] / _VAGUE) ** 2, axis=1)
        return vague + _HELD * np.sum((moves @ self.flat.T) ** 2, axis=1) - 2 * given


class Linear:
    """At z + step, each block's misses are about `misses − design @ step`.

    Attributes:
        expected: Each stream's expected values at z.
        precision: Of the prior on the step.
        pull: That prior's mean, times its precision.
    """

    def __init__(self, unknowns: Unknowns, z: np.ndarray, shares: np.ndarray):
        """`shares` says how much of each region's chance to allow for."""
        self.shares = shares
        self.unknowns, self.z, objective, width = unknowns, z, unknowns.objective, unknowns.width
        moving = np.flatnonzero(~unknowns.of_noise)
        inwards = np.where(unknowns.upper - z >= z - unknowns.lower, 1.0, -1.0)
        self._nudges = np.sqrt(objective.accuracy) * inwards[moving]
        self.rows = np.vstack([z, z + self._nudges[:, None] * np.eye(len(z))[moving]])
        self._moving, prediction = moving, unknowns.solve(self.rows).prediction
        expected = objective.at_data(prediction.expected)
        if not all(np.isfinite(part).all() for part in expected):
            raise FloatingPointError("The model cannot be solved there.")
        self.expected = [part[0] for part in expected]
        values, self.head_starts = unknowns.split(z)
        coarse = np.unique([*range(0, len(objective.grid.times), 2), len(objective.grid.times) - 1])
        times = objective.grid.times[coarse]
        self.blocks = [
            self._block(region, objective.all_values(values), (times, states[coarse]), expected)
            for region, states in enumerate(prediction.states[0])
            if any(stream.region == region for stream in unknowns.plan.streams)
        ]
        known = np.full(len(z), _HELD)
        known[:width] = prior_weights(objective, z[:width]) ** 2 + _VAGUE**-2
        self.pull = -self.slopes(unknowns.penalty(self.rows) - self._curved(known)) / 2
        for block in self.blocks:
            if block.chance.variance:
                own = self.head_starts[block.region]
                known[width + block.region] = 1 / block.chance.variance
                self.pull[width + block.region] = shortfall(own, own) / block.chance.variance
        self.precision = np.diag(known) + _HELD * unknowns.flat.T @ unknowns.flat

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the parameters meet their bounds, if each changes at the rate that it has at z."""
        unknowns, coordinates = self.unknowns, self.unknowns.objective.coordinates
        x, lower, upper = self.z[: unknowns.width], unknowns.lower.copy(), unknowns.upper.copy()
        for tangent, bound in ((lower, coordinates.least), (upper, coordinates.most)):
            tangent[: len(x)] = x + (bound - coordinates.to_values(x)) / coordinates.slope(x)
        return lower, upper

    def reached(self, points: np.ndarray) -> np.ndarray:
        """The unknowns that points of the linear model stand for."""
        coordinates, width = self.unknowns.objective.coordinates, self.unknowns.width
        x, found = self.z[:width], points.copy()
        values = coordinates.to_values(x) + coordinates.slope(x) * (points[..., :width] - x)
        found[..., :width] = coordinates.clip(coordinates.to_x(values))
        return found

    def towards(self, target: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """So far (rows) along a step to a point of the linear model, cut to where that may hold."""
        step = (target - self.z) / max(1, np.abs(target - self.z).max() / _LONGEST_STEP)
        return self.reached(self.z + shares[:, None] * step)

    def moved_to(self, z: np.ndarray) -> "Linear":
        return Linear(self.unknowns, z, self.shares)

    def _curved(self, known: np.ndarray) -> np.ndarray:
        """The part of the penalty's rise at each of `rows` that is not its slope's."""
        moves = self.rows - self.z
        return moves**2 @ known + _HELD * np.sum((moves @ self.unknowns.flat.T) ** 2, axis=1)

    def slopes(self, found: np.ndarray) -> np.ndarray:
        """In z (the last axis), of what was found at each of `rows` (the first)."""
        slopes = np.zeros((*found.shape[1:], len(self.z)))
        slopes[..., self._moving] = (found[1:] - found[0]).T / self._nudges
        return slopes

    def _block(self, region: int, values: np.ndarray, path: tuple, near: list[np.ndarray]) -> Block:
        unknowns = self.unknowns
        sums = {
            k: unknowns.sums[k] for k, s in enumerate(unknowns.plan.streams) if s.region == region
        }
        chance = chance_of(unknowns.plan, unknowns.schedule, values, path, sums)
        chance = chance.scaled(self.shares[region])
        ends = np.cumsum([len(own) for own in sums.values()])
        streams = {k: slice(end - len(sums[k]), end) for k, end in zip(sums, ends, strict=True)}
        design = np.vstack([own @ self.slopes(near[k]) for k, own in sums.items()])
        design[:, unknowns.width + region] = chance.shift
        covariance = chance.covariance.copy()
        for k, rows in streams.items():
            covariance[rows, rows] += sums[k] @ unknowns.series[k].rounding() @ sums[k].T
        block = Block(region, streams, np.empty(0), design, covariance, chance)
        return block._replace(misses=self.misses(block, self.z, self.expected))

    def misses(self, block: Block, z: np.ndarray, expected: Sequence[np.ndarray]) -> np.ndarray:
        """A block's true misses at z, where these are the expected values; or at each row."""
        unknowns, own = self.unknowns, self.unknowns.split(z)[1][..., block.region, None]
        parts = [
            unknowns.series[k].misses(unknowns.observed[k], expected[k], self.expected[k])
            @ unknowns.sums[k].T
            for k in block.streams
        ]
        early = shortfall(own, self.head_starts[block.region]) * block.chance.transient
        return np.concatenate(parts, axis=-1) - early

    def penalty(self, rows: np.ndarray) -> np.ndarray:
        """Twice minus the log-prior at each row, the head starts' included."""
        found, head_starts = self.unknowns.penalty(rows), self.unknowns.split(rows)[1]
        for block in self.blocks:
            early = shortfall(head_starts[:, block.region], self.head_starts[block.region])
            found += early**2 / (block.chance.variance or np.inf)
        return found

    def errors(self, stream: int, errors: Sequence[Errors]) -> np.ndarray:
        """The covariance that these errors give a stream's rows."""
        series, sums = self.unknowns.series[stream], self.unknowns.sums[stream]
        covariance = series.covariance(errors, self.expected[stream])
        is_summed = series.total or len(sums) < len(covariance)
        return sums @ covariance @ sums.T if is_summed else covariance

    def covariance(self, block: Block, errors: Sequence[Sequence[Errors]]) -> np.ndarray:
        """Of a block's rows, given each stream's errors."""
        covariance = block.covariance.copy()
        for stream, rows in block.streams.items():
            covariance[rows, rows] += self.errors(stream, errors[stream])
        return covariance
