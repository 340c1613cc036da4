"""The plots of `simulate` and `sweep`. Call them inside `styled()`."""

import datetime
from collections.abc import Collection

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitting._base.clock import to_dates
from fitting._reports.plot_style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    label_counts,
    label_time,
    panels,
    plain,
)
from fitting._scenarios.outcomes import SUMMARIES
from fitting._scenarios.simulate import Simulation
from fitting._scenarios.sweep import Sweep

_MOST_PANELS = 12
_MOST_ROWS = 8
_MOST_LABELS = 25
_MOST_RUNS = 20
_MOST_POINTS = 5_000
_PANEL = (4.4, 3.0)


def _first(
    names: Collection[str], most: int, each: int = 1
) -> tuple[Figure, list[Axes], list[str]]:
    shown = list(names)[:most]
    columns = 2 if len(shown) * each == 4 else 3
    figure, axes = panels(len(shown) * each, columns, _PANEL)
    if len(names) > most:
        note = f"The first {most} of {len(names):,} outputs; choose others in simulate.outputs."
        figure.supxlabel(note, fontsize=9)
    return figure, axes, shown


def _finish(ax: Axes, name: str, result: Simulation) -> None:
    ax.set_title(plain(name))
    label_time(ax, result.study.start)
    label_counts(ax)


def trajectories_figure(result: Simulation) -> Figure:
    figure, axes, names = _first(result.trajectories, _MOST_PANELS)
    times = to_dates(result.study.start, result.times)
    for ax, name in zip(axes, names, strict=True):
        ax.plot(times, result.trajectories[name], marker="o" if len(times) < 20 else None)
        _finish(ax, name, result)
    return figure


def bands_figure(result: Simulation) -> Figure:
    figure, axes, names = _first(result.lower, _MOST_PANELS)
    times = to_dates(result.study.start, result.times)
    for ax, name in zip(axes, names, strict=True):
        for index, level in enumerate(result.levels):
            colour = matplotlib.colormaps["Blues"](0.22 + 0.6 * level)
            label = f"level {level:g}" if index % (len(result.levels) // 7 + 1) == 0 else None
            band = result.lower[name][index], result.upper[name][index]
            ax.fill_between(times, *band, color=colour, linewidth=0.8, label=label)
        ax.plot(times, result.trajectories[name], color=INK, linewidth=1.2, label="middle values")
        if result.lower_ends:
            ax.plot(times, result.lower_ends[name][0], "--", color=ORANGE, label="all lower ends")
            ax.plot(times, result.upper_ends[name][0], ":", color=ORANGE, label="all upper ends")
        _finish(ax, name, result)
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3 * min(len(axes), 3))
    return figure


def runs_figure(result: Simulation) -> Figure:
    figure, axes, names = _first(result.runs, _MOST_PANELS)
    times = to_dates(result.study.start, result.times)
    for ax, name in zip(axes, names, strict=True):
        ys = result.runs[name]
        band = np.quantile(ys, [0.025, 0.975], axis=0)
        ax.fill_between(times, *band, color=BLUE, alpha=0.15, linewidth=0, label="95% of runs")
        lines = ax.plot(times, ys[:_MOST_RUNS].T, color=BLUE, alpha=0.45, linewidth=0.7)
        lines[0].set_label(f"{len(lines)} of {len(ys):,} runs")
        ax.plot(times, result.trajectories[name], color=INK, linewidth=1.4, label="without chance")
        _finish(ax, name, result)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def sweep_figure(result: Sweep) -> Figure:
    """A row for each output, and a column for each summary."""
    figure, axes, names = _first(result.peak, _MOST_ROWS, len(SUMMARIES))
    dated = isinstance(result.study.start, datetime.date)
    titles = "peak", "day of the peak" if dated else "time of the peak", "final value"
    inputs = {name: xs for name, xs in result.inputs.items() if np.ptp(xs)} or dict(result.inputs)
    for index, ax in enumerate(axes):
        name, kind = names[index // len(SUMMARIES)], index % len(SUMMARIES)
        values = getattr(result, SUMMARIES[kind])[name]
        ax.set_title(f"{plain(name)}: {titles[kind]}")
        if np.isnan(values).all():
            _remark(ax, "Every scenario failed")
        elif 0 < len(result.labels) <= _MOST_LABELS:
            _by_label(ax, result.labels, values)
        elif not _varies(values):
            _remark(ax, f"{np.nanmax(values):,.6g} in every scenario that was solved")
        elif len(inputs) == 2 and _is_grid(*inputs.values()):
            _map(ax, inputs, values)
        else:
            _scatter(ax, inputs, values)
    return figure


def _remark(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()


def _varies(values: np.ndarray) -> bool:
    return bool(np.nanmax(values) - np.nanmin(values) > 1e-9 * np.nanmax(np.abs(values)))


def _is_grid(xs: np.ndarray, ys: np.ndarray) -> bool:
    return len(np.unique(xs)) * len(np.unique(ys)) == len(np.unique(xs + 1j * ys))


def _scale(values: np.ndarray) -> str:
    """Logarithmic for values that are spread evenly by their ratios."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return "log" if low > 0 and high >= 20 * low and middle < high / 4 else "linear"


def _by_label(ax: Axes, labels: tuple[str, ...], values: np.ndarray) -> None:
    ax.barh(range(len(labels)), values, height=0.6, color=BLUE)
    shown = [
        plain(f"{label} (failed)" if np.isnan(v) else label)
        for label, v in zip(labels, values, strict=True)
    ]
    ax.set_yticks(range(len(labels)), shown, fontsize=min(9, 170 / len(labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.grid(False, axis="y")


def _map(ax: Axes, inputs: dict[str, np.ndarray], values: np.ndarray) -> None:
    (xs, columns), (ys, rows) = (np.unique(v, return_inverse=True) for v in inputs.values())
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = values
    ax.figure.colorbar(ax.pcolormesh(_edges(xs), _edges(ys), cells), ax=ax)
    across, up = map(plain, inputs)
    ax.set(xlabel=across, ylabel=up, xscale=_scale(xs), yscale=_scale(ys))
    ax.grid(False)


def _edges(centres: np.ndarray) -> np.ndarray:
    log = _scale(centres) == "log"
    padded = np.pad(np.log(centres) if log else centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


def _scatter(ax: Axes, inputs: dict[str, np.ndarray], values: np.ndarray) -> None:
    """Against the input that explains most, and coloured by the next."""
    rows = np.flatnonzero(~np.isnan(values))
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_POINTS]
    values = values[rows]
    across, *others = sorted(inputs, key=lambda name: -_explained(inputs[name][rows], values))
    size = np.clip(3000 / len(rows), 3, 25)
    colours = inputs[others[0]][rows] if others else BLUE
    norm = _scale(inputs[others[0]]) if others else None
    points = ax.scatter(inputs[across][rows], values, size, colours, norm=norm, linewidths=0)
    if others:
        ax.figure.colorbar(points, ax=ax, label=plain(others[0]))
    ax.set(xlabel=plain(across), xscale=_scale(inputs[across]))
    label_counts(ax)


def _explained(xs: np.ndarray, values: np.ndarray) -> float:
    """The sum of squares between the tenths of `xs`, which sees a hump as well as a slope."""
    tenths = np.searchsorted(np.quantile(xs, np.linspace(0.1, 0.9, 9)), xs)
    sums = np.bincount(tenths, values - values.mean())
    return float(np.sum(sums**2 / np.maximum(np.bincount(tenths), 1)))
