"""Solving a study for many rows of values: for draws, refits, forecasts, sweeps and analyses."""

import functools
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

import fracjax
from fitting._base.progress import Progress, silent
from fitting._prediction.blocks import in_blocks, over_live
from fitting._prediction.predictor import (
    Prediction,
    SolveArguments,
    call_solver,
    predict,
    read_prediction,
    read_solution,
    solve_arguments,
)
from fitting._prediction.schedule import Schedule
from fitting._studies.plan import Plan, RegionPlan, with_formulas
from fracjax import runtime

T = TypeVar("T")

# Solves times states. With fewer, going one by one ends before a shared mesh would have compiled.
_MUCH_WORK = 150_000
# A core is worth starting for so many rows; and progress is reported after so many.
_ROWS_A_CORE, _ROWS_A_REPORT = 8, 256


def starts_quickly(plan: Plan, count: int) -> bool:
    """Whether so many rows are done sooner one by one."""
    return count * sum(len(region.initial) for region in plan.regions) < _MUCH_WORK


@runtime.quick_jit(0, 1, seldom=True)
def _equations(plan: Plan, region: RegionPlan, rows: Array) -> SolveArguments:
    return jax.vmap(lambda row: solve_arguments(plan, region, with_formulas(plan.formulas, row)))(
        rows
    )


def solve_rows(
    solver: Callable[..., T],
    plan: Plan,
    region: RegionPlan,
    rows: np.ndarray,
    varied: Collection[int],
    times: np.ndarray,
    **options: Any,
) -> T:
    """`solve_batch` or `summarize_batch` of a region, for rows that differ in `varied` places."""
    # Members that share their operator and their breaks are the cheapest, so batch what varies.
    refs = {"y0": region.initial, "breaks": region.breaks}
    refs |= {} if plan.ordinary else {"operator": tuple(region.operator_refs)}
    over = ["args", *(name for name in refs if plan.sources(refs[name]) & set(varied))]
    batched = jax.device_get(_equations(plan, region, rows))
    shared = jax.tree.map(lambda x: x[0], batched)
    problem = shared._replace(**{name: getattr(batched, name) for name in over})
    return call_solver(
        functools.partial(solver, over=over, **options), plan, region.rhs, times, problem
    )


@runtime.quick_jit(0)
def _one_by_one(plan: Plan, schedule: Schedule, block: Array, count: Array) -> Prediction:
    return over_live(lambda values: predict(plan, schedule, values), block, count)


@runtime.quick_jit(0)
def _read(plan: Plan, schedule: Schedule, rows: Array, solved: Any) -> Prediction:
    return jax.vmap(functools.partial(read_prediction, plan, schedule))(rows, solved)


def predict_rows(
    plan: Plan, schedule: Schedule, rows: np.ndarray, progress: Progress = silent
) -> Prediction:
    """`predict` for each row, as NumPy arrays with a leading axis."""
    # The members of a batch share their times, and their operator's form.
    if starts_quickly(plan, len(rows)) or plan.times_move or plan.weight is not None:
        program, workers = functools.partial(_one_by_one, plan, schedule), runtime.cores()
        parts, size = [], len(rows) if progress is silent else _ROWS_A_REPORT
        for first in range(0, len(rows), size):
            progress("Forecasting", first, len(rows))
            part = rows[first : first + size]
            parts.append(in_blocks(program, part, min(workers, 1 + len(part) // _ROWS_A_CORE)))
        progress("Forecasting", len(rows), len(rows))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    varied, solved = np.flatnonzero(np.ptp(rows, axis=0)).tolist(), []
    for done, region in enumerate(plan.regions):
        progress("Forecasting", done, len(plan.regions))
        solution = solve_rows(fracjax.solve_batch, plan, region, rows, varied, schedule.times)
        solved.append(read_solution(solution))
    return jax.device_get(_read(plan, schedule, rows, solved))
