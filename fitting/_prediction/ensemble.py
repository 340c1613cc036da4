"""Predictions for many sets of values, solved as one batch."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

import fracjax
from fitting._base.progress import Progress
from fitting._prediction.predictor import (
    Prediction,
    SolveArguments,
    predict_many,
    read_prediction,
    solve_arguments,
    solve_region,
)
from fitting._prediction.schedule import Schedule
from fitting._studies.plan import Plan, with_formulas
from fracjax.runtime import quick_jit

# A batch takes longer to compile than one solve does; this many rows repay that.
_LARGE = 4000
# With fewer, this many are solved between reports of progress.
_SMALL = 50


def predict_batch(
    plan: Plan, schedule: Schedule, rows: np.ndarray, progress: Progress
) -> Prediction:
    """`predict` for each row of values, as NumPy arrays with a leading axis."""
    solve = predict_together if len(rows) >= _LARGE else predict_many
    parts, done = [], 0
    progress("Forecasting", done, len(rows))
    count = max(1, len(rows) // _LARGE or len(rows) // _SMALL)
    for part in np.array_split(np.arange(len(rows)), count):
        parts.append(solve(plan, schedule, rows[part]))
        progress("Forecasting", done := done + len(part), len(rows))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def predict_together(plan: Plan, schedule: Schedule, rows: np.ndarray) -> Prediction:
    """The same through `solve_batch`, unless rows can differ in their times or their weight."""
    if plan.weight is not None or plan.times_move:
        return predict_many(plan, schedule, rows)
    solved = []
    for region, problems in zip(plan.regions, _solve_arguments(plan, rows), strict=True):
        over = ["y0", "args", *(["breaks"] if problems.breaks.size else [])]
        over += ["operator"] * bool(region.operator)
        solver = functools.partial(fracjax.solve_batch, over=over)
        solved.append(solve_region(plan, region.rhs, schedule.times, problems, solver))
    return jax.tree.map(np.asarray, _predictions(plan, schedule, rows, solved))


@quick_jit(0)
def _solve_arguments(plan: Plan, rows: Array) -> list[SolveArguments]:
    def of(values: Array) -> list[SolveArguments]:
        extended = with_formulas(plan.formulas, values)
        return [solve_arguments(plan, region, extended) for region in plan.regions]

    return jax.vmap(of)(rows)


@quick_jit(0)
def _predictions(plan: Plan, schedule: Schedule, rows: Array, solved: Any) -> Prediction:
    return jax.vmap(functools.partial(read_prediction, plan, schedule))(rows, solved)
