"""A study's equations for many rows of numbers, handed to the solver as one batch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

import fracjax
from fitting._prediction.predictor import SolveArguments
from fitting._scenarios.run import Run, equation_at
from fitting._studies.plan import Plan, RegionPlan
from fracjax.runtime import quick_jit

T = TypeVar("T")
SUMMARIES = ("peak", "peak_time", "final")

# Solves times states. With fewer, going one by one ends before a shared mesh would have compiled.
_MUCH_WORK = 150_000


def starts_quickly(run: Run, count: int) -> bool:
    """Whether so many rows are done sooner with the solver's `quick_start`."""
    return count * len(run.regions) * len(run.study.model.states) < _MUCH_WORK


@quick_jit(0, 1, seldom=True)
def _solve_arguments(
    plan: Plan, region: RegionPlan, values: Array, places: Array, rows: Array
) -> SolveArguments:
    return jax.vmap(lambda row: equation_at(plan, region, values.at[places].set(row)))(rows)


def solve_rows(
    solver: Callable[..., T],
    run: Run,
    region: RegionPlan,
    places: list[int],
    rows: np.ndarray,
    times: np.ndarray,
    **options: Any,
) -> T:
    """`solve_batch` or `summarize_batch`, with each row at these places of the run's values."""
    # Members that share their operator and their breaks are the cheapest, so batch what varies.
    refs = {"y0": region.initial, "operator": region.operator_refs, "breaks": region.breaks}
    over = ["args", *(name for name in refs if run.plan.sources(refs[name]) & set(places))]
    batched = jax.device_get(_solve_arguments(run.plan, region, run.values, np.array(places), rows))
    varied = {name: getattr(batched, name) for name in over}
    y0, operator, args, breaks, _ = run.solve_arguments(region)._replace(**varied)
    return solver(
        region.rhs,
        y0,
        times,
        operator,
        args,
        over=over,
        breaks=breaks if breaks.size else None,
        throw=False,
        **run.options | region.rhs.extras() | options,
    )


def peak_times(run: Run, times: np.ndarray) -> np.ndarray:
    """The outputs that peaks need. The default method finds them between any."""
    return times[-1:] if run.plan.method in (None, "radau") else times


def first_failures(regions: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each member's `status` and `t_reached` in the first region where it failed, if it did."""
    codes = np.array([each.status for each in regions])
    first = np.argmax(codes != 0, axis=0), np.arange(codes.shape[1])
    return codes[first], np.array([each.t_reached for each in regions])[first]


def summarize_rows(
    run: Run,
    places: list[int],
    rows: np.ndarray,
    times: np.ndarray,
    report: Callable[[float], None] = lambda share: None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's status, and its `SUMMARIES` by region and by column, which are NaN if it failed.

    `report` is told the share that is done.
    """
    regions = [
        solve_rows(
            fracjax.summarize_batch,
            run,
            region,
            places,
            rows,
            times,
            quantiles=(),
            progress=lambda done, total, k=k: report((k + done / total) / len(run.regions)),
            **options,
        )
        for k, region in enumerate(run.regions.values())
    ]
    status, _ = first_failures(regions)
    found = np.array([[getattr(each, name) for name in SUMMARIES] for each in regions], float)
    found = found.transpose(2, 0, 3, 1)
    found[status != 0] = np.nan
    return status, found
