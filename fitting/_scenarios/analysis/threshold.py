"""R0 with its indices and its contour, and the equilibria with their stability."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fracjax
from fitting._inference.search.transmission import basic_numbers
from fitting._scenarios.analysis.ranges import Ranges
from fitting._scenarios.run import Run
from fitting._studies.plan import Plan, with_formulas
from fracjax import analysis
from fracjax.runtime import quick_jit

_CONTOUR_POINTS = 31


class Contour(NamedTuple):
    """R0 over two numbers: `values[i, j]` is at `ys[i]` and `xs[j]`."""

    names: tuple[str, str]
    xs: np.ndarray
    ys: np.ndarray
    values: np.ndarray


class Equilibrium(NamedTuple):
    """A state at rest. One that only counts is infinite if it keeps growing.

    Attributes:
        kind: `disease-free` or `endemic`.
        stability: Under the study's operator: `stable`, `unstable`, `undecided`, or why it is none.
        critical_order: Under one Caputo order, it is unstable above this; None if unknown.
    """

    kind: str
    state: dict[str, float]
    stability: str
    critical_order: float | None


@quick_jit(0, seldom=True)
def _r0_and_slopes(plan: Plan, values: Array) -> tuple[Array, Array]:
    region = plan.regions[0]

    def r0(values: Array) -> tuple[Array, Array]:
        extended, t = with_formulas(plan.formulas, values), plan.start_at(values)
        numbers, y0 = (extended[np.array(refs, int)] for refs in (region.numbers, region.initial))
        args = region.rhs.model_args(t, numbers)
        number = analysis.reproduction_number(region.rhs.model, args, t=t, y0=jnp.asarray(y0))
        return number, number

    return jax.jacfwd(r0, has_aux=True)(values)[::-1]


def r0_and_indices(run: Run) -> tuple[float, dict[str, float]]:
    """The first region's R0, and (p / R0) ∂R0/∂p for each number of its equations."""
    region = run.plan.regions[0]
    number, slopes = map(np.asarray, _r0_and_slopes(run.plan, run.values))
    if not np.isfinite(number):
        extended = with_formulas(run.plan.formulas, run.values)
        args = region.rhs.model_args(run.start, extended[list(region.numbers)])
        # Outside a trace the cause is put in words.
        analysis.reproduction_number(
            region.rhs.model, args, t=run.start, y0=extended[list(region.initial)]
        )
    indices = slopes * run.values / (number or np.nan) + 0.0
    rates = run.plan.sources(region.numbers) & run.used
    return float(number), {
        each.name: float(indices[place])
        for place, each in enumerate(run.parameters)
        if each.kind != "time"
        and np.isfinite(indices[place])
        and (place in rates or abs(indices[place]) > 1e-9)
    }


def growth(run: Run) -> tuple[float | None, float | None]:
    """The first region's growth rate and mean generation interval, at order 1."""
    region, extended = run.plan.regions[0], with_formulas(run.plan.formulas, run.values)
    given = region.rhs.model, region.rhs.model_args(run.start, extended[list(region.numbers)])
    at: dict[str, Any] = {"t": run.start, "y0": extended[list(region.initial)]}
    try:
        return analysis.growth_rate(*given, **at), float(analysis.generation_interval(*given, **at))
    except analysis.AnalysisError:
        return None, None


def r0_over(run: Run, names: Sequence[str], rows: np.ndarray) -> np.ndarray:
    """R0 of each region (columns) for each row of these numbers."""
    values = np.tile(run.values, (len(rows), 1))
    values[:, run.places("analysis", names)] = rows
    return basic_numbers(run.plan, values)


def contour(run: Run, indices: dict[str, float], ranges: Ranges) -> Contour | None:
    """Over the two numbers that move R0 most, those with a range first."""
    moving = [name for name, index in indices.items() if abs(index) > 1e-9]
    if len(moving) < 2:
        return None
    names = sorted(moving, key=lambda name: (name not in ranges, -round(abs(indices[name]), 6)))[:2]
    places = run.places("analysis", names)
    own = dict(zip(names, run.values[places], strict=True))
    ends = [ranges.get(name, (0.5 * value, 1.5 * value)) for name, value in own.items()]
    xs, ys = (np.linspace(low, high, _CONTOUR_POINTS) for low, high in ends)
    rows = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    return Contour(
        (names[0], names[1]), xs, ys, r0_over(run, names, rows)[:, 0].reshape(len(ys), -1)
    )


def equilibria(run: Run) -> list[Equilibrium]:
    """Those of the first region, with its rates frozen at the start."""
    region, extended = (
        next(iter(run.regions.values())),
        with_formulas(run.plan.formulas, run.values),
    )
    model, t, y0 = region.rhs.model, run.start, extended[list(region.initial)]
    args = region.rhs.model_args(t, extended[list(region.numbers)])
    operator = run.solve_arguments(region).operator
    found = [
        ("disease-free", np.asarray(analysis.disease_free_equilibrium(model, args, y0=y0, t=t)))
    ]
    found += [("endemic", y) for y in analysis.endemic_equilibria(model, args, y0=y0, t=t)]

    def judged(y: np.ndarray) -> tuple[str, float | None]:
        critical = None
        try:
            critical = analysis.stability(model, y, fracjax.Caputo(1), args, t=t).critical_order
            return analysis.stability(model, y, operator, args, t=t).verdict, critical
        except analysis.AnalysisError as error:
            return str(error), critical

    return [
        Equilibrium(kind, dict(zip(model.states, y.tolist(), strict=True)), *judged(y))
        for kind, y in found
    ]
