"""The solutions at the estimate and at the draws, and the curves and bands that they give."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from fitting._inference.result import Curve, StreamFit
from fitting._inference.search.optimum import Optimum
from fitting._inference.search.transmission import courses
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.draws import Draws, central_range
from fitting._inference.uncertainty.peaks import peak, vertex_error
from fitting._inference.uncertainty.profiles import SENSITIVE, Profiled, extremes, in_region
from fitting._prediction.effects import all_effects, perturbed_plan, with_effects
from fitting._prediction.errors import Series, simulated
from fitting._prediction.flows import Balance, balance
from fitting._prediction.grid import is_monthly, padded, padded_data
from fitting._prediction.likelihood import draw_observations, standardised
from fitting._studies.plan import with_formulas

# A step along a ridge, or for the delta method, in x.
_NUDGE = 1e-3
_NOISY_DRAWS = 2000
_ROUGH_END = 0.5


class Summaries:
    """All that follows from the solution at the estimate and at the draws.

    Its arrays have a row for the estimate, for each step along a ridge, for each probe, and then
    for each draw. Beside the mixed model's draws, the probes are steps for the delta method. Beside
    others, they are the good fits that lie furthest out in some quantity.

    Attributes:
        missing: Why there are no `draws`.
        values: All the study's numbers.
    """

    def __init__(
        self,
        optimum: Optimum,
        shape: Curvature,
        profiled: Mapping[str, Profiled],
        draws: Draws | None,
        missing: str,
    ):
        self.optimum, self.objective, objective = optimum, optimum.objective, optimum.objective
        self.study, self.draws, self.missing = objective.study, draws, missing
        self.profiled, self.noise = profiled, draws.noise if draws else None
        slope, plan = objective.coordinates.slope(optimum.x), objective.resolved.plan
        # Bounds do not count, since to stop one parameter at its own would be to leave the ridge.
        nudges = _NUDGE * shape.flat * slope
        rows = optimum.values + np.vstack([np.zeros_like(optimum.x), nudges, -nudges])
        self.first_probe = len(rows)
        self._steps = _NUDGE / np.abs(shape.root).max(axis=0, initial=0)
        if self.noise is not None and not objective.resolved.variances:
            nudges = (shape.root * self._steps).T * slope
            rows = np.vstack([rows, optimum.values + nudges, optimum.values - nudges])
        elif self.noise is None and draws is not None:
            ends = [values for found in profiled.values() for values in found.ends]
            rows = np.vstack([rows, extremes(optimum), *ends])
        outputs = objective.outputs(rows)
        self.densities = outputs.densities[0]
        # An end is interpolated, and where a profile leaps between two fits it may be neither.
        kept = (outputs.objective < optimum.ceiling + _ROUGH_END) | (self.noise is not None)
        kept[: self.first_probe] = True
        rows, prediction = rows[kept], jax.tree.map(lambda part: part[kept], outputs.prediction)
        self.first_draw = len(rows)
        if draws is not None:
            rows, both = np.vstack([rows, draws.values]), (prediction, draws.prediction)
            prediction = jax.tree.map(lambda *parts: np.concatenate(parts), *both)
        self._fitted, self.values = rows, objective.all_values(rows)
        for place, parameter in enumerate(objective.resolved.parameters):
            if self.noise is not None and parameter.name in self.noise.effects:
                self.values[self.first_draw :, place] = self.noise.effects[parameter.name]
        self.states, self.expected, self.scales = prediction[:3]
        self._outflows = prediction.outflows
        found = courses(plan, self.values, padded(objective.grid.times), prediction.states)
        self.regions = dict(zip(self.study.regions or [""], found, strict=True))
        effects = all_effects(self.study, len(rows), self.noise.demographic if self.noise else {})
        self._perturbed = perturbed_plan(objective.plan, self.values.shape[1])
        self._with_effects = with_effects(plan, self.values, effects, objective.grid.times[-1])

    def balances(self, row: int) -> dict[str, Balance | None]:
        """By region, up to the last datum."""
        plan, times = self._perturbed, self.objective.grid.times
        extended = with_formulas(plan.formulas, self._with_effects[row])
        outflows = [None] * len(self.regions) if self._outflows is None else self._outflows[row]
        return {
            name: balance(plan, index, extended, times, self.states[row, index], outflows[index])
            for index, name in enumerate(self.regions)
        }

    def on_ridge(self, rows: np.ndarray, size: float | None = None) -> bool:
        size = np.abs(rows[0]).max() if size is None else size
        # Past a bound the model may have no solution, and then the other side tells.
        nudged = rows[1 : self.first_probe]
        ahead, behind = np.split(np.where(np.isfinite(nudged), nudged, rows[0]), 2)
        return bool(
            np.isfinite(size) and (np.abs(ahead - behind) / 2 > SENSITIVE * _NUDGE * size).any()
        )

    def is_finite(self, rows: np.ndarray) -> bool:
        return bool(np.isfinite(rows[0]).all() and np.isfinite(rows[self.first_probe :]).all())

    def stderr(self, rows: np.ndarray) -> float | None:
        """By the delta method, beside the mixed model's draws; but it would hold a walk still."""
        if self.objective.resolved.variances:
            drawn = rows[self.first_draw :]
            return float(drawn.std(ddof=1)) if np.isfinite(drawn).all() else None
        ahead, behind = np.split(rows[self.first_probe : self.first_draw], 2)
        if not np.isfinite([ahead, behind]).all():
            return None
        return float(np.linalg.norm((ahead - behind) / (2 * self._steps)))

    def range(self, rows: np.ndarray) -> np.ndarray:
        """The middle 95% of the draws. The likelihood's own also holds all its good fits."""
        ends = central_range(rows[self.first_draw :])
        if self.noise is None:
            ends = np.concatenate([ends, rows[:1], rows[self.first_probe : self.first_draw]])
        return np.array([ends.min(axis=0), ends.max(axis=0)])

    def _curve(self, times: np.ndarray, rows: np.ndarray) -> Curve:
        rows = rows[:, : len(times)]
        if self.draws is None or self.on_ridge(rows):
            return Curve(times, rows[0])
        rows = np.where(np.isnan(rows), np.inf, rows)
        if not np.isfinite(ends := self.range(rows)).all():
            return Curve(times, rows[0])
        return Curve(times, rows[0], ends[0], ends[1], np.median(rows[self.first_draw :], axis=0))

    def smooth(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        times = self.objective.grid.streams[index]
        skipped = len(padded_data(self.objective.times[index]))
        return times, self.expected[index][:, skipped : skipped + len(times)]

    def peaks(self, index: int) -> np.ndarray:
        """The heights of a stream's peak in each row, and their times."""
        (times, rows), grid = self.smooth(index), self.objective.grid
        skipped = len(padded_data(self.objective.times[index]))

        def read(row: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
            finer, schedule = grid.between(index, low, high)
            if self.draws and self.draws.solve and row >= self.first_draw:
                prediction = self.draws.solve(row - self.first_draw, schedule)
            else:
                prediction = self.objective.outputs(self._fitted[[row]], schedule).prediction
            return finer, prediction.expected[index][0, skipped : skipped + len(finer)]

        tolerances = self.objective.accuracy * np.abs(rows).max(axis=1)
        if self.draws is not None:
            # A draw need be no more exact than a small part of the draws' spread.
            spread = np.ptp(np.nanquantile(rows[self.first_draw :].max(axis=1), [0.25, 0.75]))
            # The delta method's steps share the error of a smooth top, but not that of a corner.
            first = self.first_probe if vertex_error(rows[0]) < spread / 40 else self.first_draw
            tolerances[first:] = np.fmax(tolerances[first:], spread / 20)
        monthly = is_monthly(self.study.observations[index])
        found = [
            peak(times, curve, None if monthly else partial(read, row), tolerance)
            for row, (curve, tolerance) in enumerate(zip(rows, tolerances, strict=True))
        ]
        return np.transpose(found)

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
                self._curve(*self.smooth(index)),
                *self._noisy_band(index, expected),
            )
        return found

    def _noisy_band(self, index: int, expected: np.ndarray) -> Sequence[Any]:
        if self.draws is None:
            return None, None
        generator = np.random.default_rng([self.study.options.seed, 3, index])
        each, expected = self.study.observations[index], expected[self.first_draw :]
        if self.noise is None:
            rows = np.tile(np.arange(len(expected)), -(-_NOISY_DRAWS // len(expected)))
            scales = self.scales[self.first_draw + rows, index, None]
            noisy = draw_observations(each.likelihood, expected[rows], scales, generator)
            return list(central_range(noisy))
        errors, total = self.noise.reporting[each.label], each.label in self.noise.totals
        series = Series.of(each, self.objective.times[index], total, errors.knee, errors.scale)
        blocks = simulated(series.first(0), series.steps, expected, errors.sizes, generator)
        return list(np.hstack([central_range(block) for block in blocks]))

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
