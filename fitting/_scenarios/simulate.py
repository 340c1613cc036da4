"""A study's trajectories, their range over fuzzy inputs, and its stochastic runs."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import fracjax
from fitting._inference.cautions import conditions_met
from fitting._prediction.predictor import SolveArguments
from fitting._scenarios.run import Run, equation_at, output_times
from fitting._scenarios.stochastic import by_chance, why_not_by_chance
from fitting._studies.checks import as_list, as_number, whole_number
from fitting._studies.data import StudyError, Time
from fitting._studies.plan import Plan, RegionPlan, with_formulas
from fitting._studies.study import Study
from fitting._studies.units import units_of
from fracjax import runtime
from fracjax.fuzzy import Interval, Trapezoidal, Triangular
from fracjax.models import Dwelling, quoted

MAX_LEVELS = 101
MAX_FUZZY = 100
MAX_RUNS = 1_000_000
_STEPS = 400
# Each end of each band is a search of its own, and each stochastic run has rows of its own.
_FEW_STEPS = 60

Fuzzy = Interval | Triangular | Trapezoidal
Outputs = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`. Outputs are named `I`, `infection.total` or `north.I`.

    Attributes:
        study: What was simulated.
        times: Ascending. With a dated `start`, days since then.
        trajectories: Each output at `times`. A fuzzy input is at the middle of its top level.
        levels: The membership levels, ascending; empty without fuzzy inputs.
        lower: For each output, its least value at each level and time.
        upper: Its greatest.
        lower_ends: Likewise the solution with every fuzzy input at its lower end, if asked for.
        upper_ends: And with every one at its upper end. The two are no bounds.
        runs: For each output, its value in each stochastic run (rows) at each time.
        notes: What was asked for and is not defined for this model, or what to know of the result.
        peaks: For each output, its greatest value and the time of that, whatever the `times`.
        units: What was guessed of the states for the stochastic runs; empty if nothing was.
    """

    study: Study
    times: np.ndarray
    trajectories: Outputs
    levels: tuple[float, ...] = ()
    lower: Outputs = dataclasses.field(default_factory=dict)
    upper: Outputs = dataclasses.field(default_factory=dict)
    lower_ends: Outputs = dataclasses.field(default_factory=dict)
    upper_ends: Outputs = dataclasses.field(default_factory=dict)
    runs: Outputs = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    peaks: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    units: str = ""


@runtime.preferring_cpu()
def simulate(
    study: Study,
    until: Time | None = None,
    *,
    step: float | None = None,
    times: Sequence[Time] | None = None,
    outputs: Sequence[str] | None = None,
    values: Mapping[str, Any] | None = None,
    fuzzy: Mapping[str, Fuzzy] | None = None,
    levels: Sequence[float] | None = None,
    ends: bool = False,
    runs: int = 0,
    seed: int = 0,
) -> Simulation:
    """Solve a study with its fixed values, and with the starting values of what is fitted.

    Args:
        study: The study. It needs no observations.
        until: The last time, a date or a number. By default that of the data, or else 100 on.
        step: The time between outputs; by default a round one.
        times: The output times, in place of `until` and `step`.
        outputs: The states to return, and the flows whose running total to return; by default
            all states.
        values: Numbers to use in place of the study's, such as a `FitResult`'s `values`.
        fuzzy: A fuzzy number for each uncertain input, by name: `beta`, `initial.I`, `order`.
        levels: The membership levels of the bands; by default 0, 0.25, 0.5, 0.75 and 1.
        ends: Whether to solve with all lower ends, and all upper ends, as well.
        runs: How many stochastic outbreaks to add, in which individuals move by chance. The
            order must be 1.
        seed: Seeds them.

    Raises:
        StudyError: An argument is at fault.
        fracjax.SolveError: A solve failed.
    """
    run = Run(study, outputs, values)
    clock = output_times(run, until, step, times, _FEW_STEPS if fuzzy or runs else _STEPS)
    if not isinstance(ends, bool):
        raise StudyError(f"simulate.ends: must be true or false, got {quoted(ends)}.")
    if not fuzzy and (ends or levels is not None):
        raise StudyError(f"simulate.{'ends' if ends else 'levels'}: needs [fuzzy] inputs.")
    inputs = _fuzzy_inputs(run, fuzzy or {})
    cuts = _levels(levels, inputs)
    for place, number in inputs.items():
        run.values[place] = np.mean(number.cut(1))
    runs = whole_number("simulate.runs", runs, 0, MAX_RUNS)
    generator = np.random.default_rng(whole_number("simulate.seed", seed, 0, 2**63 - 1))
    notes = why_not_by_chance(study) if runs else ()
    runs *= not notes
    fields: dict[str, Any] = {}
    for prefix, region in run.regions.items():
        found = {"runs": by_chance(run, region, clock, runs, generator)} if runs else {}
        found["trajectories"], found["peaks"] = _solve(run, region, clock)
        if inputs:
            found |= _bands(run, region, clock, inputs, cuts, ends, found["trajectories"])
        for field, ys in found.items():
            named = {prefix + name: ys[..., column] for name, column in run.columns.items()}
            fields.setdefault(field, {}).update(named)
    extended = with_formulas(run.plan.formulas, run.values)
    units = units_of(study, run.plan.regions[0], extended).note if runs else ""
    notes += tuple(conditions_met(study, run.plan, run.values))
    return Simulation(study, clock, levels=cuts, notes=notes, units=units, **fields)


