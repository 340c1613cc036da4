"""Warm refits of the boarding school at order 1, beside scipy's least_squares over solve_ivp.

One refit gives the two rates to six digits. A batch of refits to simulated data gives each to a
hundredth of its standard error. Each side has the loosest tolerances that do so.
"""

import dataclasses
import functools
import importlib.resources
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import fitting
from benchmarks._measure import Call, Entry, loosest, side_by_side
from benchmarks._script import Run, duration, error_text, figure, run_script, table, verdict
from fitting._base.progress import silent
from fitting._inference.search import refits
from fitting._inference.search.objective import Objective
from fitting._inference.search.starts import search

_GOAL, _TARGET = 1e-6, 3
_START = (1.0, 0.5)
_DATA_SETS, _BATCH_GOAL, _BATCH_TARGET = 200, 0.01, 10


def _study() -> fitting.Study:
    example = importlib.resources.files("fitting") / "_examples/boarding-school/study.toml"
    study = fitting.load_study(str(example))
    beta, gamma = (fitting.Fitted(start, min=0) for start in _START)
    parameters = {"N": 763, "beta": beta, "gamma": gamma}
    return dataclasses.replace(study, parameters=parameters)


def _sir(t: float, y: np.ndarray, beta: float, gamma: float) -> list[float]:
    infection, recovery = beta * y[0] * y[1] / 763, gamma * y[1]
    return [-infection, infection - recovery, recovery]


def _by_scipy(
    in_bed: np.ndarray, method: str, rtol: float, start: Any = _START, **options: Any
) -> Call:
    days = np.arange(1.0, len(in_bed) + 1)

    def misses(rates: np.ndarray) -> np.ndarray:
        solution = solve_ivp(
            _sir, (0, days[-1]), [762, 1, 0], method, days, args=tuple(rates), rtol=rtol, atol=rtol
        )
        return solution.y[1] - in_bed

    return lambda: least_squares(misses, start, bounds=(0, np.inf), **options).x


def _by_fracjax(study: fitting.Study, rtol: float, **options: Any) -> Call:
    study = dataclasses.replace(study, rtol=rtol)

    def call() -> np.ndarray:
        values = fitting.fit(study, progress=False, **options).values
        return np.array([values["beta"], values["gamma"]])

    return call


def _settled(
    run: Run, at: Callable[[float], Call], error: Callable[[Any], float], goal: float
) -> tuple[float, Entry]:
    # Each tolerance is another compilation, so a quick run takes the default one.
    if run.quick:
        call = at(1e-8)
        return 1e-8, Entry("rtol 1e-08", call, error(call()))
    return loosest(at, error, goal, 1e-4, [1])


def _compared(entries: dict[str, Entry], rounds: int, error: str, target: float) -> str:
    """fracjax comes first, and then scipy's three methods."""
    seconds = side_by_side([entry.call for entry in entries.values()], rounds)
    rows = [
        [name, entry.setting, error_text(entry.error), duration(time), figure(time / seconds[0])]
        for (name, entry), time in zip(entries.items(), seconds, strict=True)
    ]
    ratio = min(seconds[1:4]) / seconds[0]
    return (
        f"{table(['Fit', 'Tolerance', error, 'Time', 'Ratio'], rows)}\n\n"
        f"Against scipy's quickest: {figure(ratio)} times as fast. "
        f"Target, {target} times: {verdict(ratio >= target)}."
    )


def refit(run: Run) -> str:
    study = _study()
    in_bed = study.observations[0].data.values
    exact = _by_scipy(in_bed, "DOP853", 1e-13, jac="3-point", ftol=1e-15, xtol=1e-15)()

    def error(rates: np.ndarray) -> float:
        return float(np.abs(rates / exact - 1).max())

    bare = functools.partial(_by_fracjax, study, starts=1, intervals="none")
    sides = {"fracjax: one start, no intervals": bare} | {
        f"scipy, {method}": functools.partial(_by_scipy, in_bed, method)
        for method in ("RK45", "LSODA", "DOP853")
    }

    found = {name: _settled(run, at, error, _GOAL) for name, at in sides.items()}
    entries = {name: entry for name, (_, entry) in found.items()}
    full = _by_fracjax(study, next(iter(found.values()))[0])
    entries["fracjax: four starts, intervals and bands"] = Entry("the same", full, error(full()))
    return _compared(entries, run.rounds(15), "Error in the rates", _TARGET)


def batch(run: Run) -> str:
    """Both sides start every refit from the fit to the real data."""
    study = dataclasses.replace(_study(), options=fitting.FitOptions(starts=1, intervals="none"))
    fitted = fitting.fit(study, progress=False, intervals="hessian", draws=0)
    start = [fitted.values[name] for name in ("beta", "gamma")]
    errors = np.array([fitted.parameters[name].stderr for name in ("beta", "gamma")])
    expected, count = fitted.streams["in_bed"].fitted, 4 if run.quick else _DATA_SETS
    data = np.random.default_rng(0).normal(expected, fitted.values["in_bed.sigma"], (count, 14))

    def by_scipy(method: str, rtol: float, **options: Any) -> Call:
        calls = [_by_scipy(row, method, rtol, start, **options) for row in data]
        return lambda: np.array([call() for call in calls])

    def by_fracjax(rtol: float) -> Call:
        optimum = search(Objective(dataclasses.replace(study, rtol=rtol)), silent)
        return lambda: refits.refit(optimum, data).values[:, :2]

    exact = by_scipy("DOP853", 1e-11, ftol=1e-13, xtol=1e-13)()

    def error(rates: np.ndarray) -> float:
        return float(np.abs((rates - exact) / errors).max())

    # scipy's search may stop at a change of cost that leaves about the same error as ours.
    sides: dict[str, Callable[[float], Call]] = {"fracjax: one batch": by_fracjax} | {
        f"scipy, {method}": functools.partial(by_scipy, method, ftol=1e-4)
        for method in ("RK45", "LSODA", "DOP853")
    }
    entries = {name: _settled(run, at, error, _BATCH_GOAL)[1] for name, at in sides.items()}
    return _compared(entries, run.rounds(5), "Worst error, in standard errors", _BATCH_TARGET)


if __name__ == "__main__":
    run_script("refit", __doc__, {"refit": refit, "batch": batch})
