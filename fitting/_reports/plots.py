"""Plots of fits, forecasts and backtests, drawn on the caller's axes."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from fitting._base.clock import to_dates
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
    plain,
)
from fitting._studies.study import Study
from fracjax.models import quoted, suggestion

if TYPE_CHECKING:
    from fitting._scenarios.backtest import Backtest
    from fitting._scenarios.forecast import Forecast, StreamForecast

#: The 95% point of chi-squared with one degree of freedom.
_DEVIANCE_95 = 3.841458820694124


def plot_fit(result: FitResult, stream: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a stream's data, the fit, its 95% bands, and the fit at order 1 if that differs.

    The darker band holds the expected value; the lighter one adds observation noise.

    Args:
        result: A fit.
        stream: The stream's name. It may be left out if there is only one.
        ax: Where to draw. By default, on a new pyplot figure.
    """
    stream = _chosen("stream", stream, result.streams)
    fit, start, ax = result.streams[stream], result.study.start, _axes(ax)
    _draw_data(ax, to_dates(start, fit.times), fit.observed)
    _draw_curve(ax, result.study, fit.curve, BLUE, "fit")
    if result.memory_test is not None:
        ordinary = result.memory_test.fit.streams[stream].curve
        dashed: dict[str, Any] = {"color": ORANGE, "linestyle": (0, (4, 3)), "linewidth": 1.3}
        if not _coincide(ordinary, fit.curve):
            ax.plot(to_dates(start, ordinary.times), ordinary.values, label="order 1", **dashed)
    if fit.lower is not None and fit.upper is not None:
        _draw_band(ax, to_dates(start, fit.times), fit.lower, fit.upper, BLUE, 0.13, "95% of data")
    return _finished(ax, result.study, stream)