def _solve(run: Run, region: RegionPlan, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outputs; and their peaks, as a row of values and one of times."""
    y0, operator, args, breaks, _ = run.solve_arguments(region)
    solution = fracjax.solve(
        region.rhs,
        y0,
        times,
        operator,
        args,
        breaks=breaks if len(breaks) else None,
        peaks=True,
        **run.options,
        **region.rhs.extras(),
    )
    return np.asarray(solution.ys), np.array([solution.peak, solution.peak_time])


def _fuzzy_inputs(run: Run, fuzzy: Mapping[str, Fuzzy]) -> dict[int, Fuzzy]:
    if len(fuzzy) > MAX_FUZZY:
        raise StudyError(f"fuzzy: at most {MAX_FUZZY} inputs, got {len(fuzzy):,}.")
    breaks = run.plan.sources(ref for region in run.regions.values() for ref in region.breaks)
    places = run.places("fuzzy", fuzzy)
    for place, (name, number) in zip(places, fuzzy.items(), strict=True):
        if not isinstance(number, Fuzzy):
            raise StudyError(f"fuzzy.{name}: must be from fracjax.fuzzy, got {quoted(number)}.")
        if place in breaks or place == run.plan.start:
            kind = "a break" if place in breaks else "the start"
            raise StudyError(f"fuzzy.{name}: {kind} cannot be fuzzy. Vary it in a sweep.")
        run.checked(f"fuzzy.{name}", place, number.cut(0))
    return dict(zip(places, fuzzy.values(), strict=True))


def _levels(given: Any, inputs: Mapping[int, Fuzzy]) -> tuple[float, ...]:
    if given is None:
        return (0.0, 0.25, 0.5, 0.75, 1.0) if inputs else ()
    key = "simulate.levels"
    levels = sorted({as_number(key, level) for level in as_list(key, given)})
    if not 1 <= len(levels) <= MAX_LEVELS or levels[0] < 0 or levels[-1] > 1:
        raise StudyError(f"{key}: needs 1 to {MAX_LEVELS} numbers, each from 0 to 1.")
    return tuple(levels)


class _ByName:
    """A region's equation as functions of the study's numbers by name, which messages then use."""

    def __init__(self, plan: Plan, region: RegionPlan, names: tuple[str, ...]):
        self.plan, self.region, self.names = plan, region, names

    def _equation(self, args: Mapping[str, Any]) -> SolveArguments:
        values = jnp.array([args[name] for name in self.names], dtype=float)
        return equation_at(self.plan, self.region, values)

    def __call__(self, t: Array, y: Array, args: Mapping[str, Any], *past: Array) -> Array:
        return self.region.rhs(t, y, self._equation(args).args, *past)

    def adapted(self, function: Callable) -> Callable:
        """An event's or a lag's function, whose last argument is the region's numbers."""
        return lambda *given: function(*given[:-1], self._equation(given[-1]).args)

    @property
    def dwelling(self) -> Dwelling | None:
        found = self.region.rhs.dwelling
        return found and found.adapted(self.adapted)

    def initial(self, args: Mapping[str, Any]) -> Array:
        return self._equation(args).y0

    def operator(self, args: Mapping[str, Any]) -> fracjax.Operator:
        return self._equation(args).operator


# Compiled programs are found by the identity of the functions.
_by_name = functools.lru_cache(maxsize=32)(_ByName)


def _bands(
    run: Run,
    region: RegionPlan,
    times: np.ndarray,
    inputs: Mapping[int, Fuzzy],
    levels: tuple[float, ...],
    ends: bool,
    crisp: np.ndarray,
) -> dict[str, np.ndarray]:
    fields = ["lower", "upper", *(["lower_ends", "upper_ends"] if ends else [])]
    own = {place: inputs[place] for place in run.inputs(region) & inputs.keys()}
    if not own:
        return dict.fromkeys(fields, np.broadcast_to(crisp, (len(levels), *crisp.shape)))
    args = {
        parameter.name: own.get(k, float(run.values[k]))
        for k, parameter in enumerate(run.parameters)
    }
    named, breaks = _by_name(run.plan, region, tuple(args)), run.solve_arguments(region).breaks
    operator: Any = named.operator if region.operator else fracjax.Caputo(1.0)
    problem = named, named.initial, times, operator, args
    options: dict[str, Any] = {"levels": levels, "breaks": breaks if len(breaks) else None}
    options |= run.options | region.rhs.extras(named.adapted)
    bands = fracjax.fuzzy.bands(*problem, **options)
    found = [bands.lower, bands.upper]
    if ends:
        found += fracjax.fuzzy.lower_and_upper_ends(*problem, **options)
    return dict(zip(fields, found, strict=True))
