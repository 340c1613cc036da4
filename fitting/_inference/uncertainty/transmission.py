"""Reproduction numbers, changing rates and total infections along a solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting._studies.plan import RightHandSide
from fracjax import analysis
from fracjax.models import Model
from fracjax.runtime import quick_jit


class Transmission(NamedTuple):
    """One region's epidemic, at the grid's times. What the model does not define is NaN."""

    r0: Any
    reproduction: Any
    #: All new infections, as a share of the initial population and all who join it.
    attack_rate: Any
    rates: dict[str, Any]


@functools.lru_cache(maxsize=64)
def _infection(model: Model) -> analysis.Infection | None:
    try:
        return analysis.infection(model)
    except analysis.AnalysisError:
        return None


@quick_jit(0)
def course(rhs: RightHandSide, numbers: Array, ts: Array, ys: Array) -> Transmission:
    """The course of the solution `ys`, whose first row is the initial state."""
    model, parameters = rhs.model, rhs.parameters_at(ts, numbers)
    rates = {name: jnp.broadcast_to(parameters[name], ts.shape) for name, _ in rhs.varying}
    if (infection := _infection(model)) is None:
        return Transmission(jnp.nan, ts * jnp.nan, jnp.nan, rates)

    def at(t: Array, y: Array) -> tuple[Array, dict[str, Array]]:
        args = rhs.model_args(t, numbers)
        return analysis.reproduction_number(model, args, y=y, t=t), model.flow_rates(t, y, args)

    reproduction, flows = jax.vmap(at)(ts, ys)
    r0 = analysis.reproduction_number(model, rhs.model_args(ts[0], numbers), t=ts[0], y0=ys[0])
    births = [
        name
        for name, flow in model.flows.items()
        if flow.source is None and flow.target not in infection.states
    ]

    def total(names: Any) -> Array:
        return jnp.trapezoid(sum((flows[name] for name in names), np.zeros(len(ts))), ts)

    return Transmission(
        r0, reproduction, total(infection.flows) / (ys[0].sum() + total(births)), rates
    )
