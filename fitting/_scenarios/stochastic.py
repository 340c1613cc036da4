"""A study's stochastic runs."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fitting._inference.search.switches import switch_time, switches
from fitting._scenarios.run import MAX_CELLS, Run
from fitting._studies.data import StudyData, StudyError
from fitting._studies.plan import RegionPlan, RightHandSide, with_formulas
from fitting._studies.units import units_of
from fracjax.models import stochastic_runs

_FREQUENCIES: Any = np.array([[0.3 + 0j], [7.0]])


def why_not_by_chance(study: StudyData) -> tuple[str, ...]:
    """A sentence, if the model's form has no stochastic runs."""
    forms = {
        "[equations], which count no individuals": not study.model.compartmental,
        "a lag": study.model.lags,
        "an event that waits for a condition": any(event.when for event in study.events),
    }
    return tuple(
        f"There are no stochastic runs of a model with {form}."
        for form, has in forms.items()
        if has
    )[:1]


def _impulses(rhs: RightHandSide, numbers: np.ndarray, end: float) -> Iterator[tuple[float, Any]]:
    for event in rhs.events:
        times = rhs.named(event.at, numbers)
        if event.every is not None:
            times = np.arange(times[0], end, rhs.named((event.every,), numbers)[0])
        yield from (
            (time, functools.partial(rhs.changed, event, numbers=numbers)) for time in times
        )


def by_chance(
    run: Run, region: RegionPlan, times: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """A region's states and then its flows' totals, of shape (runs, times, those)."""
    rhs, extended = region.rhs, with_formulas(run.plan.formulas, run.values)
    y0, numbers = extended[list(region.initial)], extended[list(region.numbers)]
    problem, flows = run.solve_arguments(region), list(rhs.model.flows)
    ordinary = np.allclose(problem.operator.symbol(_FREQUENCIES), _FREQUENCIES, rtol=1e-9, atol=0)
    if not ordinary or problem.operator.fractal_dimension() not in (None, 1):
        raise StudyError(
            "simulate.runs: chance is defined only without memory in the operator. Set order = 1 "
            "under [parameters], and give a flow a `dwell` for memory."
        )
    size, why_not = units_of(run.study, region, extended)
    if size is None:
        raise StudyError(f"simulate.runs: {why_not}")
    if count * len(times) * len(run.regions) * (len(y0) + len(flows)) > MAX_CELLS:
        raise StudyError(
            f"simulate.runs: runs × times × (states + flows) is over the limit of {MAX_CELLS:,}. "
            "Take fewer runs, or a longer `step`."
        )
    jumps = [switch_time(run.plan, switch, run.values) for switch in switches(run.plan)]
    found = stochastic_runs(
        rhs.model,
        y0,
        times,
        lambda t: rhs.model_args(t, numbers),
        runs=count,
        seed=generator,
        t0=run.start,
        breaks=[*extended[list(region.breaks)], *rhs.breaks, *jumps],
        size=size,
        impulses=_impulses(rhs, numbers, times[-1]),
    )
    totals = found.totals[..., [flows.index(str(name)) for name in rhs.integrands]]
    return np.concatenate([found.ys, totals], axis=-1)