def plot_residuals(result: FitResult, stream: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw observed less fitted, in standard deviations of the noise. Arguments as `plot_fit`."""
    stream = _chosen("stream", stream, result.streams)
    fit, ax = result.streams[stream], _axes(ax)
    times = to_dates(result.study.start, fit.times)
    ax.axhspan(-2, 2, color=GREY, alpha=0.08, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if len(times) <= 400:
        ax.vlines(times, 0, fit.residuals, color=BLUE, alpha=0.4, linewidth=1)
    _draw_data(ax, times, fit.residuals, color=BLUE)
    reach = 1.1 * np.abs(fit.residuals[np.isfinite(fit.residuals)]).max(initial=2.5)
    ax.set_ylim(-reach, reach)
    return _finished(ax, result.study, "residual (standard deviations)", legend=False)


def plot_profile(result: FitResult, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw an estimate's profile likelihood, with the level that marks its 95% interval."""
    name = _chosen("profile", name, result.profiles)
    profile, ax = result.profiles[name], _axes(ax)
    estimate = {**result.derived, **result.parameters}[name]
    start = result.study.start if estimate.is_time else 0.0
    if estimate.interval is not None and np.isfinite(estimate.interval).all():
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
    ax.legend(loc="best")
    return ax


def plot_reproduction(
    result: FitResult, region: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw R(t) with its 95% band. A study with several regions needs the region's name."""
    region = _chosen("region with an R(t)", region, result.reproduction)
    ax = _axes(ax)
    ax.axhline(1, color=GREY, linewidth=1, linestyle=":")
    _draw_curve(ax, result.study, result.reproduction[region], BLUE, None)
    ax.set_ylim(bottom=0)
    return _finished(ax, result.study, f"R(t), {region}" if region else "R(t)", legend=False)


def plot_rate(result: FitResult, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a parameter that changes with time, with its 95% band."""
    name = _chosen("rate that changes with time", name, result.rates)
    ax = _axes(ax)
    _draw_curve(ax, result.study, result.rates[name], BLUE, None)
    ax.set_ylim(bottom=0 if (result.rates[name].values >= 0).all() else None)
    return _finished(ax, result.study, name, legend=False)


def plot_forecast(
    forecast: "Forecast", stream: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a stream's last data and fit, then each scenario's median with its 50% and 95% bands."""
    stream = _chosen("stream", stream, next(iter(forecast.scenarios.values())))
    study, fit, ax = forecast.result.study, forecast.result.streams[stream], _axes(ax)
    recent = _recent(len(next(iter(forecast.scenarios.values()))[stream].times))
    _draw_data(ax, to_dates(study.start, fit.times[recent]), fit.observed[recent])
    past = (fit.curve.times >= fit.times[recent][0]) & (fit.curve.times <= fit.times[-1])
    times = to_dates(study.start, fit.curve.times[past])
    ax.plot(times, fit.curve.values[past], color=GREY, linewidth=1.2)
    for index, (name, streams) in enumerate(forecast.scenarios.items()):
        _draw_fan(ax, streams[stream], COLOURS[index % len(COLOURS)], plain(name))
    return _finished(ax, study, stream)


def plot_backtest(
    backtest: "Backtest", stream: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the held-out data against the model's forecasts and its rivals' medians."""
    stream = _chosen("stream", stream, backtest.scores)
    study, ax = backtest.study, _axes(ax)
    data = next(each.data for each in study.observations if each.label == stream)
    folds = [fold for fold in backtest.folds if stream in fold.observed]
    held_out = sum(len(fold.observed[stream]) for fold in folds)
    shown = _recent(held_out, 2)
    _draw_data(ax, data.times[shown], data.values[shown])
    for fold in folds:
        cutoff: Any = np.array(fold.cutoff, data.times.dtype)
        ax.axvline(cutoff, color=GREY, linewidth=1, linestyle=":")
        for name, streams in fold.forecasts.items():
            part, label = streams[stream], name if fold is folds[0] else None
            if name == "model":
                _draw_fan(ax, part, BLUE, label)
                continue
            colour, lone = GREY if name == "naive" else ORANGE, len(part.times) == 1
            style = "_" if lone else "--"
            ax.plot(part.times, part.median, style, color=colour, linewidth=1.3, label=label)
    return _finished(ax, study, stream)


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


def _draw_data(ax: Axes, times: np.ndarray, values: np.ndarray, color: str = INK) -> None:
    size = float(np.clip(30 / np.sqrt(len(times)), 1.5, 4.5))
    ax.plot(times, values, "o", color=color, markersize=size, mew=0, zorder=3, label="data")


def _draw_band(
    ax: Axes, times: Any, lower: Any, upper: Any, color: str, alpha: float, label: str = ""
) -> None:
    if len(times) == 1:
        ax.vlines(times, lower, upper, color=color, alpha=alpha, linewidth=8, label=label)
    else:
        ax.fill_between(times, lower, upper, color=color, alpha=alpha, linewidth=0, label=label)


def _draw_curve(ax: Axes, study: Study, curve: Curve, color: str, label: str | None) -> None:
    times = to_dates(study.start, curve.times)
    ax.plot(times, curve.values, color=color, label=label)
    if curve.lower is not None and curve.upper is not None:
        _draw_band(ax, times, curve.lower, curve.upper, color, 0.27)


def _draw_fan(ax: Axes, part: "StreamForecast", color: str, label: str | None) -> None:
    ax.plot(part.times, part.median, "-" if len(part.times) > 1 else "D", color=color, label=label)
    _draw_band(ax, part.times, part.lower, part.upper, color, 0.13)
    _draw_band(ax, part.times, part.quantiles[0.25], part.quantiles[0.75], color, 0.2)


def _finished(ax: Axes, study: Study, quantity: str, legend: bool = True) -> Axes:
    label_time(ax, study.start)
    label_counts(ax)
    ax.set_ylabel(plain(quantity))
    if legend:
        ax.legend(loc="best")
    return ax
