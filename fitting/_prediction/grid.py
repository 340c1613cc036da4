"""The times at which a fit's curves are drawn."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from fitting._prediction.schedule import Schedule, schedule
from fitting._studies.data import Observation
from fitting._studies.plan import LogWalk, Plan
from fitting._studies.study import Study
from fitting.cases._intervals import common_length, ends_months, lengths_of

_LEAST_STEPS = 128
_POINTS = 2 * _LEAST_STEPS + 1
_LEAST_DATA_ROWS = 64
# At most, and over half as many. Weekly knots then have a value for each day.
_STEPS_A_KNOT = 8


class Grid:
    """Evenly spaced times, padded so that other dates seldom mean another compilation.

    Attributes:
        times: For the states, from the earliest start to the last datum.
        streams: For each stream's curve.
        schedule: Reads each stream at its `padded_data` and then at its curve's times, and the
            states.
        data_only: The same shapes, with the rest read at the start, where it costs nothing.
    """

    def __init__(self, study: Study, plan: Plan, data_times: Sequence[np.ndarray]):
        self._study, self._plan = study, plan
        self._at_data = [padded_data(times) for times in data_times]
        start, last = plan.origin, max(times[-1] for times in data_times)
        rules = [rule for region in plan.regions for _, rule in region.rhs.varying]
        knots = [(last - start) / rule.every for rule in rules if isinstance(rule, LogWalk)]
        count = max([2 * _LEAST_STEPS, *(math.ceil(_STEPS_A_KNOT * x) for x in knots)])
        # With a power of two, daily data, their intervals and their delays fall on the grid.
        step = 2.0 ** math.ceil(math.log2((last - start or 1.0) / count))
        even = last - step * np.arange(count + 1)[::-1]
        self.times = np.append(start, even[even > start + step / 2])
        self.streams = [
            self._for_stream(observation, times)
            for observation, times in zip(study.observations, data_times, strict=True)
        ]
        full = _with_spare_times(self._reading(self.streams), start, _POINTS)
        needed = np.zeros(len(full.times), bool)
        for readout, times in zip(full.streams, data_times, strict=True):
            needed[readout.outputs[: len(times)]] = True
        self.schedule = jax.device_put(full)
        lean = jax.device_put(np.where(needed, full.times, start))
        self.data_only = self.schedule._replace(times=lean)

    def between(self, index: int, low: float, high: float) -> tuple[np.ndarray, Schedule]:
        """Times from `low` to `high`, and a schedule that reads only one stream's curve, at those.

        It has the shapes of `schedule`, so that it needs no other program.
        """
        size, terms = len(self.schedule.times), self.schedule.streams[index].weights[-1]
        times = np.linspace(low, high, np.clip(size // np.count_nonzero(terms), 9, _LEAST_STEPS))
        full = self._reading([times if k == index else own for k, own in enumerate(self.streams)])
        needed = np.unique(full.streams[index].outputs[len(self._at_data[index]) :])
        places = np.zeros(len(full.times), int)
        places[needed] = np.arange(len(needed))
        streams = tuple(own._replace(outputs=places[own.outputs]) for own in full.streams)
        lean = Schedule(full.times[needed], full.delayed_by[needed], streams, places[full.states])
        return times, jax.device_put(_with_spare_times(lean, self._plan.origin, size))

    def _reading(self, curves: Sequence[np.ndarray]) -> Schedule:
        smooth = [padded(times) for times in curves]
        return schedule(self._study, self._plan, self._at_data, padded(self.times), smooth)

    def _for_stream(self, observation: Observation, data_times: np.ndarray) -> np.ndarray:
        if observation.incidence is None:
            return self.times
        if is_monthly(observation):
            return data_times
        data, first = observation.data, data_times[0]
        if (common := common_length(data)) is not None:
            first = min(first, np.fmax(first - lengths_of(data)[0], self.times[0]) + common)
        later = self.times[self.times >= first]
        return later if len(later) else data_times


def is_monthly(observation: Observation) -> bool:
    """Whether it counts calendar months, and so has no values between its dates."""
    data = observation.data
    return observation.incidence is not None and common_length(data) is None and ends_months(data)


def padded_schedule(study: Study, plan: Plan, times: Sequence[np.ndarray]) -> Schedule:
    """Reads each stream at its `times` and then again, so that most horizons share a program."""
    reading = schedule(study, plan, list(map(padded_data, times)))
    return _with_spare_times(reading, plan.origin, _POINTS)


def _with_spare_times(reading: Schedule, start: float, least: int) -> Schedule:
    """With outputs at the start, which cost nothing, up to one more than a power of two."""
    size = 2 ** math.ceil(math.log2(max(len(reading.times), least) - 1)) + 1
    spare = (0, size - len(reading.times))
    return reading._replace(
        times=np.pad(reading.times, spare, constant_values=start),
        delayed_by=np.pad(reading.delayed_by, spare),
    )


def padded(rows: np.ndarray, length: int = _POINTS) -> np.ndarray:
    """At least the grid's greatest length, by repeating the last row."""
    return rows[np.minimum(np.arange(max(len(rows), length)), len(rows) - 1)]


def padded_data(rows: np.ndarray) -> np.ndarray:
    """Padded to a power of two, so that a few more or fewer data share a compiled program."""
    return padded(rows, max(_LEAST_DATA_ROWS, 1 << (len(rows) - 1).bit_length()))
