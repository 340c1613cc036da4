"""Error against time on six problems: fracjax, its peers and the papers' methods.

Times are medians of warm calls that take turns. An error is the largest over all outputs,
relative to each component's largest value, against product integration good to about 1e-13.
Peers of fixed step are refined until a call takes more than a second.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import _problems as problems
from benchmarks import _solvers as solvers
from benchmarks._measure import Call, installed, side_by_side, timed, warm_up
from benchmarks._problems import Problem, largest_error
from benchmarks._reference import reference
from benchmarks._script import Run, duration, error_text, run_script, table
from fracjax import methods

OURS = "fracjax"
_LEVELS = (1e-3, 1e-6, 1e-9)
_LONGEST_CALL = 1.0
_GRADINGS = (1.0, 1.5, 2.0, 3.0)


class Trial(NamedTuple):
    solver: str
    setting: str
    #: The calls whose times add up to this trial's.
    calls: tuple[Call, ...]
    ys: np.ndarray


class Point(NamedTuple):
    setting: str
    error: float
    seconds: float


def _compiled(named: Sequence[tuple[str, str, Call]]) -> list[Trial]:
    results = warm_up([call for _, _, call in named])
    return [Trial(*name, (call,), ys) for (*name, call), ys in zip(named, results, strict=True)]


def _papers(problem: Problem) -> list[tuple[str, str, Any]]:
    """Each setting is a compilation, so all six methods run on one problem and two on the rest."""
    power = min(float(problem.orders.min()), 1.0)
    if problem.order is problems.ORDINARY.order:
        return []
    if problem.ts.size > 200:
        return [("TwoStepLagrange", "8,000 steps", methods.TwoStepLagrange(8000))]
    jacobi = "JacobiRadau in t^order"
    chosen: list[tuple[str, str, Any]] = [
        (jacobi, "degree 48", methods.JacobiRadau(48, power=power))
    ]
    if problem is problems.SEQIR:
        chosen += [
            (jacobi, "degree 24", methods.JacobiRadau(24, power=power)),
            ("LegendreTau", "degree 32", methods.LegendreTau(32)),
            ("LegendreOperational", "degree 32", methods.LegendreOperational(32)),
            ("ChebyshevCollocation", "degree 32", methods.ChebyshevCollocation(32)),
            ("LegendreWavelets", "level 4, degree 5", methods.LegendreWavelets(4, 5)),
            ("TwoStepLagrange", "1,920 steps", methods.TwoStepLagrange(1920)),
        ]
    return chosen


def _fracjax(problem: Problem, run: Run) -> list[Trial]:
    tolerances = [2e-7] if run.quick else [1e-2, 1e-5, 1e-8, 1e-11]
    named = [(OURS, f"rtol {rtol:.0e}", solvers.ours(problem, rtol)) for rtol in tolerances]
    # At rtol 1 they return their answer whatever they think of it.
    named += [
        (name, setting, solvers.ours(problem, 1.0, method=method, throw=False))
        for name, setting, method in ([] if run.quick else _papers(problem))
    ]
    return _compiled(named)


def _ordinary_solvers(problem: Problem, run: Run) -> list[Trial]:
    peers: dict[str, Callable[..., Call]] = {
        "scipy odeint": solvers.odeint,
        "scipy solve_ivp, LSODA": solvers.solve_ivp,
        "scipy solve_ivp, DOP853": functools.partial(solvers.solve_ivp, method="DOP853"),
    }
    if installed("diffrax"):
        peers["diffrax Tsit5"] = solvers.diffrax
    if installed("diffrax") and not run.quick:
        peers["diffrax Dopri8"] = functools.partial(solvers.diffrax, solver="Dopri8")
    tolerances = [1e-8] if run.quick else 10.0 ** -np.arange(3, 13)
    settings = itertools.product(peers.items(), tolerances)
    named = [(name, f"rtol {rtol:.0e}", peer(problem, rtol)) for (name, peer), rtol in settings]
    return [Trial(name, setting, (call,), call()) for name, setting, call in named]


def _refined(attempt: Callable[[int], tuple[Any, float]], steps: int, run: Run) -> Iterator[Any]:
    """Results on twice as many steps each time, up to the first that takes too long."""
    for doubling in range(2) if run.quick else itertools.count():
        result, seconds = attempt(steps << doubling)
        yield result
        if seconds > _LONGEST_CALL:
            return


def _pycaputo(problem: Problem, run: Run) -> list[Trial]:
    """Plain and extrapolated, each on the grading that suits it best."""
    name = "pycaputo " + ("PECE" if problem.jacobian is None else "Trapezoidal")

    @functools.cache
    def plain(steps: int, grading: float) -> tuple[Trial, float]:
        call = solvers.pycaputo(problem, steps, grading)
        ys, seconds = timed(call)
        return Trial(name, f"{steps:,} steps, grading {grading:g}", (call,), ys), seconds

    def extrapolated(steps: int, grading: float) -> tuple[Trial, float]:
        (coarse, _), (fine, seconds) = plain(steps // 2, grading), plain(steps, grading)
        ys = fine.ys + (fine.ys - coarse.ys) / 3
        return Trial(f"{name}, Richardson", fine.setting, coarse.calls + fine.calls, ys), seconds

    trials, first = [], max(240, problem.ts.size)
    for attempt in (plain, extrapolated):
        errors = {
            grading: largest_error(attempt(4 * first, grading)[0].ys, reference(problem))
            for grading in ([] if run.quick else _GRADINGS)
        }
        grading = min(errors, key=errors.__getitem__, default=1.5)
        trials += _refined(functools.partial(attempt, grading=grading), first, run)
    return trials


def _fdeint(problem: Problem, run: Run) -> list[Trial]:
    def attempt(steps: int) -> tuple[Trial, float]:
        call = solvers.fdeint(problem, steps)
        ys, seconds = timed(call)
        return Trial("FDEint", f"{steps:,} steps", (call,), ys), seconds

    return list(_refined(attempt, 2 * problem.ts.size, run))


def _curves(problem: Problem, run: Run) -> dict[str, list[Point]]:
    trials = _fracjax(problem, run)
    if np.all(problem.orders == 1):
        trials += _ordinary_solvers(problem, run)
    else:
        if installed("pycaputo"):
            trials += _pycaputo(problem, run)
        # FDEint is explicit, and takes one order, up to 1.
        if installed("FDEint") and problem.orders.max() <= 1 and problem.jacobian is None:
            trials += _fdeint(problem, run)
    calls = list(dict.fromkeys(call for trial in trials for call in trial.calls))
    seconds = dict(zip(calls, side_by_side(calls, run.rounds(3)), strict=True))
    curves: dict[str, list[Point]] = {}
    for solver, setting, parts, ys in trials:
        point = Point(setting, largest_error(ys, reference(problem)), sum(map(seconds.get, parts)))
        curves.setdefault(solver, []).append(point)
    return curves


def _time_to(points: Sequence[Point], level: float) -> float:
    return min((point.seconds for point in points if point.error <= level), default=math.inf)


def _summary(curves: dict[str, list[Point]]) -> str:
    def cell(points: list[Point], level: float) -> str:
        seconds = _time_to(points, level)
        if seconds < _time_to(curves[OURS], level):
            return f"**{duration(seconds)}, fracjax loses**"
        return duration(seconds) if math.isfinite(seconds) else "not reached"

    rows = []
    for solver, points in curves.items():
        setting, error, seconds = min(points, key=lambda point: point.error)
        best = f"{error_text(error)} in {duration(seconds)} ({setting})"
        rows.append([solver, *(cell(points, level) for level in _LEVELS), best])
    return table(["Solver", *(f"Error {level:.0e}" for level in _LEVELS), "Least error"], rows)


def _plot(title: str, curves: dict[str, list[Point]], path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for (solver, points), marker in zip(curves.items(), itertools.cycle("osD^v<>PXh")):
        # An error above the solution's own size says only that the run was unstable.
        if shown := [(point.seconds, point.error) for point in points if point.error < 1]:
            style = {"color": "black", "linewidth": 2} if solver == OURS else {"linewidth": 1}
            axes.loglog(*np.transpose(shown), marker=marker, markersize=5, label=solver, **style)
    axes.set(title=title, xlabel="Seconds for a warm call", ylabel="Largest relative error")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def _section(name: str, problem: Problem, run: Run) -> str:
    with np.errstate(all="ignore"):
        curves = _curves(problem, run)
    _plot(problem.title, curves, run.out / f"peers-{name}.png")
    rows = [[solver, *point] for solver, points in curves.items() for point in points]
    runs = [[*row[:2], error_text(row[2]), duration(row[3])] for row in rows]
    every_run = table(["Solver", "Setting", "Error", "Time"], runs)
    (run.out / f"peers-{name}-runs.md").write_text(every_run + "\n", encoding="utf-8")
    return (
        f"{problem.title}. The time of the quickest run within each error:\n\n"
        f"{_summary(curves)}\n\n![Error against time](peers-{name}.png)"
    )


PROBLEMS = {
    "seqir": problems.SEQIR,
    "ordinary": problems.ORDINARY,
    "stiff": problems.STIFF,
    "multi-order": problems.MULTI_ORDER,
    "long": problems.forced(100),
    "oscillating": problems.OSCILLATING,
}
SECTIONS = {name: functools.partial(_section, name, problem) for name, problem in PROBLEMS.items()}

if __name__ == "__main__":
    run_script("peers", __doc__, SECTIONS)
