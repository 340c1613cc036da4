"""The least and greatest value of every output over a box of inputs.

A batch of samples finds the hills of each output, and L-BFGS-B climbs the highest of them. Every
solve gives all the outputs, so each one counts towards all the extremes.
"""

import functools
from typing import Protocol

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `import fracjax` quick

_MAX_CORNER_INPUTS = 11
_MAX_EVALUATIONS = 200
# The rise still to be had across the whole box at the present slope, relative to the output.
_FLAT = 1e-5
_CACHE_BYTES = 2**27


class Outputs(Protocol):
    def values(self, xs: np.ndarray) -> np.ndarray: ...

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class Extremes:
    """The best found so far. Row 0 is for the negated outputs, so both rows are maxima."""

    def __init__(self, outputs: int, inputs: int):
        self.heights = np.full((2, outputs), -np.inf)
        self.places = np.empty((2, outputs, inputs))
        self.converged = np.ones(outputs, dtype=bool)

    def record(self, xs: np.ndarray, values: np.ndarray) -> None:
        for side, heights in enumerate((-values, values)):
            higher = heights.max(axis=0) > self.heights[side]
            self.heights[side, higher] = heights.max(axis=0)[higher]
            self.places[side, higher] = xs[heights.argmax(axis=0)[higher]]


class _Box:
    """Coordinates from 0 to 1 for the inputs that can vary."""

    def __init__(self, low: np.ndarray, high: np.ndarray):
        self.low, self.high, self.free = low, high, low < high
        # Rates act by their ratios. Over a wider range a logarithm would neglect the upper part.
        self.ratio = np.divide(
            high, low, out=np.ones_like(low), where=(low > 0) & (high < 100 * low)
        )
        self.logarithmic = self.ratio > 1.5

    def inputs(self, units: np.ndarray) -> np.ndarray:
        u = np.zeros((*units.shape[:-1], len(self.low)))
        u[..., self.free] = units
        even = self.low + u * (self.high - self.low)
        x = np.where(self.logarithmic, self.low * self.ratio**u, even)
        return np.where(u == 1, self.high, np.minimum(x, self.high))

    def units(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            even = (x - self.low) / (self.high - self.low)
            u = np.where(self.logarithmic, np.log(x / self.low) / np.log(self.ratio), even)
        return u[self.free].clip(0, 1)

    def stretch(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, x * np.log(self.ratio), self.high - self.low)[self.free]


def widen(
    extremes: Extremes | None,
    problem: Outputs,
    low: np.ndarray,
    high: np.ndarray,
    samples: int,
    starts: int,
) -> Extremes:
    """The extremes over a box, given those over a box inside it."""
    box = _Box(low, high)
    points = _design(int(box.free.sum()), samples)
    values = problem.values(box.inputs(points))
    extremes = extremes or Extremes(values.shape[1], len(low))
    extremes.record(box.inputs(points), values)
    if not box.free.any():
        return extremes

    @functools.lru_cache(maxsize=max(16, _CACHE_BYTES // (values[0].nbytes * (len(low) + 1) + 1)))
    def linearised(units: bytes) -> tuple[np.ndarray, np.ndarray]:
        x = box.inputs(np.frombuffer(units))
        outputs, slopes = problem.linearised(x)
        extremes.record(x[None], outputs[None])
        return outputs.astype(float), slopes[:, box.free] * box.stretch(x)

    def climb(start: np.ndarray, output: int, factor: float) -> bool:
        def depth(units: np.ndarray) -> tuple[float, np.ndarray]:
            outputs, slopes = linearised(units.tobytes())
            if not np.isfinite(slopes[output]).all():
                raise FloatingPointError
            return -factor * outputs[output], -factor * slopes[output]

        try:
            if abs((start - depth(start)[1]).clip(0, 1) - start).max() <= _FLAT:
                return True
            result = scipy.optimize.minimize(
                depth,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(0, 1),
                options={"gtol": _FLAT, "ftol": 1e-11, "maxfun": _MAX_EVALUATIONS, "maxls": 12},
            )
        except FloatingPointError:
            return False
        # A failed line search has met the solver's own error, or a kink: the top either way.
        return result.nfev <= _MAX_EVALUATIONS

    neighbours = _neighbours(points)
    for output, column in enumerate(values.T):
        if np.ptp(column) <= 100 * np.finfo(column.dtype).eps * abs(column).max():
            continue
        for side, sign in enumerate((-1, 1)):
            heights = sign * column
            factor = sign / max(abs(extremes.heights[side, output]), 1e-3 * np.ptp(column))
            hills = np.flatnonzero(heights >= heights[neighbours].max(axis=1))
            for hill in hills[np.argsort(-heights[hills])[:starts]]:
                extremes.converged[output] &= climb(points[hill], output, factor)
            # Another output's search, or an inner box, may have passed a higher hill.
            best = box.units(extremes.places[side, output])
            extremes.converged[output] &= climb(best, output, factor)
    return extremes


def _design(size: int, samples: int) -> np.ndarray:
    """The corners of the unit box, or a spread of them if there are too many, and points within."""
    if size == 0:
        return np.empty((1, 0))
    if size <= _MAX_CORNER_INPUTS:
        corners = np.arange(2**size)[:, None] >> np.arange(size) & 1
    else:
        corners = scipy.stats.qmc.Sobol(size, rng=1).random_base2(_MAX_CORNER_INPUTS).round()
    within = scipy.stats.qmc.Sobol(size, rng=0).random_base2((samples - 1).bit_length())[:samples]
    # Stretching puts some points on the faces and edges, where extremes often lie.
    within = (1.2 * within - 0.1).clip(0, 1)
    return np.unique(np.vstack([corners, within, np.zeros(size), np.ones(size)]), axis=0)


def _neighbours(points: np.ndarray) -> np.ndarray:
    count = min(4 * points.shape[1] + 1, len(points))
    return scipy.spatial.KDTree(points).query(points, count, p=1)[1]
