"""Forecasts and what-if scenarios from a fit."""

import copy
import datetime
import functools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from fitting._base.clock import to_clock
from fitting._base.errors import InputError
from fitting._base.progress import Progress, shown
from fitting._base.words import listed, moment
from fitting._inference.fit import redrawn
from fitting._inference.noise.laplace import NoiseError
from fitting._inference.result import FitResult, Noise
from fitting._inference.search.batches import take
from fitting._prediction.effects import all_effects, noisy_flows, perturbed_plan, with_effects
from fitting._prediction.ensemble import predict_rows
from fitting._prediction.errors import Series, Sizes
from fitting._prediction.grid import padded_schedule
from fitting._prediction.predictor import Prediction
from fitting._prediction.random_walks import drifting_plan
from fitting._prediction.schedule import Schedule
from fitting._scenarios.bands import bands
from fitting._scenarios.drift import with_drift
from fitting._scenarios.fading import carried_on
from fitting._scenarios.scores import weighted_interval_score
from fitting._scenarios.what_if import (
    BASELINE,
    Change,
    Scenario,
    check_rates,
    read_changes,
    switched_plan,
)
from fitting._studies.checks import as_number, whole_number
from fitting._studies.covariates import check_covered
from fitting._studies.data import Observation, Time
from fitting._studies.failures import failure
from fitting._studies.parameters import read_time
from fitting._studies.plan import Plan
from fitting._studies.reporting import completeness, due_times, last_time, lengths_at
from fitting._studies.resolution import ResolvedStudy, resolve
from fitting._studies.study import Study
from fracjax import runtime
from fracjax.models import quoted

MAX_DRAWS = 2_000


