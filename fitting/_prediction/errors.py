"""Reporting errors: an autoregressive process plus white noise, on the scale of a link function.

A count is Poisson around its expected value times the exponential of its error. Any other datum
has its error on the scale of asinh(value / knee), which is relative above the knee and absolute
below it. Kalman's filter whitens them, whatever the gaps between the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import gammaln, xlogy

from fitting._prediction.likelihood import noise_sd
from fitting._studies.data import Observation
from fitting.cases._intervals import usual_step

# Added to every expected count, so that one case where the model has none is not impossible.
_BACKGROUND = 0.01
# Knees, as shares of the largest datum. The last makes errors absolute.
_KNEES = (1e-3, 0.03, 0.3, 10.0)
# Keeps the process's precision finite where all of the error is white.
_LEAST_SHARE = 1e-9
_MOST_NEWTON_STEPS = 50
SAMPLES, TIMES_AT_ONCE = 8_000, 250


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


@dataclass(frozen=True, eq=False)
class ErrorDraws:
    """A stream's reporting errors in each draw.

    Attributes:
        knee: Errors are relative above this value and absolute below it. None for counts.
        scale: The likelihood's own scale if the study fixes it, and else 0.
        sd: Their standard deviation, on the scale of the link.
        share: The autocorrelated part's share of the variance.
        correlation: That part's, between data one usual step apart.
    """

    knee: float | None
    scale: float
    sd: np.ndarray
    share: np.ndarray
    correlation: np.ndarray

    @property
    def sizes(self) -> "Sizes":
        return Sizes(self.sd, self.share, self.correlation)


class Sizes(NamedTuple):
    """As in `ErrorDraws`: numbers, or arrays of several choices."""

    sd: np.ndarray
    share: np.ndarray
    correlation: np.ndarray


class Working(NamedTuple):
    """Data as normal measurements of the link plus its error: exactly so, unless they are counts.

    Attributes:
        variances: What each has besides its reporting error.
        constant: The data's log-density less that of these measurements.
    """

    values: np.ndarray
    variances: np.ndarray
    constant: float


class Series(NamedTuple):
    """A stream's data in one of the forms that its errors may take.

    Attributes:
        steps: The times, in usual steps.
        increments: Whether the stream is a running total, and `observed` its increments.
        knee: None for counts.
        likelihood: The study's, whose `scale` counts as a known part of the errors if it is fixed.
        longest: A limit on the errors' correlation time, in usual steps.
    """

    steps: np.ndarray
    observed: np.ndarray
    increments: bool
    knee: float | None
    likelihood: str
    scale: float
    longest: float = np.inf

    @classmethod
    def of(
        cls,
        observation: Observation,
        times: np.ndarray,
        increments: bool,
        knee: float | None,
        scale: float,
    ) -> "Series":
        values = observation.data.values.astype(float)
        observed = np.diff(values, prepend=0) if increments else values
        steps = times / usual_step(observation.data)
        return cls(steps, observed, increments, knee, observation.likelihood, scale)

    @classmethod
    def forms(
        cls, observation: Observation, times: np.ndarray, total: bool, scale: float
    ) -> list["Series"]:
        """Counts first. For a level or a normal likelihood, errors may grow in several ways."""
        found, free = [], observation.likelihood == "normal" or not (observation.incidence or total)
        for increments in (True, False) if total else (False,):
            series = cls.of(observation, times, increments, None, scale)
            y, knees = series.observed, []
            counts = (y >= 0).all() and (abs(y - y.round()) < 1e-6).all() and increments == total
            if free or (not counts and (y <= 0).any()):
                knees = [share * (np.abs(y).max() or 1.0) for share in _KNEES]
            elif not counts:
                knees = [_KNEES[0] * y.min()]
            found += [series] * bool(counts) + [series._replace(knee=knee) for knee in knees]
        return found

    def first(self, count: int) -> "Series":
        return self._replace(steps=self.steps[:count], observed=self.observed[:count])

    def taken(self, expected: np.ndarray) -> np.ndarray:
        """The stream's values (the last axis), as `observed` has its data."""
        return np.diff(expected, prepend=0) if self.increments else expected

    def link(self, expected: np.ndarray) -> np.ndarray:
        if self.knee is None:
            return np.log(np.maximum(expected, 0) + _BACKGROUND)
        return np.arcsinh(expected / self.knee)

    def unlinked(self, link: np.ndarray) -> np.ndarray:
        return np.exp(link) - _BACKGROUND if self.knee is None else self.knee * np.sinh(link)

    def slope(self, expected: np.ndarray) -> np.ndarray:
        """Of the link."""
        if self.knee is None:
            return 1 / (np.maximum(expected, 0) + _BACKGROUND)
        return 1 / np.hypot(expected, self.knee)

    def offset(self, link: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The mean of the errors, such that the expected value is the data's mean or median."""
        bend = np.ones_like(link) if self.knee is None else np.tanh(link)
        return -(self.likelihood != "lognormal") * np.asarray(sd)[..., None] ** 2 / 2 * bend

    def known(self, expected: np.ndarray) -> np.ndarray:
        """The variance that a fixed scale gives the link, besides Poisson's noise."""
        variances = noise_sd(self.likelihood, expected, self.scale) ** 2
        variances = np.maximum(variances - (self.knee is None) * expected, 0)
        return np.log1p(variances * self.slope(expected) ** 2)

    def working(self, link: np.ndarray, sizes: Sizes, known: np.ndarray | float = 0.0) -> Working:
        """Counts are approximated at the errors' mode. `known` is a variance that each link has."""
        y = self.observed
        if self.knee is not None:
            # Whole numbers are known only to their rounding.
            rounding = (y % 1 == 0).all() * self.slope(y) ** 2 / 12
            return Working(self.link(y), rounding + known, float(np.log(self.slope(y)).sum()))
        centre = link + self.offset(link, sizes.sd)
        logs = np.log(y + 0.5)
        for _ in range(_MOST_NEWTON_STEPS):
            variances = np.exp(-logs)
            values = logs + y * variances - 1
            errors = self._smoothed(values - centre, variances, sizes, known)
            step = np.clip(centre + errors - logs, -2, 2)
            if np.abs(step).max(initial=0) < 1e-4:
                break
            logs = logs + step
        means = 1 / variances
        poisson = xlogy(y, means) - means - gammaln(y + 1)
        normal = -((y - means) ** 2 / means + np.log(2 * np.pi * variances)) / 2
        return Working(values, variances + known, float(np.sum(poisson - normal)))

    def _smoothed(
        self, residuals: np.ndarray, variances: np.ndarray, sizes: Sizes, known: np.ndarray | float
    ) -> np.ndarray:
        """The errors' mean given all the residuals, from the process's tridiagonal precision."""
        white = variances + known + (1 - sizes.share) * sizes.sd**2
        kept = sizes.correlation ** np.diff(self.steps)
        precision = np.ones((2, len(residuals)))
        precision[0, 1:] = -kept / (1 - kept**2)
        precision[1, 1:] = 1 / (1 - kept**2)
        precision[1, :-1] += kept**2 / (1 - kept**2)
        precision /= max(sizes.share, _LEAST_SHARE) * sizes.sd**2
        precision[1] += 1 / white
        lasting = solveh_banded(precision[-len(residuals) :], residuals / white, check_finite=False)
        return residuals - variances * (residuals - lasting) / white

    def drawn(self, links: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Data, from links that hold their errors."""
        if self.knee is not None:
            return self.knee * np.sinh(np.clip(links, -300, 300))
        # NumPy's Poisson sampler stops near 1e19.
        return generator.poisson(np.exp(np.minimum(links, 41))).astype(float)

    def described(self, sizes: Sizes) -> tuple[Errors, ...]:
        """The errors to first order, as parts that add up."""
        sd, share, correlation = map(float, sizes)
        relative = Errors(1.0, correlation, 1 - share, self.increments, sd)
        if self.knee is None:
            return relative, Errors(0.5, 0.0, 1.0, self.increments)
        return relative, Errors(0.0, correlation, 1 - share, self.increments, sd * self.knee)


class Filter(NamedTuple):
    """Kalman's filter for several choices of sizes. Arrays are by datum and then by choice.

    Attributes:
        kept: The share of the autocorrelated error that is left since the datum before.
        sds: Of each datum's innovation.
        variance: Of the autocorrelated error at the last datum, given all.
    """

    kept: np.ndarray
    gains: np.ndarray
    sds: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, variances: np.ndarray, sizes: Sizes) -> "Filter":
        lasting = np.atleast_1d(sizes.share * sizes.sd**2)
        white = variances[:, None] + (1 - sizes.share) * sizes.sd**2
        kept = np.atleast_1d(sizes.correlation) ** np.diff(steps, prepend=-np.inf)[:, None]
        squares, before, variance = kept**2, np.empty_like(kept), lasting
        for index in range(len(steps)):
            before[index] = variance = lasting + squares[index] * (variance - lasting)
            variance = variance * white[index] / (variance + white[index])
        return cls(kept, before / (before + white), np.sqrt(before + white), variance)

    def take(self, choices: np.ndarray) -> "Filter":
        return Filter(*(field[..., choices] for field in self))

    def run(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals by datum, choice and column, whitened; and the last autocorrelated error."""
        kept, gains = self.kept[..., None], self.gains[..., None]
        found = np.empty(np.broadcast_shapes(columns.shape, kept.shape))
        mean = np.zeros(found.shape[1:])
        for index in range(len(found)):
            mean *= kept[index]
            np.subtract(columns[index], mean, out=found[index])
            mean += gains[index] * found[index]
        return found / self.sds[..., None], mean


def simulated(
    series: Series,
    steps: np.ndarray,
    expected: np.ndarray,
    sizes: Sizes,
    generator: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Samples (rows) of the data that follow a series, a block of times after another.

    `steps` are the series's and then the later ones. `expected` has the stream's values at all of
    them, with a row for each of the `sizes`. Each row's last error is carried on.
    """
    count, rows = len(series.steps), np.arange(len(expected)).repeat(-(-SAMPLES // len(expected)))
    expected = series.taken(expected)
    links, known = series.link(expected), series.known(expected)
    centres = links + series.offset(links, sizes.sd)
    mean, variance = np.zeros((len(links), 1)), sizes.share * sizes.sd**2
    if count:
        link, least = (np.median(part[:, :count], axis=0) for part in (links, known))
        working = series.working(link, Sizes(*map(np.median, sizes)), least)
        errors = Filter.of(series.steps, working.variances, sizes)
        mean = errors.run((working.values - centres[:, :count]).T[..., None])[1]
        variance = errors.variance
    lasting = generator.normal(mean[rows, 0], np.sqrt(variance[rows]))
    sd, share, correlation = (field[rows] for field in sizes)
    gaps, total = np.diff(steps, prepend=-np.inf), series.observed.sum()
    for first in range(count, len(steps), TIMES_AT_ONCE):
        block = slice(first, first + TIMES_AT_ONCE)
        white = np.sqrt(known[rows, block] + ((1 - share) * sd**2)[:, None])
        drawn = generator.normal(centres[rows, block], white)
        for column, gap in enumerate(gaps[block]):
            kept = correlation**gap
            lasting = generator.normal(kept * lasting, sd * np.sqrt(share * (1 - kept**2)))
            drawn[:, column] += lasting
        drawn = series.drawn(drawn, generator)
        if series.increments:
            drawn = total + drawn.cumsum(axis=1)
            total = drawn[:, -1:]
        yield drawn
