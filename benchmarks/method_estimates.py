"""Check each method's estimate of its own error on random epidemics, easy and hard.

The true error is measured against the default method at a tolerance of 1e-11. Nothing is timed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import fracjax
from benchmarks._problems import largest_error
from benchmarks._script import Run, run_script, table
from fracjax import methods
from fracjax.models import sir

_RTOL = 1e-3
_METHODS = {
    "LegendreTau(24)": methods.LegendreTau(24),
    "ChebyshevCollocation(24)": methods.ChebyshevCollocation(24),
    "LegendreOperational(24)": methods.LegendreOperational(24),
    "JacobiRadau(24, power=0.5)": methods.JacobiRadau(24, power=0.5),
    "LegendreWavelets(3, 5)": methods.LegendreWavelets(3, 5),
    "TwoStepLagrange(400)": methods.TwoStepLagrange(400),
}
_OPERATORS = [
    lambda rng: fracjax.Caputo(rng.uniform(0.1, 1.3)),
    lambda rng: fracjax.AtanganaBaleanu(rng.uniform(0.7, 1)),
    lambda rng: fracjax.Prabhakar(*rng.uniform([0.4, 0.5, 0, -1], [1, 1, 0.5, 0])),
]


def _epidemics(kinds: int, count: int) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """The arguments of `solve` for each problem that has a solution, and that solution."""
    rng = np.random.default_rng(0)
    for draw_operator in _OPERATORS[:kinds]:
        for _ in range(count):
            infected, span, beta, gamma = np.exp(
                rng.uniform(*np.log([[1e-5, 1, 0.2, 0.05], [0.1, 200, 3, 1]]))
            )
            y0, ts = np.array([1 - infected, infected, 0]), span * np.sort(rng.uniform(size=8))
            problem = sir, y0, ts, draw_operator(rng), {"beta": beta, "gamma": gamma, "N": 1.0}
            reference = fracjax.solve(*problem, rtol=1e-11, throw=False)
            if reference.success:
                yield problem, np.asarray(reference.ys)


def _epidemic_table(run: Run) -> str:
    cases = list(_epidemics(1, 5) if run.quick else _epidemics(len(_OPERATORS), 200))
    rows = []
    for name, method in list(_METHODS.items())[-1 if run.quick else 0 :]:
        results = []
        for problem, expected in cases:
            solution = fracjax.solve(*problem, method=method, rtol=_RTOL, throw=False)
            estimate = float(solution.stats["error_estimate"])
            results.append((largest_error(solution.ys, expected), estimate, solution.success))
        error, estimate, passed = map(np.array, zip(*results, strict=True))
        measured = passed & (error > 1e-9)  # below that, the reference's own error counts
        ratios = estimate[measured] / error[measured]
        spread = "{:.2f}, {:.1f}".format(*np.quantile(ratios, [0, 0.5])) if ratios.size else ""
        accurate = error <= _RTOL
        counts = passed.sum(), (passed & ~accurate).sum(), (~passed & accurate).sum()
        rows.append([f"`{name}`", *counts, spread])
    header = ["Method", "Passed", "Passed wrongly", "Refused wrongly", "Estimate ÷ error"]
    return (
        f"{len(cases)} SIR problems at `rtol` = {_RTOL:g}. The last column has the least and the "
        f"median ratio among the solves that passed.\n\n{table(header, rows)}"
    )


if __name__ == "__main__":
    run_script("method_estimates", __doc__, {"epidemics": _epidemic_table})
