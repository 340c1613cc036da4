"""A model's flow diagram: a box for each compartment, and an arrow for each flow."""

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from fitting._reports.latex import formula, symbol
from fitting._reports.plot_style import BLUE, GREY, INK, plain
from fitting._reports.wording import DISTRIBUTION_NAMES
from fracjax.models import Expression, Flow, Model

MOST_COMPARTMENTS, MOST_FLOWS = 16, 48
# In inches: between columns, between rows, and the length of an arrow from or to outside.
_ACROSS, _DOWN, _STUB = 1.75, 0.62, 0.8
_ROWS = np.arange(-3, 4)
_TRIES = 6


class _Arrow(NamedTuple):
    source: int | None
    target: int | None
    label: str


def _label(name: str, rate: Expression | None, source: str | None) -> str:
    """The rate per head if that is short, as papers write it; else the flow's name."""
    if rate is not None:
        head, _, last = rate.text.rpartition("*")
        per_head = (
            head.strip()
            if last.strip() == source and not head.endswith("*")
            else ""
            if source
            else rate.text
        )
        plain_product = not {*"+-"} & {*per_head} or per_head.startswith("(")
        if (
            per_head
            and len(per_head) <= 22
            and plain_product
            and "(" not in per_head.removeprefix("(")
        ):
            return f"${formula(Expression(per_head, rate.names), False)}$"
    return plain(name)


def _dwell_label(flow: Flow) -> str:
    """Its distribution, after any short share. The equations have its numbers."""
    assert flow.dwell is not None
    share = "" if flow.share is None else str(flow.share)
    share = f"{share}: " if 0 < len(share) <= 8 else ""
    return plain(f"{share}{DISTRIBUTION_NAMES[flow.dwell.distribution]} time")


