"""The quantiles of data to come, around the solutions for the draws."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from fitting._base.clock import to_clock
from fitting._inference.noise.weighing import whitener
from fitting._inference.result import FitResult, Noise
from fitting._prediction.chance import chance_of, shortfall
from fitting._prediction.errors import Series
from fitting._prediction.likelihood import SMALLEST_MEAN, draw_observations
from fitting._prediction.predictor import Prediction
from fitting._prediction.schedule import Schedule
from fitting._scenarios.scores import quantiles_of
from fitting._studies.plan import Plan

_SAMPLES = 8_000
_TIMES_AT_ONCE = 250
# Between so many times of a long forecast, the noise is interpolated.
_MOST_KNOTS = 200
# Equally likely variances of a rate's logarithm, over the span of the data.
_DRIFTS = np.geomspace(1e-6, 1, 57)


class Ensemble(NamedTuple):
    """The draws of one scenario, solved. Each stream is read at its data and then at its `times`.

    Attributes:
        since: When the scenario departs from what the data show.
    """

    plan: Plan
    schedule: Schedule
    values: np.ndarray
    head_starts: np.ndarray
    solved: Prediction
    times: Sequence[np.ndarray]
    state_times: np.ndarray
    since: float


class _Outlook(NamedTuple):
    """What a stream's last forecasts are given its data, with a row for each draw.

    A running total is its last value, the `base`, and the rise from there.
    """

    series: Series
    base: float
    expected: np.ndarray
    shifts: np.ndarray
    spreads: np.ndarray

    def drawn(
        self, rows: np.ndarray, columns: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        expected, shifts, spreads = (part[:, columns][rows] for part in self[2:])
        if not (self.series.counts or self.series.logged):
            return self.base + generator.normal(expected + shifts, spreads)
        expected = np.maximum(expected, SMALLEST_MEAN)
        if self.series.logged:
            return self.base + expected * np.exp(
                np.clip(generator.normal(shifts, spreads) / expected, -50, 50)
            )
        # A fall is taken as a factor, which keeps a count positive.
        means = expected * np.exp(np.clip(shifts / expected, -50, 0)) + np.maximum(shifts, 0)
        k = np.clip((spreads**2 - means) / means**2, 0, 1e3)
        return self.base + draw_observations("negative_binomial", means, k, generator)


def bands(result: FitResult, noise: Noise | None, ensemble: Ensemble, seed: int) -> Iterator[dict]:
    """Each stream's quantiles. Without `noise`, errors are those of the study's likelihood."""
    outlooks: dict[int, _Outlook] = {}
    if noise is not None:
        for region in range(len(ensemble.plan.regions)):
            outlooks |= _outlooks(result, noise, ensemble, region)
    rows = np.tile(np.arange(len(ensemble.values)), -(-_SAMPLES // len(ensemble.values)))
    for index, each in enumerate(result.study.observations):
        # Every scenario gets the same random numbers, so that their differences are not noise.
        generator, outlook, parts = np.random.default_rng([seed, index]), outlooks.get(index), []
        expected = ensemble.solved.expected[index][:, len(each.data) :]
        later = outlook.expected.shape[1] if outlook else 0
        for block in _blocks(len(ensemble.times[index]) - later):
            scales = ensemble.solved.scales[rows, index, None]
            drawn = draw_observations(each.likelihood, expected[:, block][rows], scales, generator)
            parts.append(quantiles_of(drawn))
        if outlook:
            parts += [
                quantiles_of(outlook.drawn(rows, block, generator)) for block in _blocks(later)
            ]
        yield {level: np.concatenate([p[level] for p in parts]) for level in (parts or [{}])[0]}


def _blocks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), -(-count // _TIMES_AT_ONCE)) if count else []


class _Reading(NamedTuple):
    """The places, among a stream's values, of the data that count and of the times after them."""

    known: np.ndarray
    later: np.ndarray
    knots: np.ndarray
    clock: np.ndarray
    series: Series

    @property
    def places(self) -> np.ndarray:
        return np.append(self.known, self.knots)

    @property
    def sums(self) -> np.ndarray:
        return block_diag(self.series.sums(len(self.known)), np.eye(len(self.knots)))


def _reading(result: FitResult, noise: Noise, ensemble: Ensemble, index: int) -> _Reading:
    each, start = result.study.observations[index], result.study.start
    data, ahead = to_clock(start, each.data.times), to_clock(start, ensemble.times[index])
    known, later = (
        np.flatnonzero(data <= ensemble.since),
        len(data) + np.flatnonzero(ahead > ensemble.since),
    )
    knots = later[np.linspace(0, len(later) - 1, min(len(later), _MOST_KNOTS)).round().astype(int)]
    clock = np.append(data, ahead)
    series = Series.of(each, clock[np.append(known, knots)], each.label in noise.totals)
    return _Reading(known, later, knots, clock, series)


