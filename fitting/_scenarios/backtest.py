"""Hold-out backtests: refit without the last data, forecast them, and score the forecast."""

import copy
import dataclasses
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting._base.clock import origin, to_clock
from fitting._base.errors import InputError
from fitting._base.progress import Progress, shown
from fitting._base.words import counted, listed, moment
from fitting._inference.fit import fit_for_forecasts
from fitting._inference.result import FitResult
from fitting._scenarios.forecast import StreamForecast, covered, forecast_at
from fitting._scenarios.scores import random_walk
from fitting._studies.checks import as_number, whole_number
from fitting._studies.data import Event, Fitted, Observation, Piecewise, Region, Spline, Time
from fitting._studies.parameters import read_time
from fitting._studies.reporting import completeness, last_time
from fitting._studies.resolution import used_names
from fitting._studies.study import Study
from fitting.cases import CaseSeries
from fitting.cases._intervals import common_length, lengths_of, part_of, usual_step
from fracjax import runtime
from fracjax.models import Expression, quoted

MODEL, ORDER_1, NAIVE = "model", "order 1", "naive"
_LEAST_DATA = 3


@dataclass(frozen=True)
class Score:
    """How one forecaster did on one stream, over all its held-out values.

    Attributes:
        wis: The mean weighted interval score, in the data's units; lower is better.
        mae: The mean absolute error of the median.
        coverage: The share of values within the 95% band.
        count: How many values were held out.
    """

    wis: float
    mae: float
    coverage: float
    count: int


@dataclass(frozen=True, eq=False)
class Fold:
    """One refit and its forecasts.

    Attributes:
        cutoff: The refit saw no data after this date or time.
        result: The refit.
        observed: The held-out values, by stream.
        forecasts: Of those values, by forecaster and then by stream.
    """

    cutoff: Time
    result: FitResult
    observed: Mapping[str, np.ndarray]
    forecasts: Mapping[str, Mapping[str, StreamForecast]]


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        study: The study, with all its data.
        folds: Earliest first.
        scores: By stream and then by forecaster: `model`, `order 1` if the study compares with
            it, and `naive`.
        verdict: The outcome in plain sentences.
        warnings: What the reader should know before trusting the scores.
    """

    study: Study
    folds: tuple[Fold, ...]
    scores: Mapping[str, Mapping[str, Score]]
    verdict: str
    warnings: tuple[str, ...]


@runtime.preferring_cpu()
def backtest(
    study: Study, horizon: float, *, folds: int = 1, progress: bool | Progress | None = None
) -> Backtest:
    """Refit without the last data, and score the forecast of them against two rivals.

    The rivals are the same model at order 1 and a random walk from the last value. Each refit
    begins at the study's own starting values, and drops the changes of rate after its cut-off. If
    the data have `versions`, it sees the counts as they were first published up to then.

    Args:
        study: What to fit.
        horizon: How many days, or units of time, to hold out.
        folds: How many times to do so, stepping back by `horizon` each time.
        progress: As for `fit`.
    """
    if not isinstance(study, Study) or not study.observations:
        raise InputError(f"study: must be a Study with data, got {quoted(study)}.")
    horizon, dated = as_number("horizon", horizon), isinstance(study.start, datetime.date)
    if horizon <= 0 or (dated and horizon % 1):
        raise InputError(
            f"horizon: must be a positive number{dated * ' of days'}, got {horizon:g}."
        )
    edges = last_time(study) - horizon * np.arange(whole_number("folds", folds, 1, 1_000), -1, -1)
    # The first has the fewest data, so any mistake shows before the fits begin.
    studies = [known_at(study, cutoff) for cutoff in edges[:-1]]
    done: list[Fold] = []
    cautioned: dict[str, list[str]] = {}
    with shown(progress) as report:
        for number, known in enumerate(studies):

            def in_fold(stage: str, finished: int, total: int, number: int = number) -> None:
                report(f"Backtest {number + 1} of {folds}: {stage.lower()}", finished, total)

            span = edges[number], edges[number + 1]
            if any(_held_out(study, each, span).any() for each in study.observations):
                fold, cautions = _fold(study, fit_for_forecasts(known, in_fold), span, in_fold)
                done.append(fold)
                for text in cautions:
                    cautioned.setdefault(text, []).append(moment(span[0], study.start))
    if not done:
        raise InputError(f"horizon: {horizon:g} holds out no value.")
    scores = _scores(study, done)
    warnings = tuple(f"Up to {listed(cutoffs)}: {text}" for text, cutoffs in cautioned.items())
    return Backtest(study, tuple(done), scores, _verdict(scores, len(done)), warnings)


def _within(study: Study, observation: Observation, after: float, until: float) -> np.ndarray:
    """Which of a stream's data fall in this span, whose ends may be off by rounding."""
    times = to_clock(study.start, observation.data.times)
    times = times - 1e-12 * np.abs(times).max()
    return (times > after) & (times <= until)


