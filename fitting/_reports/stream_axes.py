"""A stream's values on a plot, where counts of unequal intervals are drawn as rates."""

import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fitting._base.clock import to_clock, to_dates
from fitting._reports.plot_style import INK
from fitting._studies.reporting import lengths_at
from fitting._studies.study import Study
from fitting.cases._intervals import common_length


class StreamAxes:
    """Where a stream's reports stand on a plot, and at what height.

    Counts of unequal intervals are scaled to one length, which the fitted curve has too. A curve's
    count stands at the end of its interval, and a longer one where their middles coincide.
    """

    def __init__(self, study: Study, stream: str, began: float):
        """`began` is when the outbreak did, on the model's clock."""
        observation = next(each for each in study.observations if each.label == stream)
        self.start, self.data, self.began = study.start, observation.data, began
        self.common = None if observation.incidence is None else common_length(self.data)

    @property
    def unit(self) -> str:
        """What follows the stream's name on the vertical axis."""
        if self.common is None:
            return ""
        if isinstance(self.start, datetime.date):
            names = {1.0: " per day", 7.0: " per week"}
            return names.get(self.common, f" per {self.common:g} days")
        return " per unit of time" if self.common == 1 else f" per {self.common:g} units of time"

    def placed(self, times: Any, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """The places of the reports at these times, and each column as heights."""
        clock = to_clock(self.start, times)
        if self.common is None:
            return to_dates(self.start, clock), *columns
        lengths = self._lengths(clock)
        places = to_dates(self.start, clock - (lengths - self.common) / 2)
        return places, *(column * self.common / lengths for column in columns)

    def draw_data(self, ax: Axes, rows: slice = slice(None)) -> None:
        """A point for each datum, with a bar across its interval where those differ."""
        clock = to_clock(self.start, self.data.times[rows])
        places, heights = self.placed(clock, self.data.values[rows])
        draw_points(ax, places, heights)
        if self.common is not None:
            ends = clock + self.common / 2
            bars = to_dates(self.start, ends - self._lengths(clock)), to_dates(self.start, ends)
            ax.hlines(heights, *bars, color=INK, linewidth=0.7, zorder=3)

    def _lengths(self, clock: np.ndarray) -> np.ndarray:
        lengths = lengths_at(self.start, self.data, clock)
        return np.where(
            np.isnan(lengths), np.maximum(clock - self.began, self.common or 0), lengths
        )


def draw_points(ax: Axes, times: np.ndarray, values: np.ndarray, color: str = INK) -> None:
    size = float(np.clip(30 / np.sqrt(len(times)), 1.5, 4.5))
    ax.plot(times, values, "o", color=color, markersize=size, mew=0, zorder=3, label="data")
