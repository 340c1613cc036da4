"""What the notebooks of the five papers share. Importing it sets JAX up for them."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

jax.config.update("jax_enable_x64", True)
# Each resolution of a method is compiled anew and then run briefly, so favour quick compiling.
jax.config.update("jax_disable_most_optimizations", True)
pd.set_option("display.float_format", "{:.3g}".format)

#: Set FRACJAX_QUICK=1 for fewer resolutions.
QUICK = os.environ.get("FRACJAX_QUICK") == "1"


def panels(
    title: str,
    ts: Any,
    names: Sequence[str],
    curves: Mapping[str, Any],
    dashed: Mapping[str, Any] | None = None,
    **settings: Any,
) -> None:
    """Draw one panel for each column of the curves.

    A `dashed` curve has the colour of the solid one with its label, or else is black.
    """
    columns = len(names) if len(names) <= 4 else (len(names) + 1) // 2
    rows = -(-len(names) // columns)
    size = max(3.1 * columns, 8), 2.3 * rows + 1
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    colours = {label: f"C{index}" for index, label in enumerate(curves)}
    for column, (axes, name) in enumerate(zip(grid.flat, names, strict=True)):
        for label, ys in curves.items():
            style = {"color": colours[label], "marker": "o" if len(ts) < 10 else None}
            axes.plot(ts, np.asarray(ys)[:, column], lw=1.4, label=label, **style)
        for label, ys in (dashed or {}).items():
            style = {"color": colours[label]} if label in curves else {"c": "k", "label": label}
            axes.plot(ts, np.asarray(ys)[:, column], "--", lw=1, **style)
        axes.set(title=name, **({"xlabel": "t"} | settings))
        axes.grid(alpha=0.3)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(title)
    plt.show()


def relative_error(ys: Any, exact: Any) -> float:
    """The largest error, with each component relative to its largest value."""
    exact = np.asarray(exact)
    return float(np.max(abs(np.asarray(ys) - exact) / abs(exact).max(axis=0)))


def accuracy(solution: Any, exact: Any) -> dict[str, Any]:
    """A table's row: the true error beside what the method says of itself."""
    return {
        "error": relative_error(solution.ys, exact),
        "own estimate": float(solution.stats["error_estimate"]),
        "status": solution.status.name,
    }


def milliseconds(call: Callable[..., Any], *arguments: Any) -> float:
    """The time of a call that has been compiled."""
    jax.block_until_ready(call(*arguments))
    start = time.perf_counter()
    jax.block_until_ready(call(*arguments))
    return 1e3 * (time.perf_counter() - start)