@dataclass(frozen=True, eq=False)
class StreamForecast:
    """What a stream is expected to show.

    Attributes:
        times: As the stream's `CaseSeries` has them: `datetime64[D]`, or numbers.
        expected: The expected value at the estimate; the median for a lognormal likelihood.
        quantiles: Of the data to come, with the parameters' uncertainty and the fit's noise,
            by level: 0.01, 0.025, 0.05, 0.1, 0.15, ..., 0.95, 0.975, 0.99.
        lengths: How long an interval each count covers; None for a level.
    """

    times: np.ndarray
    expected: np.ndarray
    quantiles: Mapping[float, np.ndarray]
    lengths: np.ndarray | None = None

    @property
    def median(self) -> np.ndarray:
        return self.quantiles[0.5]

    @property
    def lower(self) -> np.ndarray:
        """The foot of the 95% band."""
        return self.quantiles[0.025]

    @property
    def upper(self) -> np.ndarray:
        """The top of the 95% band."""
        return self.quantiles[0.975]

    def score(self, observed: Any) -> np.ndarray:
        """The weighted interval score of the value seen at each time; lower is better."""
        observed = np.asarray(observed, dtype=float)
        if observed.shape != self.times.shape:
            raise InputError(f"observed: needs {len(self.times)} values, got {observed.size}.")
        return weighted_interval_score(observed, self.quantiles)


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` returns.

    Attributes:
        result: The fit that it continues.
        scenarios: By scenario and then by stream. The first, `baseline`, changes nothing.
        descriptions: What each scenario changes, in words.
        warnings: What the reader should know before trusting the bands.
    """

    result: FitResult
    scenarios: Mapping[str, Mapping[str, StreamForecast]]
    descriptions: Mapping[str, str]
    warnings: tuple[str, ...]


@runtime.preferring_cpu()
def forecast(
    result: FitResult,
    horizon: Time,
    *,
    scenarios: Mapping[str, Scenario] | None = None,
    draws: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | Progress | None = None,
    hold: bool = False,
) -> Forecast:
    """Continue a fit past its data. Each solve begins at the study's start, so memory runs on.

    Args:
        result: A fit, fresh or from `load_result`.
        horizon: How many days, or units of time, past the last datum; or the last date.
        scenarios: What-if scenarios, by name.
        draws: Values of each fitted parameter in place of the fit's, such as `Posterior.draws`.
        seed: Seeds the observation noise.
        progress: As for `fit`.
        hold: Whether a rate from a file keeps its last value past the file's end.

    Raises:
        InputError: An argument is wrong, or the model cannot be solved that far.
    """
    if not isinstance(result, FitResult):
        raise InputError(f"result: must be what `fit` returns, got {quoted(result)}.")
    study, scenarios = result.study, {} if scenarios is None else scenarios
    last = last_time(study)
    end = _end(study, horizon, last)
    changes = read_changes(study, resolve(study), scenarios, last, end)
    since = min((change.start for change in changes), default=last)
    times = [due_times(study.start, each, min(since, last), end) for each in study.observations]
    if not any(map(len, times)):
        raise InputError(f"horizon: no stream has a report due within {horizon}. Lengthen it.")
    try:
        check_covered(
            study, last, max(float(to_clock(study.start, at[-1])) for at in times if len(at)), hold
        )
    except InputError as error:
        raise InputError(
            f"{error} For this forecast alone, add --hold (in Python, hold=True)."
        ) from None
    names = [BASELINE, *scenarios]
    with shown(progress) as report:
        streams, warnings = forecast_at(
            result, times, names, changes, draws, whole_number("seed", seed, 0, 2**63 - 1), report
        )
    descriptions = {BASELINE: "nothing changes."}
    for number, (name, scenario) in enumerate(scenarios.items(), 1):
        own = [change for change in changes if change.scenario == number]
        descriptions[name] = _described(study, scenario, own)
    return Forecast(result, streams, descriptions, warnings)


def _end(study: Study, horizon: Any, last: float) -> float:
    if isinstance(horizon, np.datetime64):
        horizon = horizon.astype("datetime64[D]").item()
    if isinstance(horizon, numbers.Real):
        end = last + as_number("horizon", horizon)
    elif isinstance(horizon, datetime.date):
        end = read_time("horizon", horizon, study)
    else:
        raise InputError(f"horizon: must be a number or a date, got {quoted(horizon)}.")
    if end <= last:
        raise InputError(
            f"horizon: must reach past the last datum, at {moment(last, study.start)}, "
            f"got {horizon}."
        )
    if isinstance(study.start, datetime.date) and end > (datetime.date.max - study.start).days:
        raise InputError(f"horizon: {horizon} reaches past the year 9999.")
    return end


def _described(study: Study, scenario: Scenario, changes: list[Change]) -> str:
    if not changes:
        return "nothing changes."
    start, end = changes[0].start, changes[0].end
    named = listed([f"{name} becomes {value}" for name, value in scenario.changes.items()])
    until = f" until {moment(end, study.start)}" if np.isfinite(end) else ""
    followers = {rate: None for change in changes for rate in change.followers}
    others = [rate for rate in followers if rate not in scenario.changes]
    following = f" That also changes {listed(others)}." if others else ""
    return f"{named} after {moment(start, study.start)}{until}.{following}"


def forecast_at(
    result: FitResult,
    times: list[np.ndarray],
    names: list[str],
    changes: list[Change],
    draws: Mapping[str, Any] | None,
    seed: int,
    progress: Progress,
    later: Study | None = None,
) -> tuple[dict[str, dict[str, StreamForecast]], tuple[str, ...]]:
    """Each named scenario's forecast of each stream at its `times`, and the warnings.

    `later` is the study with the data that came after the fit, whose intervals are then taken.
    """
    study, last = result.study, last_time(result.study)
    resolved = resolve(study, max(float(to_clock(study.start, at[-1])) for at in times if len(at)))
    if draws is None and result.draws_method == "noise":
        result = _with_present_draws(result, progress)
    rows = _rows(result, resolved, result.draws if draws is None else draws)
    noise = result.noise if draws is None and result.noise and result.noise.reporting else None
    read = [
        to_clock(study.start, np.append(o.data.times, at))
        for o, at in zip(study.observations, times, strict=True)
    ]
    reading = padded_schedule(_as_complete(later or study), resolved.plan, read)
    reading = reading._replace(states=np.abs(reading.times - last).argmin()[None])
    for each, readout in zip(study.observations, reading.streams, strict=True):
        readout.weights[: len(each.data)] *= completeness(study.start, each, each.data.times)[
            :, None
        ]
    if resolved.has_walk:
        states = predict_rows(resolved.plan, reading, rows, progress).states
        rows = carried_on(resolved, rows, states, last, seed)
    plan = switched_plan(study, resolved, changes)
    check_rates(plan, changes, rows[0], float(reading.times.max()))
    values = np.column_stack([rows, np.zeros(len(rows))])
    errors = None
    if noise is not None:
        plan, values, errors = _with_noise(
            study, noise, plan, reading, values, seed, progress, not resolved.has_walk
        )
    values = np.tile(values, (len(names), 1))
    values[:, rows.shape[1]] = np.arange(len(names)).repeat(len(rows))
    solved = predict_rows(plan, reading, values, progress)
    due = tuple(part[:, : len(at)] for part, at in zip(solved.expected, read, strict=True))
    solved = solved._replace(expected=due)
    found, warnings = {}, _cautions(result, len(rows) - 1, own_draws=draws is None)
    for number, name in enumerate(names):
        own = slice(number * len(rows), (number + 1) * len(rows))
        prediction = jax.tree.map(lambda part, own=own: part[own], solved)
        kept = _usable_draws(study, name, prediction, warnings)
        since = min([last_time(study), *(c.start for c in changes if c.scenario == number)])
        usable = jax.tree.map(lambda part, kept=kept: part[kept], prediction)
        # Row 0 is the estimate's, which has no errors of its own.
        own_errors = errors and [(series, take(sizes, kept - 1)) for series, sizes in errors]
        quantiles = list(bands(study, own_errors, usable, read, since, seed))
        found[name] = {
            each.label: StreamForecast(
                times[index],
                prediction.expected[index][0, -len(times[index]) :],
                quantiles[index],
                covered(study, each, times[index]),
            )
            for index, each in enumerate((later or study).observations)
            if len(times[index])
        }
    return found, tuple(warnings)


def _as_complete(study: Study) -> Study:
    """A forecast is of counts as they will be once all are in."""
    whole = copy.copy(study)
    vars(whole)["observations"] = tuple(replace(each, complete=()) for each in study.observations)
    return whole


def _with_noise(
    study: Study,
    noise: Noise,
    plan: Plan,
    reading: Schedule,
    values: np.ndarray,
    seed: int,
    progress: Progress,
    drifts: bool,
) -> tuple[Plan, np.ndarray, list[tuple[Series, Sizes]]]:
    """If it `drifts`, with demographic and environmental noise in all rows but the estimate's."""
    errors = []
    for each in study.observations:
        own, times = noise.reporting[each.label], to_clock(study.start, each.data.times)
        series = Series.of(each, times, each.label in noise.totals, own.knee, own.scale)
        errors.append((series, Sizes(*map(_thinned, own.sizes))))
    if not (drifts and noisy_flows(study.model)) or len(values) == 1:
        return plan, values, errors
    drawn = {name: _thinned(own) for name, own in noise.demographic.items()}
    effects = all_effects(study, len(values), drawn)
    plan, values = (
        perturbed_plan(plan, values.shape[1]),
        with_effects(plan, values, effects, last_time(study)),
    )
    plan = drifting_plan(plan, values.shape[1])
    solve = functools.partial(predict_rows, plan, reading, progress=progress)
    steps, sizes = with_drift(plan, solve, values[1:], errors, seed)
    errors = [(series, new) for (series, _), new in zip(errors, sizes, strict=True)]
    return plan, np.hstack([values, np.pad(steps, ((1, 0), (0, 0)))]), errors


def covered(study: Study, observation: Observation, times: np.ndarray) -> np.ndarray | None:
    """How long an interval the stream's count at each time covers; None for a level."""
    return None if observation.level else lengths_at(study.start, observation.data, times)


def _rows(result: FitResult, resolved: ResolvedStudy, draws: Any) -> np.ndarray:
    """Every number of the study: at the estimate in the first row, then in each draw."""
    estimate = np.array(
        [[result.values.get(each.name, each.value) for each in resolved.parameters]]
    )
    if not isinstance(draws, Mapping):
        raise InputError("draws: must map each fitted parameter to its values.")
    effects = result.noise.effects if result.noise and draws is result.draws else {}
    places = {parameter.name: place for place, parameter in enumerate(resolved.parameters)}
    effects = {name: own for name, own in effects.items() if name in places}
    if not effects and not (draws and result.parameters):
        return estimate
    if missing := [name for name in result.parameters if name not in draws]:
        raise InputError(f"draws: has no values for {listed(missing)}.")
    try:
        given = {name: draws[name] for name in result.parameters} | effects
        drawn = np.stack([np.ravel(own) for own in given.values()], 1, dtype=float)
    except (TypeError, ValueError):
        raise InputError("draws: needs equally many numbers for each parameter.") from None
    if not np.isfinite(drawn).all():
        raise InputError("draws: must be finite.")
    drawn = _thinned(drawn)
    rows = np.repeat(estimate, 1 + len(drawn), axis=0)
    rows[1:, [places[name] for name in given]] = drawn
    return rows


def _with_present_draws(result: FitResult, progress: Progress) -> FitResult:
    """Results of format 2 hold the draws of another model of noise, so they are drawn again."""
    if result.noise is not None and result.noise.reporting:
        return result
    try:
        return redrawn(result, progress)
    except NoiseError:
        return replace(result, draws={})


def _thinned(drawn: np.ndarray) -> np.ndarray:
    return drawn[:: -(-len(drawn) // MAX_DRAWS) or 1]


def _cautions(result: FitResult, draws: int, own_draws: bool) -> list[str]:
    warnings = []
    if not result.converged:
        warnings.append("The fit did not converge, so its forecast cannot be trusted.")
    if not draws and result.parameters:
        warnings.append(
            "The fit has no draws of its parameters, so the bands hold observation noise alone "
            "and are too narrow."
        )
    if not (draws and own_draws):
        return warnings
    held = [name for name, drawn in result.draws.items() if not np.ptp(drawn)]
    if held and result.draws_method != "noise":
        warnings.append(f"The bands take {listed(held)} as known, so they may be too narrow.")
    if unsettled := [name for name, found in result.parameters.items() if not found.identified]:
        warnings.append(
            f"The data do not settle {listed(unsettled)}. The bands may be too narrow "
            "wherever the future depends on it."
        )
    return warnings


def _usable_draws(study: Study, name: str, solved: Prediction, warnings: list[str]) -> np.ndarray:
    """The rows to draw noise around. A failed estimate is an error, and a failed draw a warning."""
    finite = np.isfinite(np.concatenate(solved.expected, axis=1)).all(axis=1)
    good = (solved.status == 0) & finite
    if not good[0] or good.mean() < 0.5:
        first = int(np.argmin(good))
        cause = "An observed expression is not finite."
        if solved.status[first]:
            cause = failure(solved.status[first], solved.t_reached[first], study.start)
        which = "most draws" if good[0] else "the estimate"
        raise InputError(f"The scenario {quoted(name)} cannot be solved for {which}. {cause}")
    if not good.all():
        warnings.append(
            f"Under {name}, {(~good).sum()} of {len(good) - 1} draws could not be solved and are "
            "left out, so the bands may be too narrow."
        )
    rows = np.flatnonzero(good)
    return rows[1:] if len(rows) > 1 else rows
