"""Plots of fits, forecasts and backtests, drawn on the caller's axes."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from fitting._base.clock import origin, to_clock, to_dates
from fitting._base.errors import InputError
from fitting._inference.result import Curve, FitResult
from fitting._reports.plot_style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    label_counts,
    label_time,
    legend_above,
    plain,
)
from fitting._reports.stream_axes import StreamAxes, draw_points
from fitting._reports.wording import has_effects
from fitting._studies.study import Study
from fracjax.models import quoted, suggestion

if TYPE_CHECKING:
    from fitting._scenarios.backtest import Backtest
    from fitting._scenarios.forecast import Forecast, StreamForecast

#: The 95% point of chi-squared with one degree of freedom.
_DEVIANCE_95 = 3.841458820694124


def plot_fit(result: FitResult, stream: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a stream's data, the fit, its 95% bands, and the fit at order 1 if that differs.

    The darker band holds the expected value; the lighter one adds observation noise. Counts of
    unequal intervals are drawn as rates, each with a bar across its interval.

    Args:
        result: A fit.
        stream: The stream's name. It may be left out if there is only one.
        ax: Where to draw. By default, on a new pyplot figure.
    """
    stream = _chosen("stream", stream, result.streams)
    fit, start, ax = result.streams[stream], result.study.start, _axes(ax)
    axes = StreamAxes(result.study, stream, began(result))
    axes.draw_data(ax)
    _draw_curve(ax, result, fit.curve, "fit")
    if result.memory_test is not None:
        ordinary = result.memory_test.fit.streams[stream].curve
        dashed: dict[str, Any] = {"color": ORANGE, "linestyle": (0, (4, 3)), "linewidth": 1.3}
        if not _coincide(ordinary, fit.curve):
            shown = ordinary.times >= began(result.memory_test.fit)
            times = to_dates(start, ordinary.times[shown])
            ax.plot(times, ordinary.values[shown], label="order 1", **dashed)
    if fit.lower is not None and fit.upper is not None:
        times, lower, upper = axes.placed(fit.times, fit.lower, fit.upper)
        _draw_band(ax, times, lower, upper, BLUE, 0.13, "95% of data")
    return _finished(ax, result.study, stream, unit=axes.unit)


