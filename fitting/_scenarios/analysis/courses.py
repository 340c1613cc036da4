"""The solutions that an analysis reads: its curves and its design, of a run `for_analysis`."""

from collections.abc import Callable, Sequence

import numpy as np

import fracjax
from fitting._prediction.ensemble import solve_rows, starts_quickly
from fitting._scenarios.outcomes import (
    SUMMARIES,
    first_failures,
    peak_times,
    summarize_rows,
)
from fitting._scenarios.run import Run
from fitting._studies.plan import infection_of, with_formulas
from fitting._studies.resolution.dwell import dwell_times
from fracjax.models import Model

#: Unless the study sets its own. Indices have two digits, and a tighter one doubles the work.
RTOL = 1e-6


def sums_of(model: Model) -> dict[str, list[str]]:
    """Each compartment that has groups, with its states."""
    families = model.groups.families(model.states)
    return {k: model.groups.names(k, families[k]) for k in model.compartments if k in families}


def for_analysis(given: Run) -> Run:
    """The run at our tolerance, with a total of each flow of new infections after its states."""
    model, infection = given.study.model, infection_of(given.study.model)
    flows = infection.flows if infection else ()
    run = Run(given.study, [*model.states, *flows], given.named_values)
    if run.plan.method in (None, "radau"):
        run.plan = run.plan._replace(rtol=given.study.rtol or RTOL)
    # An ordinary integral of a flow under memory can pass the population. This one is in step
    # with the states: in a closed population it is the fall in susceptibles.
    ends = [model.flows[name] for name in flows]
    kin = tuple(model.states.index(str(flow.source or flow.target)) for flow in ends)
    run.regions = {name: region._replace(kin=kin) for name, region in run.regions.items()}
    return run


def _with_sums(model: Model) -> tuple[list[str], Callable[[np.ndarray], np.ndarray]]:
    """The names of the groups' sums and of the states, and what puts the sums before a solution."""
    groups = sums_of(model)
    columns = [list(map(model.states.index, parts)) for parts in groups.values()]

    def extended(ys: np.ndarray) -> np.ndarray:
        sums = [ys[..., own].sum(axis=-1, keepdims=True) for own in columns]
        return np.concatenate([*sums, ys], axis=-1) if sums else ys

    return [*groups, *model.states], extended


def courses(
    run: Run, names: Sequence[str], rows: np.ndarray, times: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """By name, each row's states at those times; and its `status` and `t_reached`."""
    places, (states, extended) = run.places("analysis", names), _with_sums(run.study.model)
    values = run.with_rows(places, rows)
    regions = [
        solve_rows(fracjax.solve_batch, run.plan, region, values, places, times, quick_start=True)
        for region in run.regions.values()
    ]
    found = {
        prefix + name: ys
        for prefix, solution in zip(run.regions, regions, strict=True)
        for name, ys in zip(
            states, np.moveaxis(extended(np.asarray(solution.ys)), -1, 0), strict=False
        )
    }
    return found, *first_failures(regions)


def summaries(
    run: Run,
    names: Sequence[str],
    rows: np.ndarray,
    times: np.ndarray,
    report: Callable[[float], None],
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """By name, each row's final size and its states' `SUMMARIES`; and its status."""
    places, (states, extended) = run.places("analysis", names), _with_sums(run.study.model)
    options = {"outputs": extended, "quick_start": starts_quickly(run.plan, len(rows))}
    status, found = summarize_rows(run, places, rows, peak_times(run, times), report, **options)
    sizes, outputs = {}, dict[str, np.ndarray]()
    for prefix, own in zip(run.regions, found.transpose(1, 2, 3, 0), strict=True):
        for state, values in zip(states, own, strict=False):
            outputs |= {f"{prefix}{state}.{x}": y for x, y in zip(SUMMARIES, values, strict=True)}
        if len(totals := own[len(states) :]):
            sizes[f"{prefix}final_size"] = totals[:, SUMMARIES.index("final")].sum(axis=0)
    return sizes | outputs, status


def survival(run: Run) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each of the first region's dwell flows, times and the share who wait longer."""
    region = next(iter(run.regions.values()))
    numbers = with_formulas(run.plan.formulas, run.values)[list(region.numbers)]
    found = {name: dwell.at(own) for name, dwell, own in dwell_times(region.rhs, numbers)}
    longest = max((each.typical for each in found.values()), default=1.0)
    ages = np.linspace(0, 3 * longest, 200)
    return {name: (ages, each.survival(ages)) for name, each in found.items()}
