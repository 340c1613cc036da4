"""Compare every method by error against time, and time Example 6.1 of Bidarian et al. (2023).

Each resolution is compiled anew, which takes most of the run. Times are of warm calls of `solve`,
with the method's estimate of its own error. The manual's docs/images/methods.png is a copy of the
plot.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.special import rgamma

import fracjax
from benchmarks._measure import Call, side_by_side, warm_up
from benchmarks._problems import SEQIR, largest_error
from benchmarks._reference import reference
from benchmarks._script import Run, duration, error_text, run_script, table, verdict
from fracjax import methods

_DEGREES = (8, 16, 32, 64)
#: The options of `solve` for each point of each curve, by their labels.
_CURVES: dict[str, dict[str, dict[str, Any]]] = {
    "Radau (the default)": {f"rtol {r:.0e}": {"rtol": r} for r in (1e-3, 1e-7, 1e-11)},
    "JacobiRadau, power = order": {
        f"degree {n}": {"method": methods.JacobiRadau(n, power=SEQIR.order)} for n in _DEGREES
    },
    **{
        kind.__name__: {f"degree {n}": {"method": kind(n)} for n in _DEGREES[1:]}
        for kind in (
            methods.JacobiRadau,
            methods.ChebyshevCollocation,
            methods.LegendreTau,
            methods.LegendreOperational,
        )
    },
    "LegendreWavelets": {
        f"level {k}, degree 5": {"method": methods.LegendreWavelets(k, 5)} for k in (3, 5, 7)
    },
    "TwoStepLagrange": {
        f"{n} steps": {"method": methods.TwoStepLagrange(n)} for n in (480, 1920, 7680)
    },
}
# Table 2 of the paper: the error in x and the seconds, by degree.
_PUBLISHED = {
    2: (2.5e-4, 21),
    4: (2.7e-5, 48),
    6: (5.7e-6, 90),
    8: (1.7e-6, 148),
    10: (6.7e-7, 233),
    12: (8.1e-8, 331),
}
_ORDERS = np.array([0.5, 0.3])


class Point(NamedTuple):
    """One method at one resolution."""

    name: str
    setting: str
    error: float
    estimate: float | None
    seconds: float


def _seqir(t: Any, y: Any, parameters: Any) -> Any:
    return jnp.stack(SEQIR.rates(t, y, parameters, jnp))


def example_6_1(t: Any, y: Any, args: Any) -> Any:
    """A system of Atangana-Baleanu orders 0.5 and 0.3, forced so that both components are t²."""
    a = _ORDERS
    # The derivative of t² is 2B t² E_(a,3)(−a t^a / (1 − a)) / (1 − a); the series suits t ≤ 1.
    series = jnp.polyval(rgamma(np.arange(60)[::-1, None] * a + 3), -a / (1 - a) * t**a)
    derivative = 2 * (1 - a + a * rgamma(a)) / (1 - a) * t**2 * series
    return derivative + jnp.array([[1.0, -1.0], [2.0, 1.0]]) @ (y - t**2)


def _call(*problem: Any, **options: Any) -> Call:
    def call() -> tuple[np.ndarray, Any]:
        solution = fracjax.solve(*problem, throw=False, **options)
        return np.asarray(solution.ys), solution.stats.get("error_estimate")

    return call


def _plot(points: Sequence[Point], path: Path) -> None:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    names = dict.fromkeys(point.name for point in points)
    for name, marker in zip(names, "os^vx+DP", strict=False):
        own = [(1e3 * point.seconds, point.error) for point in points if point.name == name]
        axes.loglog(*zip(*own, strict=True), marker=marker, markersize=6, lw=1.2, label=name)
    axes.set(title=SEQIR.title, xlabel="Time of one solve (ms)", ylabel="Largest relative error")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def _comparison(run: Run) -> str:
    problem = _seqir, SEQIR.y0, SEQIR.ts, fracjax.Caputo(SEQIR.order), SEQIR.parameters
    calls = {
        (name, setting): _call(*problem, **options)
        for name, curve in _CURVES.items()
        for setting, options in curve.items()
    }
    if run.quick:
        calls = {labels: calls[labels] for labels in [("TwoStepLagrange", "480 steps")]}
    results = warm_up(list(calls.values()))
    times = side_by_side(list(calls.values()), run.rounds(5))
    points = [
        Point(*labels, largest_error(ys, reference(SEQIR)), estimate, seconds)
        for labels, (ys, estimate), seconds in zip(calls, results, times, strict=True)
    ]
    _plot(points, run.out / "methods.png")
    rows = [
        [name, setting, error_text(error), "" if own is None else f"{own:.1e}", duration(seconds)]
        for name, setting, error, own, seconds in points
    ]
    header = ["Method", "Setting", "Error", "Its own estimate", "Time"]
    return f"{SEQIR.title}, read daily.\n\n{table(header, rows)}\n\n![](methods.png)"


def _example(run: Run) -> str:
    ts, operator = np.linspace(0, 1, 101), fracjax.AtanganaBaleanu(_ORDERS)
    degrees = [2] if run.quick else range(2, 13)
    calls = [
        _call(example_6_1, np.zeros(2), ts, operator, method=methods.LegendreTau(degree))
        for degree in degrees
    ]
    errors = [abs(ys - ts[:, None] ** 2).max() for ys, _ in warm_up(calls)]
    rows = []
    for n, error, seconds in zip(degrees, errors, side_by_side(calls, run.rounds(5)), strict=True):
        paper = "{:.1e} in {} s".format(*_PUBLISHED[n]) if n in _PUBLISHED else ""
        rows.append([n, error_text(error), duration(seconds), paper])
    met = all(math.isfinite(error) and error <= 1e-12 for error in errors)
    body = table(["Degree of LegendreTau", "Error", "Time", "In the paper"], rows)
    return f"{body}\n\nAn error of at most 1e-12 at every degree: {verdict(met)}."


if __name__ == "__main__":
    run_script("methods", __doc__, {"comparison": _comparison, "example-6.1": _example})
