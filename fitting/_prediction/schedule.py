"""Where a solution is read, and how those readings add up to each stream's values."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting._base.clock import to_clock
from fitting._studies.data import Observation, StudyError
from fitting._studies.plan import Plan
from fitting._studies.reporting import ROUNDING, completeness, lengths_at
from fitting._studies.study import Study
from fitting.cases._intervals import common_length

_NO_WEEKDAY = 7


class Readout(NamedTuple):
    """A stream's values as weighted sums over the solver's outputs: a row each, a column a term."""

    outputs: Any
    weights: Any
    #: The day of the week whose factor a term takes, from 0 for Monday; 7 for none.
    weekdays: Any


class Schedule(NamedTuple):
    """Where to read the solution. Only the shapes of these arrays are compiled in."""

    times: Any
    #: For each time, 1 + the stream whose delay is taken off it, or 0.
    delayed_by: Any
    streams: tuple[Readout, ...]
    states: Any


def schedule(
    study: Study,
    plan: Plan,
    times: Sequence[Any] | None = None,
    state_times: Any = (),
    smooth: Sequence[np.ndarray] | None = None,
) -> Schedule:
    """Where to read the solution for reports at these times, then for a curve at `smooth`.

    A curve has no day-of-week effect, and its counts are complete and all of one length.
    """
    start = study.start
    times = [each.data.times for each in study.observations] if times is None else times
    state_times = np.atleast_1d(to_clock(start, state_times))
    wanted, parts = [state_times], []
    for index, (observation, given) in enumerate(zip(study.observations, times, strict=True)):
        reports = np.atleast_1d(to_clock(start, given))
        ends = reports if smooth is None else np.concatenate([reports, smooth[index]])
        if not np.isfinite(ends).all():
            raise StudyError("Times must be finite.")
        points, weights, weekdays = _terms(start, observation, ends, len(reports))
        weights[: len(reports)] *= completeness(start, observation, reports)[:, None]
        known = np.append(reports, plan.origin)
        wanted.append(np.vstack([_snapped(points[: len(reports)], known), points[len(reports) :]]))
        parts.append((weights, weekdays))
    if not (np.isfinite(state_times) & (state_times >= plan.origin)).all():
        raise StudyError(f"Times must be finite, and not before the start, {start}.")
    # Streams share the outputs that they have in common, unless a delay moves them.
    owners = [0] + [(k + 1) * (stream.delay is not None) for k, stream in enumerate(plan.streams)]
    keys = np.concatenate(
        [
            owner + 1j * np.fmax(at, plan.origin).ravel()
            for owner, at in zip(owners, wanted, strict=True)
        ]
    )
    outputs, places = np.unique(keys, return_inverse=True)
    states, *rows = np.split(places, np.cumsum([at.size for at in wanted])[:-1])
    readouts = tuple(
        Readout(row.reshape(weights.shape), weights, weekdays)
        for row, (weights, weekdays) in zip(rows, parts, strict=True)
    )
    return Schedule(outputs.imag.copy(), outputs.real.astype(int), readouts, states)


def _snapped(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A count begins where the one before it ends, though their times were rounded in a file."""
    known = np.unique(known)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, points)]
    step = np.diff(known).min() if len(known) > 1 else 0.0
    return np.where(abs(points - nearest) <= ROUNDING * step, nearest, points)


def _terms(
    start: datetime.date | float, observation: Observation, ends: np.ndarray, reports: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, weights and weekdays of the terms of each value. A time of NaN is the start.

    The first `reports` of the `ends` are those of reports, and the rest those of a curve.
    """
    by_day = (np.arange(len(ends)) < reports)[:, None] & (observation.weekday is not False)
    points = days = ends[:, None]
    weights = np.ones(points.shape)
    if observation.incidence is not None:
        lengths = lengths_at(start, observation.data, ends)
        if (common := common_length(observation.data)) is not None:
            lengths[reports:] = common
        # Each day of a longer count takes its own factor, so such a count is cut into days.
        pieces = np.where(by_day, lengths[:, None], 1.0)
        back = np.arange(pieces.max(initial=1))
        used = back < pieces
        days = ends[:, None] - back * used
        points = np.hstack([days, days - used * lengths[:, None] / pieces])
        weights, days = np.hstack([1.0 * used, -1.0 * used]), np.hstack([days, days])
    monday = start.weekday() if isinstance(start, datetime.date) else 0
    weekdays = np.where(by_day, (monday + np.ceil(days).astype(int)) % 7, _NO_WEEKDAY)
    if isinstance(observation.delay, list | tuple | np.ndarray):
        chances = np.asarray(observation.delay, dtype=float)
        lags = np.flatnonzero(chances)
        shape = len(ends), points.shape[1] * len(lags)
        points = (points[:, :, None] - lags).reshape(shape)
        weights = (weights[:, :, None] * chances[lags] / chances.sum()).reshape(shape)
        weekdays = np.repeat(weekdays, len(lags), axis=1)
    return points, weights, weekdays
