"""A warm refit of the boarding school at order 1, beside scipy's least_squares over solve_ivp.

Both sides give the two rates to six digits, each at the loosest tolerance that does so.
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

_GOAL, _TARGET = 1e-6, 3
_START = (1.0, 0.5)


def _study() -> fitting.Study:
    example = importlib.resources.files("fitting") / "_examples/boarding-school/study.toml"
    study = fitting.load_study(str(example))
    beta, gamma = (fitting.Fitted(start, min=0) for start in _START)
    parameters = {"N": 763, "beta": beta, "gamma": gamma}
    return dataclasses.replace(study, parameters=parameters)


def _sir(t: float, y: np.ndarray, beta: float, gamma: float) -> list[float]:
    infection, recovery = beta * y[0] * y[1] / 763, gamma * y[1]
    return [-infection, infection - recovery, recovery]


def _by_scipy(in_bed: np.ndarray, method: str, rtol: float, **options: Any) -> Call:
    days = np.arange(1.0, len(in_bed) + 1)

    def misses(rates: np.ndarray) -> np.ndarray:
        solution = solve_ivp(
            _sir, (0, days[-1]), [762, 1, 0], method, days, args=tuple(rates), rtol=rtol, atol=rtol
        )
        return solution.y[1] - in_bed

    return lambda: least_squares(misses, _START, bounds=(0, np.inf), **options).x


def _by_fracjax(study: fitting.Study, rtol: float, **options: Any) -> Call:
    study = dataclasses.replace(study, rtol=rtol)

    def call() -> np.ndarray:
        values = fitting.fit(study, progress=False, **options).values
        return np.array([values["beta"], values["gamma"]])

    return call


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

    def settled(at: Callable[[float], Call]) -> tuple[float, Entry]:
        # Each tolerance is another compilation, so a quick run takes the default one.
        if run.quick:
            return 1e-8, Entry("rtol 1e-08", at(1e-8), error(at(1e-8)()))
        return loosest(at, error, _GOAL, 1e-4, [1])

    found = {name: settled(at) for name, at in sides.items()}
    entries = {name: entry for name, (_, entry) in found.items()}
    rtol = next(iter(found.values()))[0]
    full = _by_fracjax(study, rtol)
    entries["fracjax: four starts, errors and bands"] = Entry("the same", full, error(full()))
    seconds = side_by_side([entry.call for entry in entries.values()], run.rounds(15))
    rows = [
        [name, entry.setting, error_text(entry.error), duration(time), figure(time / seconds[0])]
        for (name, entry), time in zip(entries.items(), seconds, strict=True)
    ]
    ratio = min(seconds[1:4]) / seconds[0]
    return (
        f"{table(['Fit', 'Tolerance', 'Error in the rates', 'Time', 'Ratio'], rows)}\n\n"
        f"Against scipy's quickest: {figure(ratio)} times as fast. "
        f"Target, {_TARGET} times: {verdict(ratio >= _TARGET)}."
    )


if __name__ == "__main__":
    run_script("refit", __doc__, {"refit": refit})