def _outlooks(
    result: FitResult, noise: Noise, ensemble: Ensemble, region: int
) -> dict[int, _Outlook]:
    """By kriging: chance and lasting errors carry each draw's misses on into its forecast."""
    plan, solved, streams = ensemble.plan, ensemble.solved, result.study.observations
    readings = {
        k: _reading(result, noise, ensemble, k)
        for k, s in enumerate(plan.streams)
        if s.region == region
    }
    readings = {k: reading for k, reading in readings.items() if len(reading.places)}
    if not any(len(reading.later) for reading in readings.values()):
        return {}
    middles = {k: np.median(solved.expected[k], axis=0) for k in readings}
    covariance, drift, early, known = _covariance(
        result, noise, ensemble, region, readings, middles
    )
    parts = [
        r.series.misses(
            streams[k].data.values[r.known], solved.expected[k][:, r.known], middles[k][r.known]
        )
        @ r.series.sums(len(r.known)).T
        for k, r in readings.items()
    ]
    misses = np.hstack(parts) - early[:, known]
    if drift is not None and known.any():
        past = np.ix_(known, known)
        covariance += drift * _drift_variance(
            covariance[past], drift[past], misses, len(result.parameters)
        )
    white = whitener(covariance[np.ix_(known, known)])
    gains = white @ covariance[np.ix_(known, ~known)]
    shifts = early[:, ~known] + misses @ white.T @ gains
    spreads = np.sqrt(np.maximum(covariance.diagonal()[~known] - np.sum(gains**2, axis=0), 0))
    found, first = {}, 0
    for k, reading in readings.items():
        own, first = slice(first, first + len(reading.knots)), first + len(reading.knots)
        if not len(reading.later):
            continue
        at, knots = reading.clock[reading.later], reading.clock[reading.knots]
        *moves, spread = (np.interp(at, knots, row) for row in (*shifts[:, own], spreads[own]))
        likeliest, expected = (
            noise.errors[streams[k].label][0],
            solved.expected[k][:, reading.later],
        )
        base, before = 0.0, np.zeros((len(expected), 1))
        if likeliest.accumulate and len(reading.known):
            base, before = (
                streams[k].data.values[reading.known[-1]],
                solved.expected[k][:, reading.known[-1:]],
            )
        sizes = np.abs(expected - before) + reading.series.least
        spread = spread * (sizes / np.median(sizes, axis=0)) ** likeliest.power
        found[k] = _Outlook(reading.series, base, expected - before, moves + before - base, spread)
    return found


def _drift_variance(
    covariance: np.ndarray, drift: np.ndarray, misses: np.ndarray, fitted: int
) -> float:
    """How far the rates have wandered from the model's: the mean of its restricted likelihood."""
    white = whitener(covariance)
    middle = white @ np.median(misses, axis=0)
    # The fit has absorbed whatever lies in the directions in which its draws differ.
    spread = (misses - misses.mean(axis=0)) @ white.T
    left = np.linalg.eigh(spread.T @ spread)[1][:, : max(len(middle) - fitted, 0)].T
    sizes, turn = np.linalg.eigh(left @ white @ drift @ white.T @ left.T)
    variances = 1 + _DRIFTS[:, None] * np.maximum(sizes, 0)
    logs = -np.sum(np.log(variances) + (middle @ left.T @ turn) ** 2 / variances, axis=1) / 2
    return float(np.average(_DRIFTS, weights=np.exp(logs - logs.max())))


def _covariance(
    result: FitResult,
    noise: Noise,
    ensemble: Ensemble,
    region: int,
    readings: dict[int, _Reading],
    middles: dict[int, np.ndarray],
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    """Of all the rows; their drift; what each draw's head start leaves in them; which are data."""
    sums, readouts = {k: r.sums for k, r in readings.items()}, list(ensemble.schedule.streams)
    for k, reading in readings.items():
        readouts[k] = jax.tree.map(lambda terms, places=reading.places: terms[places], readouts[k])
    known = np.concatenate(
        [np.arange(len(sums[k])) < len(sums[k]) - len(r.knots) for k, r in readings.items()]
    )
    path = ensemble.state_times, np.median(ensemble.solved.states[:, region], axis=0)
    schedule, values = (
        ensemble.schedule._replace(streams=tuple(readouts)),
        np.median(ensemble.values, axis=0),
    )
    chance = chance_of(ensemble.plan, schedule, values, path, sums, known)
    chance = chance.scaled([*noise.chance.values()][region])
    parts = []
    for k, reading in readings.items():
        errors, middle = (
            noise.errors[result.study.observations[k].label],
            middles[k][reading.places],
        )
        parts.append(
            sums[k]
            @ (reading.series.covariance(errors, middle) + reading.series.rounding())
            @ sums[k].T
        )
    covariance, own = (
        chance.covariance + chance.wandering + block_diag(*parts),
        ensemble.head_starts[:, region],
    )
    if not noise.head_starts:
        covariance += chance.variance * np.outer(chance.shift, chance.shift)
    return (
        covariance,
        chance.drift,
        np.outer(shortfall(own, np.median(own)), chance.transient),
        known,
    )
