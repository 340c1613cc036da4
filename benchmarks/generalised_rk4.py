"""Show that the generalised RK4 scheme does not converge to the solution of a Caputo equation.

The scheme is classical RK4 with the step h replaced by h^a / Γ(a + 1). It has no memory, and its
steps over a fixed span add up to more the finer they are. Ibrahim et al. (2023) compare with a
method of this name; it is no part of fracjax.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import fracjax
from benchmarks._script import Run, run_script, table


def generalised_rk4(
    f: Callable[[float, Any], Any], y0: Any, end: float, order: float, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times from 0 to `end`, about `step` apart, and the scheme's values for D y = f(t, y)."""
    ts, h = np.linspace(0, end, max(round(end / step), 1) + 1, retstep=True)
    k = h**order / math.gamma(order + 1)
    ys = [np.asarray(y0, float)]
    for t in ts[:-1]:
        y = ys[-1]
        first = np.asarray(f(t, y))
        second = np.asarray(f(t + k / 2, y + k / 2 * first))
        third = np.asarray(f(t + k / 2, y + k / 2 * second))
        fourth = np.asarray(f(t + k, y + k * third))
        ys.append(y + k / 6 * (first + 2 * second + 2 * third + fourth))
    return ts, np.array(ys)


def _relaxation(run: Run) -> str:
    orders, steps = (1.0, 0.9, 0.7), (0.5, 0.05, 0.005, 0.0005)

    def at_one(order: float, step: float) -> str:
        return f"{generalised_rk4(lambda t, y: -y, 1.0, 1.0, order, step)[1][-1]:.6f}"

    rows = [[f"h = {step}", *(at_one(order, step) for order in orders)] for step in steps]
    exact = fracjax.mittag_leffler(-1.0, np.array(orders))
    rows.append(["Exact", *(f"{value:.6f}" for value in exact)])
    header = ["y(1)", *(f"Order {order}" for order in orders)]
    return f"D y = −y from y(0) = 1. Below order 1 the values fall to 0.\n\n{table(header, rows)}"


if __name__ == "__main__":
    run_script("generalised_rk4", __doc__, {"relaxation": _relaxation})