def plot_residuals(result: FitResult, stream: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw observed less fitted, in standard deviations of the noise. Arguments as `plot_fit`."""
    stream = _chosen("stream", stream, result.streams)
    fit, ax = result.streams[stream], _axes(ax)
    times = to_dates(result.study.start, fit.times)
    ax.axhspan(-2, 2, color=GREY, alpha=0.08, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if len(times) <= 400:
        ax.vlines(times, 0, fit.residuals, color=BLUE, alpha=0.4, linewidth=1)
    draw_points(ax, times, fit.residuals, color=BLUE)
    reach = 1.1 * np.abs(fit.residuals[np.isfinite(fit.residuals)]).max(initial=2.5)
    ax.set_ylim(-reach, reach)
    return _finished(ax, result.study, "residual (standard deviations)", legend=False)


def plot_profile(result: FitResult, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw an estimate's profile likelihood, with the level that marks its 95% interval."""
    name = _chosen("profile", name, result.profiles)
    profile, ax = result.profiles[name], _axes(ax)
    estimate = {**result.derived, **result.parameters}[name]
    start = result.study.start if estimate.is_time else 0.0
    # The mixed model's interval is not this likelihood's.
    if (
        estimate.interval is not None
        and estimate.method != "noise"
        and np.isfinite(estimate.interval).all()
    ):
        low, high = to_dates(start, estimate.interval)
        ax.axvspan(low, high, color=BLUE, alpha=0.13, linewidth=0, label="95% interval")
    ax.axhline(_DEVIANCE_95, color=GREY, linewidth=1, linestyle=":")
    ax.plot(to_dates(start, profile.values), profile.deviance, "o-", color=BLUE, markersize=3.5)
    best = to_dates(start, [estimate.estimate])
    ax.plot(best, [0], "o", color=INK, clip_on=False, zorder=4, label="estimate")
    highest = profile.deviance[np.isfinite(profile.deviance)].max(initial=5.0)
    ax.set_ylim(profile.deviance[profile.deviance < 0].min(initial=0.0), 1.08 * min(highest, 12))
    label_time(ax, start)
    if not estimate.is_time:
        ax.locator_params(axis="x", nbins=5)
        ax.ticklabel_format(axis="x", scilimits=(-3, 6))
    ax.locator_params(axis="y", nbins=6)
    ax.set(xlabel=plain(name), ylabel="2 × fall in log-likelihood")
    legend_above(ax)
    return ax


def plot_reproduction(
    result: FitResult, region: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw R(t) with its 95% band. A study with several regions needs the region's name."""
    region = _chosen("region with an R(t)", region, result.reproduction)
    ax = _axes(ax)
    ax.axhline(1, color=GREY, linewidth=1, linestyle=":")
    _draw_curve(ax, result, result.reproduction[region])
    ax.set_ylim(bottom=0)
    return _finished(ax, result.study, f"R(t), {region}" if region else "R(t)")


def plot_rate(result: FitResult, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a parameter that changes with time, with its 95% band."""
    name = _chosen("rate that changes with time", name, result.rates)
    ax = _axes(ax)
    _draw_curve(ax, result, result.rates[name])
    ax.set_ylim(bottom=0 if (result.rates[name].values >= 0).all() else None)
    return _finished(ax, result.study, name)


def plot_forecast(
    forecast: "Forecast", stream: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a stream's last data and fit, then each scenario's median with its 50% and 95% bands."""
    stream = _chosen("stream", stream, next(iter(forecast.scenarios.values())))
    study, fit, ax = forecast.result.study, forecast.result.streams[stream], _axes(ax)
    recent = _recent(len(next(iter(forecast.scenarios.values()))[stream].times))
    axes = StreamAxes(study, stream, began(forecast.result))
    axes.draw_data(ax, recent)
    past = (fit.curve.times >= fit.times[recent][0]) & (fit.curve.times <= fit.times[-1])
    times = to_dates(study.start, fit.curve.times[past])
    mixed = fit.curve.median is not None and forecast.result.draws_method == "noise"
    middle: Any = fit.curve.median if mixed else fit.curve.values
    ax.plot(times, middle[past], color=GREY, linewidth=1.2)
    for index, (name, streams) in enumerate(forecast.scenarios.items()):
        _draw_fan(ax, axes, streams[stream], COLOURS[index % len(COLOURS)], plain(name))
    return _finished(ax, study, stream, unit=axes.unit)


def plot_backtest(
    backtest: "Backtest", stream: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the held-out data against the model's forecasts and its rivals' medians."""
    stream = _chosen("stream", stream, backtest.scores)
    study, ax = backtest.study, _axes(ax)
    folds = [fold for fold in backtest.folds if stream in fold.observed]
    held_out = sum(len(fold.observed[stream]) for fold in folds)
    axes = StreamAxes(study, stream, began(folds[-1].result))
    axes.draw_data(ax, _recent(held_out, 2))
    for fold in folds:
        cutoff: Any = to_dates(study.start, to_clock(study.start, fold.cutoff))
        ax.axvline(cutoff, color=GREY, linewidth=1, linestyle=":")
        for name, streams in fold.forecasts.items():
            part, label = streams[stream], name if fold is folds[0] else None
            if name == "model":
                _draw_fan(ax, axes, part, BLUE, label)
                continue
            colour, lone = GREY if name == "naive" else ORANGE, len(part.times) == 1
            style = "_" if lone else "--"
            times, median = axes.placed(part.times, part.median)
            ax.plot(times, median, style, color=colour, linewidth=1.3, label=label)
    return _finished(ax, study, stream, unit=axes.unit)


def _chosen(kind: str, name: str | None, names: Collection[str]) -> str:
    if not names:
        raise InputError(f"There is no {kind} to plot.")
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None:
        raise InputError(f"Name the {kind} to plot. {suggestion('', names)}")
    if not isinstance(name, str) or name not in names:
        raise InputError(f"There is no {kind} called {quoted(name)}. {suggestion(name, names)}")
    return name


def _recent(count: int, times: float = 1.5) -> slice:
    """Enough of the last data to set `count` forecasts in context, without dwarfing them."""
    return slice(-max(int(times * count), 21), None)


def _coincide(first: Curve, second: Curve) -> bool:
    """Whether one curve would hide the other."""
    gap = first.values - np.interp(first.times, second.times, second.values)
    return bool(np.abs(gap).max() <= 1e-3 * np.ptp(second.values))


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Only a caller without axes pays for pyplot, and for the backend that it chooses.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _draw_band(
    ax: Axes, times: Any, lower: Any, upper: Any, color: str, alpha: float, label: str = ""
) -> None:
    if len(times) == 1:
        ax.vlines(times, lower, upper, color=color, alpha=alpha, linewidth=8, label=label)
    else:
        ax.fill_between(times, lower, upper, color=color, alpha=alpha, linewidth=0, label=label)


def began(result: FitResult) -> float:
    """When the outbreak began, on the model's clock."""
    study = result.study
    return origin(study.start) if study.fitted_start is None else result.values["start"]


def _draw_curve(ax: Axes, result: FitResult, curve: Curve, label: str | None = None) -> None:
    shown = curve.times >= began(result)
    times = to_dates(result.study.start, curve.times[shown])
    if curve.median is not None and result.draws_method == "noise":
        ax.plot(times, curve.median[shown], color=BLUE, label="median with noise")
        label = "most probable" if has_effects(result) else "as specified"
        ax.plot(times, curve.values[shown], color=INK, linewidth=0.9, label=label)
    else:
        ax.plot(times, curve.values[shown], color=BLUE, label=label)
    if curve.lower is not None and curve.upper is not None:
        _draw_band(ax, times, curve.lower[shown], curve.upper[shown], BLUE, 0.27)


def _draw_fan(
    ax: Axes, axes: StreamAxes, part: "StreamForecast", color: str, label: str | None
) -> None:
    levels = (part.quantiles[level] for level in (0.5, 0.025, 0.975, 0.25, 0.75))
    times, median, lower, upper, first, third = axes.placed(part.times, *levels)
    ax.plot(times, median, "-" if len(times) > 1 else "D", color=color, label=label)
    _draw_band(ax, times, lower, upper, color, 0.13)
    _draw_band(ax, times, first, third, color, 0.2)


def _finished(ax: Axes, study: Study, quantity: str, legend: bool = True, unit: str = "") -> Axes:
    label_time(ax, study.start)
    label_counts(ax)
    ax.set_ylabel(plain(quantity) + unit)
    if legend and ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return ax
