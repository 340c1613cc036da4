"""The kinds of reporting error that a fit allows for, as covariances of a stream's data."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fitting._prediction.likelihood import SMALLEST_MEAN
from fitting._studies.data import Observation
from fitting.cases._intervals import usual_step

# Longer series are summed in runs, which loses little and bounds the work.
_MOST_ROWS = 128
_POWERS = {1.0: 0.5, 0.5: 0.25, 0.0: 0.25}
_CORRELATIONS, _FRESH = (0.4, 0.7, 0.9, 0.97), (0.0, 0.4)
_ON_TOTALS = 0.2
#: The prior probabilities of independent errors, and of counts with next to none.
INDEPENDENT, _EXACT = 0.25, 0.15


@dataclass(frozen=True)
class Errors:
    """Reporting errors, with the standard deviation `size` × expected value ^ `power`.

    Attributes:
        correlation: Of the part that persists, between data one usual step apart.
        fresh: The share of the variance that does not persist.
        accumulate: Whether they are errors of a running total's increments, which it then keeps.
    """

    power: float
    correlation: float
    fresh: float
    accumulate: bool
    size: float = 1.0


class Kind(NamedTuple):
    """Errors of unknown size, on top of Poisson's noise if there is `counting`."""

    errors: Errors
    counting: tuple[Errors, ...]
    independent: bool


class Series(NamedTuple):
    """What the covariance of a stream's errors depends on, besides its expected values.

    Attributes:
        steps: The times, in usual steps.
        total: Whether it is a running total.
        counts: Whether its data are whole numbers, which may carry Poisson's noise.
        least: Added to the expected values, so that no datum has an error of 0.
        logged: Whether expected values are medians, of a lognormal likelihood.
    """

    steps: np.ndarray
    total: bool
    counts: bool
    least: float
    logged: bool

    @classmethod
    def of(cls, observation: Observation, times: np.ndarray, total: bool) -> "Series":
        values = observation.data.values
        counts = bool((values >= 0).all() and (values % 1 == 0).all())
        largest = np.abs(np.diff(values, prepend=0) if total else values).max()
        least = 0.5 if counts else 1e-3 * float(largest or 1.0)
        logged = observation.likelihood == "lognormal"
        return cls(times / usual_step(observation.data), total, counts, least, logged)

    def sums(self, count: int) -> np.ndarray:
        """Weights (rows) on the first values (columns) that give what inference rests on."""
        run = np.arange(count) * min(count, _MOST_ROWS) // max(count, 1)
        sums = 1.0 * (run == np.unique(run)[:, None])
        return -np.diff(sums, append=0) if self.total else sums

    def misses(self, observed: np.ndarray, expected: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Observed less expected; through logarithms about `near` if those are medians."""
        if not self.logged:
            return observed - expected
        return near * np.log(observed / np.maximum(expected, SMALLEST_MEAN))

    def kinds(self) -> dict[Kind, float]:
        """Each kind of errors with its prior probability. Counts may be exact, or nearly."""
        poisson = (Errors(0.5, 0.0, 1.0, self.total),) * self.counts
        lasting = list(itertools.product(_CORRELATIONS, _FRESH))
        exact = _EXACT * self.counts
        courses = [
            (0.0, 1.0, poisson, True, INDEPENDENT),
            *[(0.0, 1.0, (), False, exact)] * self.counts,
        ]
        courses += [
            (*pair, poisson, False, (1 - INDEPENDENT - exact) / len(lasting)) for pair in lasting
        ]
        places = {True: 1 - _ON_TOTALS, False: _ON_TOTALS} if self.total else {False: 1.0}
        return {
            Kind(Errors(power, correlation, fresh, accumulate), counting, independent): first
            * second
            * third
            for power, first in _POWERS.items()
            for correlation, fresh, counting, independent, second in courses
            for accumulate, third in places.items()
        }

    def rounding(self) -> np.ndarray:
        """The covariance that whole numbers have however exact they are."""
        return _accumulated(self.counts * self.least * np.eye(len(self.steps)), self.total)

    def covariance(self, parts: Iterable[Errors], expected: np.ndarray) -> np.ndarray:
        """Of the sum of these errors."""
        lags, sums = np.abs(self.steps[:, None] - self.steps), np.zeros((2, *self.steps.shape * 2))
        for errors in parts:
            spreads = errors.size * self._sizes(expected, errors.accumulate) ** errors.power
            matrix = errors.fresh * np.eye(len(spreads))
            if errors.fresh < 1:
                matrix += (1 - errors.fresh) * np.exp(np.log(errors.correlation) * lags)
            sums[int(errors.accumulate)] += spreads[:, None] * matrix * spreads
        return sums[0] + _accumulated(sums[1], self.total)

    def _sizes(self, expected: np.ndarray, increments: bool) -> np.ndarray:
        return np.abs(np.diff(expected, prepend=0) if increments else expected) + self.least


def _accumulated(covariance: np.ndarray, wanted: bool) -> np.ndarray:
    return covariance.cumsum(axis=0).cumsum(axis=1) if wanted else covariance
