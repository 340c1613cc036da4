"""`analyze`: from a study, or a fit of it, to all that a paper says of its model."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import fracjax
from fitting._base.clock import origin
from fitting._base.errors import InputError
from fitting._base.progress import Progress, shown
from fitting._base.words import listed
from fitting._inference.result import FitResult
from fitting._inference.search.transmission import about_r0
from fitting._scenarios.analysis import threshold
from fitting._scenarios.analysis.courses import courses, for_analysis, survival
from fitting._scenarios.analysis.ranges import Ranges, chosen_ranges, given_ranges, orders_of
from fitting._scenarios.analysis.sensitivity import Sensitivity, sensitivity
from fitting._scenarios.analysis.threshold import Contour, Equilibrium
from fitting._scenarios.run import Run, even_times, output_times
from fitting._studies.checks import as_list, as_number, whole_number
from fitting._studies.data import StudyError, Time
from fitting._studies.failures import failure
from fitting._studies.study import Study
from fracjax import analysis, runtime
from fracjax.models import quoted

MAX_SAMPLES = 32_768
_MOST_CURVES = 8
_STEPS = 400
_ORDERS = (1.0, 0.9, 0.8, 0.7, 0.6)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` returns. With regions, R0 and the equilibria are those of the first.

    Attributes:
        study: What was analysed.
        values: Its numbers.
        times: When each solution was read: those asked for, and more if they are few.
        curves: For each order, the states at those times, after their sums over any groups.
        R0: With the rates of the start; None if the model has none.
        indices: (p / R0) ∂R0/∂p for each number p.
        contour: R0 over the two numbers that move it most.
        equilibria: With the rates of the start.
        ranges: Those of the `sensitivity`, each sampled uniformly.
        sensitivity: None if there is nothing to vary.
        headlines: The outputs that the page draws.
        notes: By section, why it is missing, or what to know in reading it.
        growth_rate: Of a model with dwell times and an R0, in the same population as R0.
        generation_interval: Its mean, likewise.
        survival: For each dwell flow, some times and the share who wait longer than each.
    """

    study: Study
    values: Mapping[str, float]
    times: np.ndarray
    curves: Mapping[float, Mapping[str, np.ndarray]]
    R0: float | None
    indices: Mapping[str, float]
    contour: Contour | None
    equilibria: tuple[Equilibrium, ...]
    ranges: Mapping[str, tuple[float, float]]
    sensitivity: Sensitivity | None
    headlines: tuple[str, ...]
    notes: Mapping[str, str]
    growth_rate: float | None = None
    generation_interval: float | None = None
    survival: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


@runtime.preferring_cpu()
def analyze(
    study: Study | FitResult,
    until: Time | None = None,
    *,
    vary: Mapping[str, Sequence[Time]] | None = None,
    samples: int = 2000,
    seed: int = 0,
    orders: Sequence[float] | None = None,
    step: float | None = None,
    times: Sequence[Time] | None = None,
    values: Mapping[str, Any] | None = None,
    progress: bool | Progress | None = None,
) -> Analysis:
    """R0, equilibria, curves at several orders and global sensitivity.

    The arguments not listed here are those of `simulate`.

    Args:
        study: A study, at its fixed and starting values; or a fit, at its estimates.
        vary: For each name, `(low, high)`. By default, a quarter either way of each rate, and the
            order.
        samples: For the rank correlations. Sobol indices take that many, rounded down to a power
            of 2, for each name and for two more.
        seed: Seeds the design.
        orders: Of the curves; by default 0.6 to 1, and the study's own.
        progress: As for `fit`.
    """
    if isinstance(study, FitResult):
        values = {**study.values, **(values or {})}
        study = study.study
    if not isinstance(study, Study):
        raise InputError(f"study: must be a Study, or what `fit` returns, got {quoted(study)}.")
    run, notes = Run(study, None, values), dict[str, str]()
    used = [run.parameters[k] for k in sorted(run.used)]
    if starts := [x.name for x in used if x.fitted and x.name not in (values or {})]:
        notes["values"] = (
            f"This is at the starting {'value' if len(starts) == 1 else 'values'} of "
            f"{listed(starts)}. For the estimates, analyse a fit (--fit)."
        )
    clock = output_times(run, until, step, times, _STEPS)
    if len(clock) < _STEPS / 4 and clock[-1] > run.start:
        # A curve through so few would show corners.
        finer = even_times(origin(study.start), run.start, clock[-1], None, _STEPS)
        clock = np.union1d(clock, finer)
    samples = whole_number("analysis.samples", samples, 64, MAX_SAMPLES)
    seed = whole_number("analysis.seed", seed, 0, 2**63 - 1)
    ranges, wanted = {} if vary is None else given_ranges(run, vary), _orders(run, orders)
    # Each program compiles on one core, so two are under way at a time.
    with shown(progress) as report, ThreadPoolExecutor(1) as pool:

        def aside(function: Callable[..., Any], *arguments: Any) -> Future:
            return pool.submit(runtime.with_caller_settings(function), run, *arguments, notes)

        reproduction = aside(_reproduction)
        if vary is None:
            ranges, notes["ranges"] = chosen_ranges(run, lambda: reproduction.result()[1])
        contour, equilibria = aside(_contour, reproduction, ranges), aside(_equilibria)
        solvable = for_analysis(run)
        curves = _curves(solvable, clock, wanted, ranges, notes)
        found, headlines = (
            sensitivity(solvable, clock, ranges, samples, seed, report, pool)
            if ranges
            else (None, [])
        )
    if found is None:
        notes["ranges"] = "The study has no number to vary. Name its rates under [parameters]."
    number, indices = reproduction.result()
    return Analysis(
        study,
        run.named_values,
        clock,
        curves,
        number,
        indices,
        contour.result(),
        equilibria.result(),
        ranges,
        found,
        tuple(headlines),
        dict(sorted(notes.items())),
        *(threshold.growth(run) if number and study.model.dwells else (None, None)),
        survival(run),
    )


