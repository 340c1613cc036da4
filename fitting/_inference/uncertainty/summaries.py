"""Curves with their bands, and derived quantities with their intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fitting._inference.result import Curve, Estimate, StreamFit
from fitting._inference.search.programs import Outputs
from fitting._inference.search.starts import Optimum
from fitting._inference.uncertainty.draws import Draws
from fitting._inference.uncertainty.estimates import central_range
from fitting._inference.uncertainty.transmission import Transmission, course
from fitting._prediction.grid import padded, padded_data
from fitting._prediction.likelihood import draw_observations, standardised
from fitting._studies.plan import with_formulas

# A step along a ridge, in x, and the relative change per unit that shows a dependence on it.
_NUDGE, _SENSITIVE = 1e-3, 3e-3
_NOISY_DRAWS = 2000
_ON_RIDGE = "It depends on parameters that the data cannot tell apart."


class _Solved(NamedTuple):
    """Every field has a leading axis: the estimate, the steps along ridges, then the draws."""

    expected: tuple[np.ndarray, ...]
    scales: np.ndarray
    courses: list[Transmission]


class Summaries:
    """All that follows from the solution at the estimate and at the draws.

    Attributes:
        attack_rates: By region, total infections as a share of the population.
    """

    def __init__(self, optimum: Optimum, ridges: np.ndarray, draws: Draws | None, missing: str):
        """`missing` says why there are no `draws`, if so."""
        self.objective = objective = optimum.objective.with_sigmas_as_given()
        self.study, self.draws, self.missing = objective.study, draws, missing
        coordinates = objective.coordinates
        nudged = [optimum.x + sign * _NUDGE * ridge for ridge in ridges for sign in (-1, 1)]
        # Leaving a bound in one parameter alone would be a step off the ridge.
        inside = [x for x in nudged if np.abs(coordinates.clip(x) - x).max() < _NUDGE * 1e-4]
        rows = [optimum.values, *map(coordinates.to_values, inside)]
        outputs = [objective.outputs(row, curves=True) for row in rows]
        self.first_draw, self.densities = len(rows), outputs[0].densities
        if draws is not None:
            rows, outputs = [*rows, *draws.values], outputs + draws.outputs
        solved = [self._solved(*pair) for pair in zip(rows, outputs, strict=True)]
        self.solved: _Solved = jax.tree.map(lambda *parts: np.array(parts), *solved)
        self.regions = dict(zip(self.study.regions or [""], self.solved.courses, strict=True))
        self.attack_rates = {name: float(c.attack_rate[0]) for name, c in self.regions.items()}

    def _solved(self, fitted: np.ndarray, outputs: Outputs) -> _Solved:
        plan, prediction = self.objective.resolved.plan, outputs.prediction
        extended = with_formulas(plan.formulas, self.objective.all_values(fitted))
        times = padded(self.objective.grid.times)
        courses = [
            course(region.rhs, extended[np.array(region.numbers, int)], times, states)
            for region, states in zip(plan.regions, prediction.states, strict=True)
        ]
        return _Solved(prediction.expected, prediction.scales, jax.tree.map(np.asarray, courses))

    def _on_ridge(self, rows: np.ndarray, size: float | None = None) -> bool:
        size = np.abs(rows[0]).max() if size is None else size
        return bool(
            (np.abs(rows[1 : self.first_draw] - rows[0]) > _SENSITIVE * _NUDGE * size).any()
        )

    def _curve(self, times: np.ndarray, rows: np.ndarray) -> Curve:
        rows = rows[:, : len(times)]
        if self.draws is None or self._on_ridge(rows) or not np.isfinite(rows).all():
            return Curve(times, rows[0])
        return Curve(times, rows[0], *central_range(rows[self.first_draw :]))

    def _estimate(self, rows: np.ndarray, note: str | None = None, span: Any = None) -> Estimate:
        """`span` is the length of the data, for a quantity that is a time."""
        fields: dict[str, Any] = {"estimate": float(rows[0]), "is_time": span is not None}
        if self._on_ridge(rows, span):
            return Estimate(reason=_ON_RIDGE, identified=False, **fields)
        if self.draws is None:
            return Estimate(reason=f"{self.missing} {note or ''}".strip(), **fields)
        drawn = rows[self.first_draw :]
        if not np.isfinite(drawn).all():
            return Estimate(reason="It is not finite for some of the draws.", **fields)
        low, high = central_range(drawn)
        if note is None and not low - 1e-6 * abs(low) <= rows[0] <= high + 1e-6 * abs(high):
            note = "The draws lie to one side of the estimate, so the interval is a rough guide."
        method = "bootstrap" if self.draws.method == "bootstrap" else "draws"
        spread, ends = float(drawn.std(ddof=1)), (float(low), float(high))
        return Estimate(stderr=spread, interval=ends, method=method, reason=note, **fields)

    def _smooth(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        times = self.objective.grid.streams[index]
        skipped = len(padded_data(self.objective.times[index]))
        return times, self.solved.expected[index][:, skipped : skipped + len(times)]

    def streams(self) -> dict[str, StreamFit]:
        objective, found = self.objective, {}
        for index, expected in enumerate(objective.at_data(self.solved.expected)):
            observation = self.study.observations[index]
            observed, scale = observation.data.values, self.solved.scales[0, index]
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
        likelihood, scales = self.study.observations[index].likelihood, self.solved.scales
        noisy = draw_observations(likelihood, expected[rows], scales[rows, index, None], generator)
        return tuple(central_range(noisy))

    def derived(self) -> dict[str, Estimate]:
        found = {
            _in_region(name, "R0"): self._estimate(region.r0)
            for name, region in self.regions.items()
            if np.isfinite(region.r0[0])
        }
        for index, observation in enumerate(self.study.observations):
            times, rows = self._smooth(index)
            if np.isfinite(rows[0]).all():
                heights, places = _peaks(times, rows)
                note = None
                if places[0] in (times[0], times[-1]):
                    note = (
                        "The curve is highest at an end of the data, so this is no turning point."
                    )
                found[f"{observation.label}.peak"] = self._estimate(heights, note)
                found[f"{observation.label}.peak_time"] = self._estimate(
                    places, note, np.ptp(times)
                )
            scales = self.solved.scales[:, index]
            if observation.likelihood == "negative_binomial" and scales[0] > 0:
                with np.errstate(divide="ignore"):
                    found[f"{observation.label}.phi"] = self._estimate(1 / scales)
        return found

    def reproduction(self) -> dict[str, Curve]:
        return {
            name: self._curve(self.objective.grid.times, region.reproduction)
            for name, region in self.regions.items()
            if np.isfinite(region.reproduction[0]).all()
        }

    def rates(self) -> dict[str, Curve]:
        return {
            _in_region(name, rate): self._curve(self.objective.grid.times, rows)
            for name, region in self.regions.items()
            for rate, rows in region.rates.items()
            if np.isfinite(rows[0]).all()
        }


def _in_region(region: str, name: str) -> str:
    return f"{region}.{name}" if region else name


def _peaks(times: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's greatest value and its time, by a parabola through the highest three points."""
    top = rows.argmax(axis=1)
    heights, places = rows.max(axis=1), times[top].astype(float)
    inner = np.flatnonzero((top > 0) & (top < len(times) - 1))
    around = top[inner] + np.array([[-1], [0], [1]])
    at, values = times[around], rows[inner, around]
    rise, fall = np.diff(values, axis=0) / np.diff(at, axis=0)
    bend = (fall - rise) / (at[2] - at[0])
    slope = rise + bend * (at[1] - at[0])
    places[inner] -= slope / (2 * bend)
    heights[inner] -= slope**2 / (4 * bend)
    return heights, places
