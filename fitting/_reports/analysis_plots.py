"""The plots of `analyze` and `compare`, drawn on the caller's axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from fitting._base.clock import to_dates
from fitting._inference.search.transmission import NO_THRESHOLD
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
from fitting._reports.plots import began
from fitting._reports.stream_axes import StreamAxes

if TYPE_CHECKING:
    from fitting._scenarios.analysis.analyze import Analysis
    from fitting._scenarios.analysis.indices import Correlation, Sobol
    from fitting._scenarios.ranking import Comparison

MOST_BARS = 16
_DASHES = ("-", (0, (4, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)))


def draw_orders(ax: Axes, found: "Analysis", state: str) -> None:
    times = to_dates(found.study.start, found.times)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(found.curves)))
    for colour, (order, curves) in zip(colours, found.curves.items(), strict=True):
        ax.plot(times, curves[state], color=colour, linewidth=1.5, label=f"{order:.3g}")
    label_time(ax, found.study.start)
    label_counts(ax)
    ax.set_ylabel(plain(state))
    if not found.study.model.dwells:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), title="order", handlelength=1.2)


def draw_survival(ax: Axes, found: "Analysis") -> None:
    for colour, (name, (ages, left)) in zip(COLOURS, found.survival.items(), strict=False):
        ax.plot(ages, left, color=colour, linewidth=1.5, label=plain(name))
    ax.set(xlabel="time since entering the state", ylabel="share not yet moved")
    legend_above(ax)


def _bars(ax: Axes, names: Sequence[str], label: str) -> np.ndarray:
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=label)
    ax.grid(False, axis="y")
    ax.axvline(0, color=GREY, linewidth=0.8)
    return np.arange(len(names))


def _signed(ax: Axes, values: Mapping[str, float], label: str, **options: Any) -> None:
    colours = [BLUE if value > 0 else ORANGE for value in values.values()]
    ax.barh(_bars(ax, list(values), label), list(values.values()), 0.6, color=colours, **options)


def _whiskers(
    estimates: Sequence[float], intervals: Sequence[tuple[float, float]]
) -> dict[str, Any]:
    return {
        "xerr": np.abs(np.transpose(intervals) - estimates),
        "error_kw": {"ecolor": INK, "lw": 0.9},
    }


def draw_indices(ax: Axes, indices: Mapping[str, float]) -> None:
    moving = [name for name in indices if abs(indices[name]) > 1e-9] or indices
    names = sorted(moving, key=lambda name: -abs(indices[name]))[:MOST_BARS]
    _signed(ax, {name: indices[name] for name in names}, "normalised sensitivity index of R0")


def draw_correlations(ax: Axes, found: Mapping[str, "Correlation"], output: str) -> None:
    names = sorted(found, key=lambda name: -abs(found[name].estimate))[:MOST_BARS]
    estimates, intervals = zip(*(found[name] for name in names), strict=True)
    label = f"partial rank correlation with {plain(output)}"
    _signed(ax, dict(zip(names, estimates, strict=True)), label, **_whiskers(estimates, intervals))
    ax.set_xlim(-1.05, 1.05)


def draw_sobol(ax: Axes, found: Mapping[str, "Sobol"], output: str) -> None:
    names = sorted(found, key=lambda name: -found[name].total)[:MOST_BARS]
    places = _bars(ax, names, f"share of the variance of {plain(output)}")
    first, first_ends, total, total_ends = zip(*(found[name] for name in names), strict=True)
    ax.barh(
        places - 0.2, first, 0.38, color=COLOURS[5], label="alone", **_whiskers(first, first_ends)
    )
    ax.barh(places + 0.2, total, 0.38, color=BLUE, label="total", **_whiskers(total, total_ends))
    legend_above(ax)


def draw_contour(ax: Axes, found: "Analysis") -> None:
    assert found.contour is not None
    names, xs, ys, values = found.contour
    ax.figure.colorbar(ax.contourf(xs, ys, values, 10, cmap="Blues"), ax=ax, label="R0")
    if np.nanmin(values) < 1 < np.nanmax(values) and NO_THRESHOLD not in found.notes["population"]:
        ax.contour(xs, ys, values, [1], colors=ORANGE)
        ax.plot([], [], color=ORANGE, label="R0 = 1")
    point = [found.values[name] for name in names]
    if xs[0] <= point[0] <= xs[-1] and ys[0] <= point[1] <= ys[-1]:
        ax.plot(*point, "o", color=INK, mec="white", clip_on=False, label="the study")
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    ax.locator_params(nbins=5)
    ax.grid(False)
    if ax.get_legend_handles_labels()[1]:
        legend_above(ax)


def draw_ranking(ax: Axes, found: "Comparison") -> None:
    fitted = [(each, each.fit.aic) for each in found.candidates if each.fit]
    gaps = np.array([aic - fitted[0][1] for _, aic in fitted])
    places = _bars(ax, [each.name for each, _ in fitted], "AIC above the best")
    ax.axvspan(0, found.margin, color=GREY, alpha=0.15, linewidth=0, label="tied")
    for memory, colour, label in ((True, BLUE, "memory"), (False, ORANGE, "none")):
        own = np.array([each.memory == memory for each, _ in fitted])
        ax.plot(
            gaps[own], places[own], "o" if memory else "s", color=colour, clip_on=False, label=label
        )
    if gaps.max() > 10 * found.margin:
        bend = 10 ** np.ceil(np.log10(found.margin))
        ax.set_xscale("symlog", linthresh=bend)
        if gaps.max() < 20 * bend:
            ax.set_xticks(bend * np.array([0, 0.5, 1, 2, 5, 10, 20]))
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlim(0, 1.2 * max(gaps.max(), found.margin))
    ax.grid(True, axis="y")
    legend_above(ax)


def draw_fits(ax: Axes, found: "Comparison", stream: str) -> None:
    """The data, with the best fit of each kind and then the next best."""
    fitted = [
        (each, each.fit) for each in found.candidates if each.fit and stream in each.fit.streams
    ]
    leaders = [next((x for x in fitted if x[0].memory == kind), None) for kind in (True, False)]
    shown = [x for x in fitted if x in leaders] + [x for x in fitted if x not in leaders]
    axes = StreamAxes(shown[0][1].study, stream, began(shown[0][1]))
    axes.draw_data(ax)
    for (each, fit), colour, dashes in zip(shown, COLOURS, _DASHES, strict=False):
        curve = fit.streams[stream].curve
        times = to_dates(fit.study.start, curve.times)
        ax.plot(
            times,
            curve.values,
            color=colour,
            linestyle=dashes,
            linewidth=1.4,
            label=plain(each.name),
        )
    label_time(ax, shown[0][1].study.start)
    label_counts(ax)
    ax.set_ylabel(plain(stream) + axes.unit)
    legend_above(ax)