def _arrows(model: Model) -> list[_Arrow]:
    size = len(model.states) // len(model.compartments)
    places = {state: place // size for place, state in enumerate(model.states)}
    places |= {name: place for place, name in enumerate(model.compartments)}
    labels: dict[tuple[int | None, int | None], list[str]] = {}
    for name, flow in model.arguments["flows"].items():
        ends = places.get(flow.source), places.get(flow.target)
        if ends[0] != ends[1]:
            label = _label(name, model.expressions[name], flow.source)
            labels.setdefault(ends, []).append(_dwell_label(flow) if flow.dwell else label)
    return [_Arrow(*ends, ", ".join(own)) for ends, own in labels.items()]


def _placed(count: int, edges: np.ndarray) -> np.ndarray:
    """Columns follow the flows forwards. Rows are searched for, to keep arrows clear."""
    columns, generator = np.zeros(count), np.random.default_rng(0)
    for source, target in sorted(edges.tolist()):
        if source < target:
            columns[target] = max(columns[target], columns[source] + 1)

    def cost(rows: np.ndarray) -> float:
        return _clutter(np.column_stack([_ACROSS * columns, _DOWN * rows]), edges)

    found = []
    for attempt in range(_TRIES):
        rows, before = generator.choice(_ROWS, count) * (attempt > 0), np.inf
        while (now := cost(rows)) < before:
            before = now
            for state in range(count):
                rows[state] = min(
                    _ROWS, key=lambda row: cost(np.where(np.arange(count) == state, row, rows))
                )  # noqa: B023
        found.append(rows)
    return np.column_stack([_ACROSS * columns, _DOWN * min(found, key=cost)])


def _clutter(points: np.ndarray, edges: np.ndarray) -> float:
    apart = np.linalg.norm(points[:, None] - points, axis=-1) + 9 * np.eye(len(points))
    cost = (
        100.0 * np.sum(apart < 1.9 * _DOWN)
        + 0.2 * np.ptp(points[:, 1])
        + 0.01 * np.abs(points[:, 1]).sum()
    )
    starts, spans = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    lengths = np.maximum(np.sum(spans**2, axis=1), 1e-9)
    offsets = points - starts[:, None]
    along = np.clip(np.sum(offsets * spans[:, None], axis=-1) / lengths[:, None], 0, 1)
    near = np.linalg.norm(offsets - along[..., None] * spans[:, None], axis=-1) < 0.42
    cost += 30.0 * (near.sum() - 2 * len(edges))
    sides = np.sign(
        np.round(spans[:, None, 0] * offsets[..., 1] - spans[:, None, 1] * offsets[..., 0], 9)
    )
    straddles = sides[:, edges[:, 0]] * sides[:, edges[:, 1]] < 0
    return float(cost + np.sum(straddles & straddles.T) + 0.3 * np.sqrt(lengths).sum())


def diagram_figure(model: Model) -> Figure:
    arrows = _arrows(model)
    inner = [arrow for arrow in arrows if None not in arrow[:2]]
    edges = np.array([arrow[:2] for arrow in inner], int).reshape(-1, 2)
    points = _placed(len(model.compartments), edges)
    low, high = points.min(axis=0) - 1.2, points.max(axis=0) + 1.2
    figure = Figure(figsize=tuple(high - low))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    box = {"boxstyle": "round,pad=0.45", "facecolor": "#e3f0f8", "edgecolor": BLUE}
    boxes = [
        ax.text(
            point[0], point[1], f"${symbol(name)}$", ha="center", va="center", fontsize=14, bbox=box
        ).get_bbox_patch()
        for name, point in zip(model.compartments, points, strict=True)
    ]
    lines = [np.linspace(points[a], points[b], 25) for a, b in edges]
    taken, pairs = [*points], {arrow[:2] for arrow in inner}
    for arrow in sorted(arrows, key=lambda arrow: None in arrow[:2]):
        source, target, label = arrow
        if source is None or target is None:
            centre = points[target if source is None else source]
            outer = _clearest(centre, np.vstack([points, *lines]), inwards=source is None)
            lines.append(np.linspace(centre, outer, 12))
            ends, place, bend = (
                (outer, centre) if source is None else (centre, outer),
                outer + 0.2 * (outer - centre),
                0.0,
            )
        else:
            ends, bend = (points[source], points[target]), 0.25 * ((target, source) in pairs)
            place = _label_place(*ends, bend, taken, lines)
        patches = [None if end is None else boxes[end] for end in (source, target)]
        _draw(ax, ends, patches, bend, place, label)
        taken.append(place)
    return figure


def _clearest(centre: np.ndarray, drawn: np.ndarray, inwards: bool) -> np.ndarray:
    """The far end of an arrow to or from outside: by preference below, or on the left."""
    angles = np.radians(np.array([0, 180, 45, -45, 135, -135, 90, -90]) + (180 if inwards else -90))
    ends = centre + _STUB * np.column_stack([np.cos(angles), np.sin(angles)])
    room = np.linalg.norm(ends[:, None] - drawn, axis=-1).min(axis=1)
    return ends[np.argmax(np.minimum(room, 0.7 * _STUB).round(2))]


def _label_place(
    start: np.ndarray,
    end: np.ndarray,
    bend: float,
    taken: list[np.ndarray],
    lines: list[np.ndarray],
) -> np.ndarray:
    if bend:
        return (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
    others = [line for line in lines if not np.allclose(line[[0, -1]], [start, end])]
    places = start + np.array([0.5, 0.42, 0.58, 0.34, 0.66])[:, None] * (end - start)
    room = np.linalg.norm(
        places[:, None] - np.vstack([*itertools.chain(taken, others)]), axis=-1
    ).min(axis=1)
    return places[np.argmax(np.minimum(room, 0.35).round(2))]


def _draw(ax: Axes, ends: tuple, patches: list, bend: float, place: np.ndarray, label: str) -> None:
    arrow = FancyArrowPatch(
        *map(tuple, ends),
        patchA=patches[0],
        patchB=patches[1],
        connectionstyle=f"arc3,rad={bend}",
        arrowstyle="-|>",
        mutation_scale=13,
        color=GREY,
        zorder=3.5,
    )
    ax.add_patch(arrow)
    paper = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
    x, y = place
    ax.text(x, y, label, ha="center", va="center", color=INK, fontsize=10, bbox=paper, zorder=4)
