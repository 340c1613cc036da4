"""The look that all plots share. Nothing here touches pyplot or matplotlib's global settings."""

import contextlib
import datetime
import io
import logging
import math
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
import matplotlib.dates
import matplotlib.style
import matplotlib.ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
BLUE, ORANGE, GREEN = COLOURS[:3]
INK, GREY, FAINT = "#1c2530", "#66707c", "#e4e8ec"

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#b4bcc5",
    "axes.grid": True,
    "axes.labelcolor": GREY,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "font.size": 10,
    "grid.color": FAINT,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "fracjax",
    "text.color": INK,
    "xtick.color": "#b4bcc5",
    "xtick.labelcolor": GREY,
    "xtick.labelsize": 9,
    "ytick.color": "#b4bcc5",
    "ytick.labelcolor": GREY,
    "ytick.labelsize": 9,
}
_LONGEST_LABEL = 48


def plain(text: object) -> str:
    """A user's text as a label that matplotlib draws literally, on one line of bounded length."""
    line = "".join(
        " " if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in str(text)
    )
    if len(line) > _LONGEST_LABEL:
        line = f"{line[: _LONGEST_LABEL - 13]}…{line[-12:]}"
    # Legends leave out a label that begins with an underscore.
    return ("\u200b" if line.startswith("_") else "") + line.replace("$", r"\$")


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Draw and render in our style, whatever the user's own settings."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def panels(
    count: int, columns: int = 2, size: tuple[float, float] = (6.0, 3.6)
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes, each of `size` inches. Call it inside `styled()`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def label_time(ax: Axes, start: datetime.date | float) -> None:
    """Label the horizontal axis, whose values came from `to_dates(start, ...)`."""
    if not isinstance(start, datetime.date):
        ax.set_xlabel("time")
        return
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(
        matplotlib.dates.ConciseDateFormatter(
            locator,
            formats=["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
            zero_formats=["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
            offset_formats=["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"],
        )
    )


def label_counts(ax: Axes) -> None:
    """Write large values on the vertical axis in full, with thousands marks."""
    low, high = ax.get_ylim()
    if ax.get_yscale() == "linear" and high - low >= 1e3 and max(-low, high) < 1e10:
        ax.yaxis.set_major_formatter(matplotlib.ticker.StrMethodFormatter("{x:,.0f}"))


def legend_above(ax: Axes) -> None:
    """Outside the axes, where it covers no data."""
    labels = ax.get_legend_handles_labels()[1]
    longest = max(map(len, labels), default=0)
    columns = (
        len(labels)
        if sum(map(len, labels)) + 7 * len(labels) <= 62
        else max(1, 58 // (longest + 7))
    )
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderaxespad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
    )


def render(figure: Figure, kinds: Iterable[str], dpi: float) -> dict[str, bytes]:
    """The figure as a file of each kind, the same from run to run. Call it inside `styled()`.

    One that has no layout of its own is cropped to what it holds.
    """
    if (layout := figure.get_layout_engine()) is not None:
        # Left to `savefig`, it would be laid out for each kind, and drawn twice each time.
        figure.set_dpi(dpi)
        layout.execute(figure)
        figure.set_layout_engine(None)
    # It remarks on the dates in matplotlib's own fonts, for each PDF.
    logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}

    def saved(kind: str) -> bytes:
        buffer, crop = io.BytesIO(), None if layout else "tight"
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated.get(kind), bbox_inches=crop)
        return buffer.getvalue()

    return {kind: saved(kind) for kind in kinds}
