"""Curves with their bands, and derived quantities with their intervals."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from fitting._base.words import moment
from fitting._inference.result import Curve, Estimate, StreamFit
from fitting._inference.search.optimum import Optimum
from fitting._inference.search.peaks import peaks
from fitting._inference.search.switches import changes_with_time, has_corners
from fitting._inference.search.transmission import basic_numbers, courses
from fitting._inference.uncertainty.draws import Draws, central_range
from fitting._inference.uncertainty.estimates import holding_visited, pair, widened
from fitting._inference.uncertainty.profiles import SENSITIVE, Profiled, extremes, in_region
from fitting._prediction.grid import padded, padded_data
from fitting._prediction.likelihood import draw_observations, standardised

# A step along a ridge, in x.
_NUDGE = 1e-3
_NOISY_DRAWS = 2000
_ROUGH_END = 0.5
_ON_RIDGE = "It depends on parameters that the data cannot tell apart."


class Summaries:
    """All that follows from the solution at the estimate and at the draws.

    Its arrays have a row for the estimate, for each step along a ridge, for each good fit that is
    furthest out in some quantity, and then for each draw.

    Attributes:
        attack_rates: By region, total infections as a share of the population.
    """

    def __init__(
        self,
        optimum: Optimum,
        flat: np.ndarray,
        profiled: Mapping[str, Profiled],
        draws: Draws | None,
        missing: str,
    ):
        """`flat` holds the directions of the ridges. `missing` says why there are no `draws`."""
        self.optimum, self.objective, objective = optimum, optimum.objective, optimum.objective
        self.study, self.draws, self.missing = objective.study, draws, missing
        coordinates, plan = objective.coordinates, objective.resolved.plan
        # Bounds do not count, since to stop one parameter at its own would be to leave the ridge.
        nudges = _NUDGE * flat * coordinates.slope(optimum.x)
        rows = optimum.values + np.vstack([np.zeros_like(optimum.x), nudges, -nudges])
        self.first_extreme = len(rows)
        if draws is not None:
            ends = [values for found in profiled.values() for values in found.ends]
            rows = np.vstack([rows, extremes(optimum), *ends])
        outputs = objective.outputs(rows)
        self.densities, self.profiled = outputs.densities[0], profiled
        # An end is interpolated, and where a profile leaps between two fits it may be neither.
        kept = outputs.objective < optimum.ceiling + _ROUGH_END
        kept[: self.first_extreme] = True
        rows, prediction = rows[kept], jax.tree.map(lambda part: part[kept], outputs.prediction)
        self.first_draw = len(rows)
        if draws is not None:
            rows, both = np.vstack([rows, draws.values]), (prediction, draws.outputs.prediction)
            prediction = jax.tree.map(lambda *parts: np.concatenate(parts), *both)
        self.values = objective.all_values(rows)
        self.expected, self.scales = prediction.expected, prediction.scales
        found = courses(plan, self.values, padded(objective.grid.times), prediction.states)
        self.regions = dict(zip(self.study.regions or [""], found, strict=True))
        self.attack_rates = {name: float(c.attack_rate[0]) for name, c in self.regions.items()}

    def _on_ridge(self, rows: np.ndarray, size: float | None = None) -> bool:
        size = np.abs(rows[0]).max() if size is None else size
        # Past a bound the model may have no solution, and then the other side tells.
        nudged = rows[1 : self.first_extreme]
        ahead, behind = np.split(np.where(np.isfinite(nudged), nudged, rows[0]), 2)
        changes = np.abs(ahead - behind) / 2
        return bool((changes > SENSITIVE * _NUDGE * size).any())

    def _is_finite(self, rows: np.ndarray) -> bool:
        return bool(np.isfinite(rows[0]).all() and np.isfinite(rows[self.first_extreme :]).all())

    def _range(self, rows: np.ndarray) -> np.ndarray:
        """The middle 95% of the draws, and whatever a good fit gives beyond it."""
        good = rows[[0, *range(self.first_extreme, self.first_draw)]]
        ends = np.concatenate([central_range(rows[self.first_draw :]), good])
        return np.array([ends.min(axis=0), ends.max(axis=0)])

    def _curve(self, times: np.ndarray, rows: np.ndarray) -> Curve:
        rows = rows[:, : len(times)]
        if self.draws is None or self._on_ridge(rows) or not self._is_finite(rows):
            return Curve(times, rows[0])
        return Curve(times, rows[0], *self._range(rows))

    def _estimate(
        self,
        rows: np.ndarray,
        profiled: Profiled | None,
        note: str = "",
        span: Any = None,
        by_draws: bool = False,
    ) -> Estimate:
        """`span` is the length of the data, for a quantity that is a time.

        With `by_draws`, only the draws can tell what more noise does to its interval.
        """
        found = Estimate(float(rows[0]), is_time=span is not None)
        if self._on_ridge(rows, span):
            return dataclasses.replace(found, reason=_ON_RIDGE, identified=False)
        fields: dict[str, Any] = {}
        reason = self.missing
        if self.draws is not None and not self._is_finite(rows):
            reason = "It is not finite for some of the draws."
        elif self.draws is not None:
            method = "bootstrap" if self.draws.method == "bootstrap" else "draws"
            drawn, reason = rows[self.first_draw :], ""
            # Draws that allow for more noise need not lie around the estimate.
            offset = (drawn.mean() - rows[0]) * (self.draws.method == "noise")
            spread = float(np.hypot(drawn.std(ddof=1), offset))
            fields = {"stderr": spread, "interval": pair(self._range(rows)), "method": method}
        noisy = fields.get("interval") if self.draws and self.draws.method == "noise" else None
        if profiled is not None and not _leaps(fields.get("interval"), profiled, span):
            fields |= profiled.fields
            reason = profiled.reason or ""
        found = dataclasses.replace(found, reason=f"{note} {reason}".strip() or None, **fields)
        return widened(found, noisy) if noisy and by_draws else found

    def _smooth(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        times = self.objective.grid.streams[index]
        skipped = len(padded_data(self.objective.times[index]))
        return times, self.expected[index][:, skipped : skipped + len(times)]

    def streams(self) -> dict[str, StreamFit]:
        objective, found = self.objective, {}
        for index, expected in enumerate(objective.at_data(self.expected)):
            observation = self.study.observations[index]
            observed, scale = observation.data.values, self.scales[0, index]
            found[observation.label] = StreamFit(
                objective.times[index],
                observed,
                expected[0],
                standardised(observation.likelihood, observed, expected[0], scale),
                float(np.sqrt(np.mean((observed - expected[0]) ** 2))),
                float(self.densities[index]),
                self._curve(*self._smooth(index)),
                *self._noisy_band(index, expected),
            )
        return found

    def _noisy_band(self, index: int, expected: np.ndarray) -> Sequence[Any]:
        if self.draws is None:
            return None, None
        generator = np.random.default_rng([self.study.options.seed, 3, index])
        rows = np.arange(self.first_draw, len(expected))
        rows = np.tile(rows, -(-_NOISY_DRAWS // len(rows)))
        likelihood, scales = self.study.observations[index].likelihood, self.scales

        def band(rows: np.ndarray) -> np.ndarray:
            noisy = draw_observations(
                likelihood, expected[rows], scales[rows, index, None], generator
            )
            return central_range(noisy)

        ends = np.vstack([band(rows), *([band(0 * rows)] if self.draws.method == "noise" else [])])
        return ends.min(axis=0), ends.max(axis=0)

    def derived(self, parameters: Mapping[str, Estimate]) -> dict[str, Estimate]:
        found, profiled = self._basic_numbers(), self.profiled
        for index, observation in enumerate(self.study.observations):
            (times, rows), label = self._smooth(index), observation.label
            if np.isfinite(rows[0]).all():
                heights, places = peaks(times, rows, has_corners(self.objective.resolved.plan))
                note = "The curve is highest at an end of the data, so this is no turning point."
                note *= places[0] in (times[0], times[-1])
                height, time = f"{label}.peak", f"{label}.peak_time"
                found[height] = self._estimate(heights, profiled.get(height), note, by_draws=True)
                found[time] = self._estimate(places, profiled.get(time), note, np.ptp(times), True)
            if observation.likelihood == "negative_binomial" and self.scales[0, index] > 0:
                found[f"{label}.phi"] = self._phi(index, parameters)
        return holding_visited(self.optimum, found)

    def _basic_numbers(self) -> dict[str, Estimate]:
        plan, found = self.objective.resolved.plan, {}
        start = float(plan.start_at(self.values[0]))
        numbers = basic_numbers(plan, self.values).T
        for index, (region, rows) in enumerate(zip(self.regions, numbers, strict=True)):
            if not np.isfinite(rows[0]):
                continue
            name, changes = in_region(region, "R0"), changes_with_time(plan, index)
            note = f"It is taken with the rates at the start, {moment(start, self.study.start)}."
            estimate = self._estimate(rows, self.profiled.get(name), note * changes)
            found[name] = dataclasses.replace(estimate, time=start if changes else None)
        return found

    def _phi(self, index: int, parameters: Mapping[str, Estimate]) -> Estimate:
        """The overdispersion's inverse, whose profile is the overdispersion's."""
        profiled = None
        for place in np.flatnonzero(self.objective.scale_of[:, index]):
            own = parameters[self.objective.names[place]]
            if own.method == "profile" and own.interval is not None:
                low, high = own.interval
                profiled = Profiled(
                    None, None, "The data set no upper limit.", (), (1 / high, np.inf)
                )
                profiled = Profiled(None, (1 / high, 1 / low), None) if low > 0 else profiled
        with np.errstate(divide="ignore"):
            return self._estimate(1 / self.scales[:, index], profiled)

    def reproduction(self) -> dict[str, Curve]:
        return {
            name: self._curve(self.objective.grid.times, region.reproduction)
            for name, region in self.regions.items()
            if np.isfinite(region.reproduction[0]).all()
        }

    def rates(self) -> dict[str, Curve]:
        return {
            in_region(name, rate): self._curve(self.objective.grid.times, rows)
            for name, region in self.regions.items()
            for rate, rows in region.rates.items()
            if np.isfinite(rows[0]).all()
        }


def _leaps(drawn: tuple[float, float] | None, profiled: Profiled, span: Any) -> bool:
    """Whether a peak's time leaps to another peak in the draws, where no profile can follow it."""
    if span is None or drawn is None:
        return False
    return profiled.interval is None or bool(np.ptp(drawn) > 1.5 * np.ptp(profiled.interval))
