"""The grid on which the sizes of a stream's reporting errors are weighed, and their prior."""

import functools
from typing import NamedTuple

import numpy as np

from fitting._prediction.errors import Series, Sizes

# Errors are independent, or one of these shares of their variance is autocorrelated: all four are
# equally likely. Correlation times run from one usual step to an eighth of the series, or to six
# steps. Longer ones could not be told from the level of the curve.
_SHARES, _CORRELATION_TIMES = (0.5, 0.85, 0.99), 4
# The mean of the exponential prior on the standard deviation.
_USUAL_SD = 0.5
# The likelihood is smooth in the logarithm of that, so it is taken at a few and interpolated.
_COARSE, _FINE = np.linspace(-2, 2, 11), np.linspace(-2, 2, 161)


@functools.cache
def _interpolation() -> np.ndarray:
    """From the coarse points to the fine ones, by the polynomial through the nearest six."""
    weights = np.zeros((len(_FINE), len(_COARSE)))
    for row, at in zip(weights, _FINE, strict=True):
        near = np.argsort(np.abs(_COARSE - at))[:6]
        row[near] = np.linalg.inv(np.vander(_COARSE[near] - at))[-1]
    return weights


class SizeGrid(NamedTuple):
    """Each shape of errors, with standard deviations around `centre`."""

    shares: np.ndarray
    correlations: np.ndarray
    centre: float

    @classmethod
    def around(cls, series: Series, centre: float) -> "SizeGrid":
        longest = np.clip(series.longest, 1, max(np.ptp(series.steps) / 8, 6))
        times = np.unique(np.geomspace(1, longest, _CORRELATION_TIMES))
        shares, correlations = np.meshgrid(_SHARES, np.exp(-1 / times))
        return cls(np.append(0, shares), np.append(0, correlations), centre)

    def _sizes(self, logs: np.ndarray) -> Sizes:
        shapes = (np.repeat(field, len(logs)) for field in self[:2])
        return Sizes(np.tile(self.centre * np.exp(logs), len(self.shares)), *shapes)

    @property
    def coarse(self) -> Sizes:
        return self._sizes(_COARSE)

    @property
    def fine(self) -> Sizes:
        return self._sizes(_FINE)

    def refined(self, log_likelihoods: np.ndarray) -> np.ndarray:
        """At the fine sizes, from those at the coarse ones."""
        return (log_likelihoods.reshape(len(self.shares), -1) @ _interpolation().T).ravel()

    @property
    def log_prior(self) -> np.ndarray:
        """The probability of each of the fine sizes."""
        sd, share, _ = self.fine
        shape = np.where(share > 0, len(_SHARES) / (len(self.shares) - 1), 1) / (len(_SHARES) + 1)
        return np.log(shape * sd / _USUAL_SD * (_FINE[1] - _FINE[0])) - sd / _USUAL_SD


class SdGrid(NamedTuple):
    """Standard deviations of random effects around `centre`, with an exponential prior's `mean`."""

    centre: float
    mean: float

    @property
    def coarse(self) -> np.ndarray:
        return self.centre * np.exp(_COARSE)

    @property
    def fine(self) -> np.ndarray:
        return self.centre * np.exp(_FINE)

    def probabilities(self, log_evidence: np.ndarray) -> np.ndarray:
        """Of the fine ones, given the evidence at the coarse ones."""
        logs = _interpolation() @ log_evidence + np.log(self.fine) - self.fine / self.mean
        return np.exp(logs - np.logaddexp.reduce(logs))