def _held_out(study: Study, observation: Observation, span: tuple[float, float]) -> np.ndarray:
    """A count that is still incomplete cannot score a forecast."""
    shares = completeness(study.start, observation, observation.data.times)
    return _within(study, observation, *span) & (shares == 1)


def known_at(study: Study, cutoff: float) -> Study:
    """The study as it could have been written at `cutoff`, without later data or changes."""
    observations = []
    for each in study.observations:
        each = _as_published(study, each, cutoff)
        kept = _within(study, each, -np.inf, cutoff)
        if kept.sum() < _LEAST_DATA:
            raise InputError(
                f"horizon: leaves {counted(kept.sum(), 'value')} of {each.label} to fit, and at "
                f"least {_LEAST_DATA} are needed. Shorten it, or take fewer folds."
            )
        # The counts that are left have had longer to come in.
        complete = each.complete[int((~kept).sum()) :]
        data = dataclasses.replace(part_of(each.data, kept), versions=())
        observations.append(dataclasses.replace(each, data=data, complete=complete))

    def tables(keep: Any) -> dict[str, Any]:
        def cut(table: Mapping[str, Any], region: str) -> dict[str, Any]:
            return {k: _before(v, cutoff, study, region) for k, v in table.items() if keep(k)}

        regions = {n: Region(cut(r.parameters, n), r.initial) for n, r in study.regions.items()}
        local = tuple(name for name in study.local if keep(name))
        found = {"parameters": cut(study.parameters, ""), "regions": regions, "local": local}
        return found | {"pooled": tuple(name for name in study.pooled if keep(name))}

    # Names that only a dropped change used must go, and a study refuses to be built with them.
    unchecked = copy.copy(study)
    events = tuple(_as_planned(event, cutoff, study) for event in study.events)
    vars(unchecked).update(tables(lambda name: True), events=events)
    fields: dict[str, Any] = tables(used_names(unchecked).__contains__) | {"events": events}
    return dataclasses.replace(study, observations=tuple(observations), **fields)


def _as_published(study: Study, observation: Observation, cutoff: float) -> Observation:
    """With the first version of its data that reached as far as the cut-off allows."""
    known = observation.data.times[_within(study, observation, -np.inf, cutoff)]
    reached = (x.data for x in observation.data.versions if (x.data.times[-1] >= known[-1:]).all())
    return dataclasses.replace(observation, data=next(reached, observation.data))


