"""Scans of fitted dates. A date has a corner at every datum, and a search can stop at any."""

from collections.abc import Iterable, Iterator

import numpy as np

from fitting._base.progress import Progress
from fitting._inference.search.descent import Descents
from fitting._inference.search.objective import Objective
from fitting._inference.search.optimum import AGREEMENT, Z95, Optimum
from fitting._inference.search.refits import Request, Task, run_together
from fitting._inference.search.switches import moved_times

# The first pass takes about this many dates over the span of the data, and no pass more than that.
_COARSE, _FINEST = 16, 400
# A gap is halved while the deviance at an end of it is below this. One datum moves it by a few.
_PROMISING = Z95**2 + 8
_TOLERANCE = 0.005
_MOST_DIPS = 6
_MOST_ROUNDS = 4


def scanned(optimum: Optimum, progress: Progress) -> Optimum:
    """The best fit over the whole range of each date, with those scans."""
    dates = np.flatnonzero(optimum.objective.dates).tolist()
    scans: dict[int, list[Descents]] = {index: [] for index in dates}
    for _ in range(_MOST_ROUNDS * bool(dates)):
        objective, before = optimum.objective, optimum.objective.solves
        tasks = [_Scan(optimum, index, scans[index]).run() for index in dates]
        found = run_together(optimum, tasks, "Scanning dates", progress)
        scans = dict(zip(dates, found, strict=True))
        optimum = optimum._replace(
            scans=scans, evaluations=optimum.evaluations + objective.solves - before
        )
        starts = np.array([dip.points.x for dip in _dips(optimum)])
        if not len(starts):
            break
        better = optimum.improved(objective.coordinates.to_values(starts))
        if better.descent is optimum.descent:
            return better
        # The other dates have followed each scan from where they were, which may now be far off.
        moved = np.abs(better.values - optimum.values)[dates] > objective.span / _COARSE
        for place, index in enumerate(dates):
            if np.delete(moved, place).any() or better.objective is not objective:
                scans[index] = []
        # The scan is the last part of the searches that had ended where it began.
        began = optimum.value + AGREEMENT
        ends = [better.value if end is not None and end < began else end for end in better.ends]
        optimum = better._replace(ends=tuple(ends))
    return optimum


def _dips(optimum: Optimum) -> Iterator[Descents]:
    """The lowest local minima of each scan, but for the optimum."""
    for scan in optimum.scans.values():
        values = np.array([np.inf, *(sample.points.plain for sample in scan), np.inf])
        lowest = (values[1:-1] < values[:-2] - AGREEMENT / 5) & (values[1:-1] <= values[2:])
        others = [scan[at] for at in np.flatnonzero(lowest) if scan[at] is not optimum.descent]
        yield from sorted(others, key=lambda sample: float(sample.points.plain))[:_MOST_DIPS]


def date_range(objective: Objective, fitted: np.ndarray, index: int) -> tuple[float, float]:
    """The values of a date at which its switch falls among the data, and between its neighbours."""
    place = objective.places[index]
    parameter, plan = objective.parameters[index], objective.resolved.plan
    values, last = objective.all_values(fitted), max(times[-1] for times in objective.times)
    value = values[place]
    ends = [
        value + sign * (end - time)
        for time, sign in moved_times(plan, values, place) or [(value, 1.0)]
        for end in (plan.origin, last)
    ]
    lower, upper = max(min(ends), parameter.lower), min(max(ends), parameter.upper)
    for _, refs in objective.resolved.ascending:
        if place in refs:
            others = [values[ref] for ref in refs if ref >= 0 and ref != place]
            lower = max([lower, *(other for other in others if other < value)])
            upper = min([upper, *(other for other in others if other > value)])
    return min(lower, value), max(upper, value)


class _Scan:
    """Refits with one date held: outwards in long strides, then between those that fit well."""

    def __init__(self, optimum: Optimum, index: int, known: list[Descents]):
        objective = optimum.objective
        self.optimum, self.index, self.fresh = optimum, index, not known
        self.unit = objective.coordinates.unit[index]
        self.samples = {self._date(sample): sample for sample in (*known, optimum.descent)}
        self.tried = set(self.samples)
        # Dates are taken from the data's times, where the corners are, and from halfway between.
        lower, upper = date_range(objective, optimum.values, index)
        times = np.unique(np.concatenate(objective.times))
        gap = float(np.median(np.diff(times))) if len(times) > 1 else objective.span
        fine = gap / 2 * np.ceil(2 * (upper - lower) / gap / _FINEST + 1e-9)
        counts = np.arange(np.ceil((lower - times[-1]) / fine), (upper - times[-1]) / fine)
        self.nodes = np.unique([lower, *(times[-1] + fine * counts), upper])
        self.stride = max(1, round(max(objective.span, upper - lower) / _COARSE / fine))

    def _date(self, sample: Descents) -> float:
        return round(float(sample.points.x[self.index] * self.unit), 9)

    def run(self) -> Task[list[Descents]]:
        if self.fresh:
            date = self._date(self.optimum.descent)
            sides = [self.nodes[self.nodes < date][::-1], self.nodes[self.nodes > date]]
            sides = [
                np.append(side[:-1][self.stride - 1 :: self.stride], side[-1:]) for side in sides
            ]
            for stride in range(max(map(len, sides))):
                yield from self._fit(side[stride] for side in sides if stride < len(side))
        while wanted := self._promising():
            yield from self._fit(wanted)
        yield from self._fit(self._troughs())
        return [self.samples[date] for date in sorted(self.samples)]

    def _promising(self) -> list[float]:
        dates = sorted(self.samples)
        values = np.array([self.samples[date].points.plain for date in dates])
        near = 2 * (np.minimum(values[:-1], values[1:]) - values.min()) < _PROMISING
        wanted = []
        for gap in np.flatnonzero(near):
            between = self.nodes[(self.nodes > dates[gap]) & (self.nodes < dates[gap + 1])]
            if untried := [date for date in between if round(date, 9) not in self.tried]:
                wanted.append(untried[len(untried) // 2])
        return wanted

    def _troughs(self) -> list[float]:
        """Between two corners the curve is nearly a parabola, whose foot may be the best fit."""
        dates = np.array(sorted(self.samples))
        values = np.array([self.samples[date].points.plain for date in dates])
        triples = (np.array([rows[:-2], rows[1:-1], rows[2:]]) for rows in (dates, values))
        wanted = []
        for at, heights in zip(*(triple.T for triple in triples), strict=True):
            bend, slope, middle = np.polyfit(at - at[1], heights - values.min(), 2, full=True)[0]
            if bend > 0 and middle - slope**2 / (4 * bend) < 0 and heights.min() < values.min() + 2:
                foot = at[1] - slope / (2 * bend)
                if at[0] < foot < at[2] and np.abs(dates - foot).min() > 0.02 * (at[2] - at[0]):
                    wanted.append(float(foot))
        return wanted

    def _fit(self, dates: Iterable[float]) -> Task[None]:
        requests = []
        for date in dates:
            self.tried.add(round(date, 9))
            first, *others = sorted(self.samples, key=lambda known: abs(known - date))
            across = [known for known in others if (known - date) * (first - date) < 0]
            near = self.samples[first]
            guess = near.points.x
            for second in (across or others)[:1]:
                share = max((date - first) / (second - first), -1.0)
                guess = guess + np.clip(share * (self.samples[second].points.x - guess), -1, 1)
            requests.append(Request(self.index, date / self.unit, guess, near, _TOLERANCE))
        for sample in (yield requests):
            if np.isfinite(sample.points.value):
                self.samples[self._date(sample)] = sample