def _orders(run: Run, given: Any) -> list[float]:
    own = {run.named_values[each.name] for each in orders_of(run)}
    if given is None:
        # A curve too near the study's own would hide it.
        usual = {
            order for order in _ORDERS if len(own) != 1 or not 0 < abs(order - min(own)) < 0.03
        }
        return sorted(usual | (own if len(own) == 1 else set()), reverse=True)
    key = "analysis.orders"
    orders = sorted({as_number(key, order) for order in as_list(key, given)}, reverse=True)
    if not 1 <= len(orders) <= _MOST_CURVES:
        raise StudyError(f"{key}: needs 1 to {_MOST_CURVES} orders, got {len(orders):,}.")
    for each in orders_of(run):
        run.checked(key, run.parameters.index(each), orders)
    return orders


def _reproduction(run: Run, notes: dict[str, str]) -> tuple[float | None, dict[str, float]]:
    try:
        analysis.infection(run.study.model)
        found = threshold.r0_and_indices(run)
        notes["population"] = about_r0(run.plan, 0, run.values)
        return found
    except analysis.AnalysisError as error:
        notes["R0"] = f"There is no R0. {error}"
    return None, {}


def _contour(
    run: Run, reproduction: Future, ranges: Ranges, notes: dict[str, str]
) -> Contour | None:
    _, indices = reproduction.result()
    if (contour := threshold.contour(run, indices, ranges)) is None and indices:
        notes["contour"] = "There is no contour, since R0 depends on fewer than two numbers."
    return contour


def _equilibria(run: Run, notes: dict[str, str]) -> tuple[Equilibrium, ...]:
    try:
        analysis.infection(run.study.model)
        return tuple(threshold.equilibria(run))
    except analysis.AnalysisError as error:
        notes["equilibria"] = f"Equilibria are sought only as those of an epidemic. {error}"
    return ()


def _curves(
    run: Run, clock: np.ndarray, orders: list[float], ranges: Ranges, notes: dict[str, str]
) -> dict[float, Any]:
    own = [each.name for each in orders_of(run)]
    if run.study.model.dwells:
        orders = [1.0] if ranges else []
    elif not own:
        notes["curves"] = (
            "There are no curves at several orders, since the operator has no one order to set."
        )
        orders = []
    if not orders:
        return {}
    # A batch over the same numbers as the design's is the same program.
    names, values = list(dict.fromkeys([*ranges, *own])), run.named_values
    rows = [[order if name in own else values[name] for name in names] for order in orders]
    states, status, reached = courses(run, names, np.array(rows), clock)
    for k in np.flatnonzero(status)[:1]:
        cause = failure(fracjax.Status(status[k]), reached[k], run.study.start)
        notes["curves"] = f"Orders that fail are left out. At {orders[k]:g}: {cause}"
    return {
        order: {name: ys[k] for name, ys in states.items()}
        for k, order in enumerate(orders)
        if not status[k]
    }
