"""What `simulate` and `sweep` share: a study's equations, its outputs and its output times."""

import dataclasses
import datetime
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fitting._base.clock import origin
from fitting._base.words import moment
from fitting._prediction.predictor import SolveArguments, solve_arguments, solver_options
from fitting._studies.checks import as_list, as_number, check_choice
from fitting._studies.covariates import check_covered
from fitting._studies.data import StudyError
from fitting._studies.dates import typed_time
from fitting._studies.parameters import RANGES
from fitting._studies.plan import Plan, RegionPlan, with_formulas
from fitting._studies.reporting import last_time
from fitting._studies.resolution import resolve
from fitting._studies.study import Study
from fracjax.models import quoted, suggestion

MAX_TIMES = 100_000
MAX_CELLS = 50_000_000
_SPAN_WITHOUT_DATA = 100.0


class Run:
    """A study made ready to solve without its observations.

    Attributes:
        values: The vector of the study's numbers.
        regions: Each region's plan, under the prefix of its outputs' names.
        columns: For each output, its place in a region's state.
    """

    def __init__(self, study: Study, outputs: Any = None, values: Mapping[str, Any] | None = None):
        resolved = resolve(study)
        # Values may be varied past the bounds of a fit.
        self.study, self.parameters, self.plan = (
            study,
            resolved.parameters,
            resolved.plan._replace(low_terms=False),
        )
        self._places = {parameter.name: place for place, parameter in enumerate(self.parameters)}
        self.values = resolved.values.astype(float)
        for name, value in (values or {}).items():
            check_choice("values", name, self._places)
            place = self._places[name]
            self.values[place] = self.checked(f"values.{name}", place, [value])[0]
        self.columns, flows = _columns(study, outputs)
        delays = (delay.dwell for region in self.plan.regions for delay in region.rhs.delayed)
        self._of_delays = {name for dwell in delays for name in dwell.numbers.values()}
        prefixes = [f"{name}." for name in study.regions] or [""]
        self.regions = {
            prefix: region._replace(
                rhs=dataclasses.replace(region.rhs, integrands=flows, delayed=())
            )
            for prefix, region in zip(prefixes, self.plan.regions, strict=True)
        }

    @property
    def start(self) -> float:
        """When the initial state holds, on the model's clock."""
        return float(self.plan.start_at(self.values))

    @property
    def options(self) -> dict[str, Any]:
        return {"t0": self.start, **solver_options(self.plan)}

    @property
    def named_values(self) -> dict[str, float]:
        return {each.name: x for each, x in zip(self.parameters, self.values.tolist(), strict=True)}

    @property
    def used(self) -> set[int]:
        """The places in `values` on which any region's solution depends."""
        places = set().union(*map(self.inputs, self.regions.values()))
        return {place for place in places if self.parameters[place].kind != "effect"}

    @property
    def outputs(self) -> list[str]:
        return [prefix + name for prefix in self.regions for name in self.columns]

    def with_rows(self, places: list[int], rows: np.ndarray) -> np.ndarray:
        """The `values` for each row, which holds those at these places."""
        values = np.tile(self.values, (len(rows), 1))
        values[:, places] = rows
        return values

    def solve_arguments(self, region: RegionPlan) -> SolveArguments:
        return equation_at(self.plan, region, self.values)

    def inputs(self, region: RegionPlan) -> set[int]:
        """The places in `values` on which a region's solution depends."""
        pairs = itertools.zip_longest(region.numbers, region.rhs.constants)
        numbers = [ref for ref, name in pairs if name not in self._of_delays]
        return self.plan.sources([*numbers, *region.initial, *region.operator_refs])

    def places(self, key: str, names: Iterable[str]) -> list[int]:
        """Where these names stand in `values`. One that could change nothing is refused."""
        used = self.used | {self.plan.start}
        known = {name: place for name, place in self._places.items() if place in used}
        for name in names:
            if name == "start" and name not in known:
                raise StudyError(
                    f"{key}: to vary the start, write it as a table under [model]: "
                    f"start = {{ start = {self.study.start} }}."
                )
            if name not in known:
                raise StudyError(
                    f"{key}: {quoted(name)} is not a number of the equations; an expression "
                    f"cannot be varied, but what it uses can. {suggestion(name, known)}"
                )
        return [known[name] for name in names]

    def checked(self, key: str, place: int, given: Any) -> np.ndarray:
        """Numbers, or dates for a time, that the parameter at `place` may take."""
        kind = self.parameters[place].kind
        if hasattr(given, "__array__") and np.asarray(given).dtype.kind in "iuf":
            numbers = np.asarray(given, dtype=float)
        else:
            items = as_list(key, np.asarray(given) if hasattr(given, "__array__") else given)
            numbers = np.array(
                [
                    typed_time(key, x, self.study) if kind == "time" else as_number(key, x)
                    for x in items
                ]
            )
        if numbers.ndim != 1 or not numbers.size:
            raise StudyError(f"{key}: must be a list of at least one number.")
        for end in (numbers.min(), numbers.max()):
            RANGES[kind].check(key, end)
        return numbers


