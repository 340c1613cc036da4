"""The solutions that an analysis reads: its curves and its design share one compiled program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import fracjax
from fitting._scenarios.batch import solve_rows
from fitting._scenarios.run import Run
from fitting._studies.plan import infection_of
from fracjax.models import Model

#: Unless the study sets its own. Indices have two digits, and a tighter one doubles the work.
RTOL = 1e-6


class Courses(NamedTuple):
    """Each has a row for each member. One that failed in any region is NaN throughout."""

    #: By name, at each time: the states, and with strata their sums over the groups.
    states: dict[str, np.ndarray]
    #: By region's prefix, the new infections up to the last time; empty without an infection.
    final_sizes: dict[str, np.ndarray]
    status: np.ndarray
    t_reached: np.ndarray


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


def courses(
    run: Run,
    names: Sequence[str],
    rows: np.ndarray,
    times: np.ndarray,
    report: Callable[[float], None] = lambda share: None,
    quick_start: bool = False,
) -> Courses:
    """Of a run made `for_analysis`. `report` is told the share that is done."""
    model, places = run.study.model, run.places("analysis", names)
    solutions = [
        solve_rows(
            fracjax.solve_batch,
            run,
            region,
            places,
            rows,
            times,
            progress=lambda done, total, k=k: report((k + done / total) / len(run.regions)),
            quick_start=quick_start,
        )
        for k, region in enumerate(run.regions.values())
    ]
    codes = np.array([solution.status for solution in solutions])
    first_failure = np.argmax(codes != 0, axis=0), np.arange(len(rows))
    status = codes[first_failure]
    states, final_sizes, groups = dict[str, np.ndarray](), {}, sums_of(model)
    for prefix, solution in zip(run.regions, solutions, strict=True):
        ys = np.where(status[:, None] == 0, np.moveaxis(np.asarray(solution.ys), -1, 0), np.nan)
        own = dict(zip(model.states, ys, strict=False))
        sums = {k: np.sum([own[x] for x in parts], axis=0) for k, parts in groups.items()}
        states |= {prefix + name: y for name, y in (sums | own).items()}
        if len(totals := ys[len(own) :]):
            final_sizes[prefix] = totals[..., -1].sum(axis=0)
    reached = np.array([solution.t_reached for solution in solutions])
    return Courses(states, final_sizes, status, reached[first_failure])
