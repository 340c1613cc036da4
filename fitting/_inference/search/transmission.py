"""Reproduction numbers and changing rates along a solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting._prediction.blocks import in_blocks, over_live
from fitting._prediction.predictor import solve_arguments
from fitting._studies.plan import Plan, RightHandSide, infection_of, with_formulas
from fracjax import analysis
from fracjax.runtime import quick_jit

# Larger models go row by row: LAPACK shares stacks of their matrices among threads, and two such
# calls at once hang on two cores.
_FEW_STATES = 8
NO_THRESHOLD = "Under this operator, whether it is above 1 does not tell whether an outbreak grows."


class Transmission(NamedTuple):
    """One region's epidemic, at the grid's times. What the model does not define is NaN."""

    reproduction: Any
    rates: dict[str, Any]


def _extended(plan: Plan, rows: np.ndarray) -> np.ndarray:
    return with_formulas(plan.formulas, np.asarray(rows, float).T).T


def basic_numbers(
    plan: Plan, rows: np.ndarray, quantity: str = "reproduction_number"
) -> np.ndarray:
    """R0 of each region (columns) for each row of values, with the rates of the start; or NaN.

    `quantity` may name another such function of `fracjax.analysis`.
    """
    extended = _extended(plan, rows)
    starts = np.broadcast_to(np.asarray(plan.start_at(rows.T), float), len(rows))
    found = np.full((len(rows), len(plan.regions)), np.nan)
    for index, region in enumerate(plan.regions):
        if infection_of(region.rhs.model) is not None:
            numbers, y0 = extended[:, list(region.numbers)], extended[:, list(region.initial)]
            found[:, index] = in_blocks(
                functools.partial(_at_start, region.rhs, quantity), (numbers, starts, y0)
            )
    return found


@quick_jit(0, 1)
def _at_start(rhs: RightHandSide, quantity: str, block: tuple[Array, ...], count: Array) -> Array:
    def member(row: tuple[Array, ...]) -> Array:
        numbers, t, y0 = row
        return getattr(analysis, quantity)(rhs.model, rhs.model_args(t, numbers), t=t, y0=y0)

    small = len(rhs.model.states) <= _FEW_STATES
    return jax.vmap(member)(block) if small else over_live(member, block, count)


def about_r0(plan: Plan, index: int, values: np.ndarray) -> str:
    """Whose R0 it is and, if it is no threshold, that too."""
    region, extended = plan.regions[index], with_formulas(plan.formulas, values)
    rhs, t = region.rhs, float(plan.start_at(values))
    args, y0 = rhs.model_args(t, extended[list(region.numbers)]), extended[list(region.initial)]
    whose = "the population at the start, with the infected put back"
    if analysis.settles(rhs.model, args, y0=np.maximum(y0, 0), t=t):
        whose = "the disease-free equilibrium at which births and deaths settle"
    orders = extended[list(dict(region.operator).get("order", ()))]
    plain = plan.operator in ("caputo", "atangana_baleanu", "caputo_fabrizio") and all(orders <= 1)
    if plain or analysis.r0_is_threshold(solve_arguments(plan, region, extended).operator):
        return f"It is that of {whose}."
    return f"It is that of {whose}. {NO_THRESHOLD}"


def courses(plan: Plan, rows: np.ndarray, ts: np.ndarray, states: np.ndarray) -> list[Transmission]:
    """For each region, the course of each row of values, given its `Prediction.states` at `ts`."""
    extended = _extended(plan, rows)
    return [
        in_blocks(
            functools.partial(_courses, region.rhs, ts),
            (extended[:, list(region.numbers)], states[:, index]),
        )
        for index, region in enumerate(plan.regions)
    ]


@quick_jit(0)
def _courses(rhs: RightHandSide, ts: Array, block: tuple[Array, Array], count: Array) -> Any:
    return over_live(lambda row: _course(rhs, row[0], ts, row[1]), block, count)


def _course(rhs: RightHandSide, numbers: Array, ts: Array, ys: Array) -> Transmission:
    model, parameters = rhs.model, rhs.parameters_at(ts, numbers)
    rates = {name: jnp.broadcast_to(parameters[name], ts.shape) for name, _ in rhs.varying}
    if infection_of(model) is None:
        return Transmission(ts * jnp.nan, rates)

    def at(row: tuple[Array, Array]) -> Array:
        t, y = row
        return analysis.reproduction_number(model, rhs.model_args(t, numbers), y=y, t=t)

    small = len(model.states) <= _FEW_STATES
    return Transmission(jax.vmap(at)((ts, ys)) if small else jax.lax.map(at, (ts, ys)), rates)