def equation_at(plan: Plan, region: RegionPlan, values: Any) -> SolveArguments:
    return solve_arguments(plan, region, with_formulas(plan.formulas, values))


def _each_group(study: Study, name: Any) -> list[Any]:
    """The outputs that a name stands for."""
    model, family = study.model, str(name).removesuffix(".total")
    axes = model.groups.families([*model.states, *model.flows]).get(family)
    return model.groups.names(family, axes) if axes else [name]


def _columns(study: Study, outputs: Any) -> tuple[dict[str, int], tuple[str, ...]]:
    """Each output's place in the state, and the flows to integrate after the model's states."""
    states, key = study.model.states, "simulate.outputs"
    names = states if outputs is None else as_list(key, outputs)
    if not names:
        raise StudyError(f"{key}: must name at least one state or flow.")
    totals = {f"{flow}.total": flow for flow in study.model.flows}
    names = tuple(totals.get(name, name) if isinstance(name, str) else name for name in names)
    known = {*states, *study.model.flows}
    names = tuple(own for name in names for own in _each_group(study, name))
    for name in names:
        if not isinstance(name, str) or name not in known:
            check_choice(key, name, [*states, *study.model.flows])
    flows = tuple(dict.fromkeys(name for name in names if name not in states))
    places = {name: place for place, name in enumerate(states + flows)}
    return {name if name in states else f"{name}.total": places[name] for name in names}, flows


def output_times(
    run: Run, until: Any, step: Any, times: Sequence[Any] | None, most_steps: int
) -> np.ndarray:
    """The clock times to report: those given, or else even steps from the start."""
    study, first = run.study, run.start
    if times is None:
        last = _last_time(study, first, until)
        clock = even_times(origin(study.start), first, last, step, most_steps)
    elif until is not None or step is not None:
        raise StudyError("simulate.times: give either `times`, or `until` and `step`.")
    else:
        key = "simulate.times"
        if hasattr(times, "__array__"):
            dated = np.asarray(times).dtype.kind == "M"
            times = np.asarray(times, "datetime64[D]" if dated else None).tolist()
        items = as_list(key, times)
        if not 1 <= len(items) <= MAX_TIMES:
            raise StudyError(f"{key}: needs 1 to {MAX_TIMES:,} times, got {len(items):,}.")
        clock = np.unique([typed_time(key, time, study) for time in items])
        if clock[0] < first:
            raise StudyError(f"{key}: must not be before the start, {moment(first, study.start)}.")
    if (
        isinstance(study.start, datetime.date)
        and clock[-1] > (datetime.date.max - study.start).days
    ):
        raise StudyError("simulate: the last time is past the year 9999. Give an earlier `until`.")
    if len(clock) * len(run.regions) * len(study.model.states) > MAX_CELLS:
        raise StudyError(f"simulate: times × states is over the limit of {MAX_CELLS:,}.")
    check_covered(study, first, clock[-1])
    return clock


def _last_time(study: Study, first: float, until: Any) -> float:
    if until is None:
        last = last_time(study) if study.observations else first
        return last if last > first else first + _SPAN_WITHOUT_DATA
    last = typed_time("simulate.until", until, study)
    if not 1e-100 < last - first < 1e100:
        raise StudyError(
            f"simulate.until: must be after the start, {moment(first, study.start)}, got {until}."
        )
    return last


def even_times(zero: float, first: float, last: float, step: Any, most_steps: int) -> np.ndarray:
    """The first and the last time, and between them whole steps from the clock's `zero`."""
    span = last - first
    if not span > 0:
        raise StudyError(f"model.start: {first:g} is too large to count time from.")
    if step is None:
        power = 10.0 ** math.floor(math.log10(span / most_steps))
        step = next(size * power for size in (1, 2, 5, 10) if size * power >= span / most_steps)
    elif not as_number("simulate.step", step) > span / MAX_TIMES:
        raise StudyError(
            f"simulate.step: must be above {span / MAX_TIMES:g}, since the limit is "
            f"{MAX_TIMES:,} times, got {step}."
        )
    least, most = (math.ceil((time - zero) / step - 1e-9) for time in (first, last))
    # Rounding makes 0.3 of three steps of 0.1.
    offsets = [float(f"{count * step:.14g}") for count in range(least, most)]
    return np.unique(np.concatenate([[first], np.maximum(zero + np.array(offsets), first), [last]]))