def _as_planned(event: Event, cutoff: float, study: Study) -> Event:
    """An event that is yet to come keeps its starting values, of which the data say nothing."""
    times: Any = event.at if isinstance(event.at, list | tuple) else [event.at]
    if event.at is None or any(_first_guess(time, study, "") < cutoff for time in times):
        return event

    def planned(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return tuple(map(planned, given))
        return given.start if isinstance(given, Fitted) else given

    numbers = {name: planned(getattr(event, name)) for name in ("at", "amount", "every")}
    return dataclasses.replace(event, set={k: planned(x) for k, x in event.set.items()}, **numbers)


def _before(parameter: Any, cutoff: float, study: Study, region: str) -> Any:
    """A rate without the breaks and knots that the data up to `cutoff` say nothing of."""
    if isinstance(parameter, Spline):
        return _spline_before(parameter, cutoff, study)
    if isinstance(parameter, Piecewise):
        count = sum(_first_guess(time, study, region) < cutoff for time in parameter.breaks)
        kept = Piecewise(parameter.values[: count + 1], parameter.breaks[:count])
        return kept if count else parameter.values[0]
    return parameter


def _spline_before(spline: Spline, cutoff: float, study: Study) -> Spline:
    times = [read_time("knots", knot, study) for knot in spline.knots]
    count = max(1, sum(time <= cutoff for time in times))
    if count == len(times):
        return spline
    # A spline is flat past its last knot, so without the next it could not follow the last data.
    if isinstance(spline.values[count], Fitted) and 2 * cutoff > times[count - 1] + times[count]:
        return Spline(spline.values[: count + 1], (*spline.knots[:count], float(cutoff)))
    return Spline(spline.values[: max(2, count)], spline.knots[: max(2, count)])


def _first_guess(time: Any, study: Study, region: str) -> float:
    """Where a break is before any fitting."""
    if isinstance(time, Fitted):
        return _first_guess(time.start, study, region)
    if not isinstance(time, str):
        return read_time("breaks", time, study)
    own = study.regions[region or next(iter(study.regions))].parameters if study.regions else {}
    declared = {**study.model.parameters, **study.parameters, **own}
    formula, values = Expression(time, declared), {}
    for name in formula.names:
        defaulted = isinstance(declared[name], Fitted) and declared[name].start is None
        given = study.model.parameters[name] if defaulted else declared[name]
        values[name] = _first_guess(given, study, region)
    return float(formula(values))


def _fold(
    study: Study, result: FitResult, span: tuple[float, float], progress: Progress
) -> tuple[Fold, list[str]]:
    held = [(each, _held_out(study, each, span)) for each in study.observations]
    times, seed = [each.data.times[rows] for each, rows in held], study.options.seed
    fits = {MODEL: result} | ({ORDER_1: result.memory_test.fit} if result.memory_test else {})
    forecasts: dict[str, dict[str, StreamForecast]] = {}
    warnings = []
    for name, fitted in fits.items():
        found, cautions = forecast_at(fitted, times, [name], [], None, seed, progress, study)
        forecasts |= found
        warnings += [text + " (At order 1.)" * (name == ORDER_1) for text in cautions]
    generator = np.random.default_rng(seed)
    forecasts[NAIVE] = {
        each.label: _naive(study, each, rows, known.data, generator)
        for (each, rows), known in zip(held, result.study.observations, strict=True)
        if rows.any()
    }
    observed = {each.label: each.data.values[rows] for each, rows in held if rows.any()}
    cutoff: Time = float(span[0])
    if isinstance(study.start, datetime.date):
        cutoff = study.start + datetime.timedelta(days=span[0] - origin(study.start))
    return Fold(cutoff, result, observed, forecasts), warnings


def _naive(
    study: Study,
    stream: Observation,
    held: np.ndarray,
    known: CaseSeries,
    generator: np.random.Generator,
) -> StreamForecast:
    """A walk from the last value `known` before those `held`; per day if intervals differ."""
    data, seen = stream.data, slice(int(np.argmax(held)))
    clock, sizes = to_clock(study.start, data.times), np.ones(len(data))
    if stream.incidence is not None and common_length(data) is not None:
        sizes = np.nan_to_num(lengths_of(data), nan=max(clock[0] - origin(study.start), 1.0))
    values = data.values.copy()
    _, places, then = np.intersect1d(data.times, known.times, return_indices=True)
    values[places] = known.values[then]
    steps, rates = clock / usual_step(data), values / sizes
    walk = random_walk(steps[seen], rates[seen], steps[held], generator)
    quantiles, times = {level: rate * sizes[held] for level, rate in walk.items()}, data.times[held]
    return StreamForecast(times, quantiles[0.5], quantiles, covered(study, stream, times))


def _scores(study: Study, folds: list[Fold]) -> dict[str, dict[str, Score]]:
    # A forecaster that missed a fold cannot be compared with the others.
    names = [name for name in folds[0].forecasts if all(name in fold.forecasts for fold in folds)]
    scores = {}
    for stream in (each.label for each in study.observations):
        if own := [fold for fold in folds if stream in fold.observed]:
            scores[stream] = {name: _score(own, name, stream) for name in names}
    return scores


def _score(folds: list[Fold], name: str, stream: str) -> Score:
    rows = []
    for fold in folds:
        part, seen = fold.forecasts[name][stream], fold.observed[stream]
        inside = (part.lower <= seen) & (seen <= part.upper)
        rows.append(np.column_stack([part.score(seen), np.abs(seen - part.median), inside]))
    wis, mae, coverage = np.vstack(rows).mean(axis=0).tolist()
    return Score(wis, mae, coverage, sum(map(len, rows)))


def _verdict(scores: Mapping[str, Mapping[str, Score]], folds: int) -> str:
    own = [each[MODEL] for each in scores.values()]
    count, inside = sum(s.count for s in own), round(sum(s.coverage * s.count for s in own))
    narrow = count >= 10 and inside < 0.8 * count
    sentences = [
        f"Over {counted(folds, 'hold-out period')}, the model's 95% band held {inside} of "
        f"{counted(count, 'value')}{', so it is too narrow' * narrow}."
    ]
    for rival, title in ((ORDER_1, "order 1"), (NAIVE, "the naive forecast")):
        if rival in next(iter(scores.values())):
            pairs = np.array([(each[MODEL].wis, each[rival].wis) for each in scores.values()])
            sentences.append(_against(title, *pairs.T))
    if len(scores) > 1:
        sentences.append("The ratios are geometric means over the streams.")
    return " ".join(sentences)


def _against(rival: str, ours: np.ndarray, theirs: np.ndarray) -> str:
    """Streams differ in size, so their ratios are averaged, not their scores."""
    tiny = np.finfo(float).tiny
    logarithm = np.mean(np.log(ours + tiny) - np.log(theirs + tiny))
    ratio = float(np.exp(np.clip(logarithm, -700, 700)))
    outcome = (
        "better than" if ratio < 0.95 else "worse than" if ratio > 1.05 else "about as well as"
    )
    return f"It forecast {outcome} {rival}, with {ratio:#.3g} times the weighted interval score."
