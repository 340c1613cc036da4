"""The disease-free equilibrium, as a function that can be traced and differentiated."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import is_traced
from fracjax.analysis._rates import (
    AnalysisError,
    checked_parameters,
    checked_start,
    checked_time,
    linearised,
    stoichiometry,
)
from fracjax.analysis._structure import infected_mask, is_open, new_infection_mask, origins, tallies
from fracjax.models._model import Args, Model
from fracjax.runtime import quick_jit

_STEPS = 80

_NO_EQUILIBRIUM = (
    "no disease-free equilibrium was found: without infection the population does not come to "
    "rest, or infection keeps arriving from outside."
)


def disease_free_equilibrium(
    model: Model, args: Args = None, *, y0: Any = None, t: Any = 0.0
) -> Array:
    """The state at which the model rests without infection, with its rates frozen at time `t`.

    The infected and recovered of `y0` (by default the model's initial state) return to the
    susceptible states, and the population then settles. So `y0` matters only where a total is
    conserved. A state that only counts, such as the dead, is infinite if it keeps growing.

    Works under `jit`, `vmap` and `grad`, where a failure gives NaN in place of `AnalysisError`.
    """
    args = checked_parameters(model, args)
    y, growing, found = settle(model, checked_time(t), checked_start(model, y0, args), args)
    if not is_traced(found) and not found:
        raise AnalysisError(f"{model.name}: {_NO_EQUILIBRIUM}")
    return jnp.where(growing, jnp.inf, y) * jnp.where(found, 1.0, jnp.nan)


@quick_jit(0, seldom=True)
def settle(model: Model, t: Any, y0: Array, args: Args) -> tuple[Array, Array, Array]:
    """The equilibrium, which of its tallies still grow, and whether it was found."""
    matrix, counts = stoichiometry(model), tallies(model)
    y = start = _put_back(model, y0, origins(model)[0])
    leaves_filled = origins(model)[0] @ (matrix < 0)
    if not (leaves_filled | new_infection_mask(model)).all():
        y = _relax(t, start, args, model=model)
    rates, slopes = jax.lax.stop_gradient(linearised(model, t, y, args))
    size = jnp.max(jnp.where(counts, 0, jnp.maximum(abs(y), start)))
    healthy_slopes = jnp.where(infected_mask(model), 0, abs(slopes)).sum(axis=1)
    tolerance = jnp.finfo(y.dtype).eps ** 0.7
    at_rest = abs(matrix @ rates) <= tolerance * abs(matrix) @ (abs(rates) + size * healthy_slopes)
    found = jnp.all((at_rest | counts) & (y >= -tolerance * size))
    return jnp.where(y < 0, 0, y), counts & ~at_rest, found


def invaded(model: Model, t: Any, y0: Array, args: Args) -> tuple[Array, Array]:
    """The population whose R0 is meant, and whether it is an equilibrium of births and deaths."""
    start = _put_back(model, y0, infected_mask(model))
    if not is_open(model):
        return start, jnp.asarray(False)
    y, _, found = settle(model, t, y0, args)
    return jnp.where(found, y, start), found


def settles(model: Model, args: Args = None, *, y0: Any = None, t: Any = 0.0) -> bool:
    """Whether R0 is that of the disease-free equilibrium, and not that of the initial population.

    It is if births and deaths give the population an equilibrium to settle at.
    """
    args = checked_parameters(model, args)
    y0 = checked_start(model, y0, args)
    return is_open(model) and bool(settle(model, checked_time(t), y0, args)[2])


def _put_back(model: Model, y0: Array, filled: np.ndarray) -> Array:
    """With the people of these states returned to the susceptible ones that they came from."""
    drew_on = origins(model)[1] & filled[:, None]
    weights = drew_on * y0
    weights = jnp.where(weights.sum(axis=1, keepdims=True) > 0, weights, drew_on)
    total = weights.sum(axis=1, keepdims=True)
    return jnp.where(filled, 0, y0) + y0 @ (weights / jnp.where(total > 0, total, 1))


@eqx.filter_custom_jvp
def _relax(t: Any, start: Array, args: Args, *, model: Model) -> Array:
    """Implicit Euler steps of growing length, with the infected states held at 0.

    Unlike Newton's method this keeps conserved totals and needs no isolated root.
    """

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, before, _, count = carry
        new, damping = _step(model, t, args, y, before)
        moves = jnp.any(abs(new - y) > 2 * jnp.finfo(y.dtype).eps * abs(y))
        # A slow drift shows only once the steps have stopped growing.
        return new, damping, moves | (abs(damping - before) > damping / 10), count + 1

    first: tuple[Array, ...] = start, jnp.zeros((), start.dtype), jnp.asarray(True), jnp.asarray(0)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < _STEPS), advance, first)[0]


@_relax.def_jvp
def _relax_jvp(primals: tuple, tangents: tuple, *, model: Model) -> tuple[Array, Array]:
    """Through all the steps: the root alone does not fix derivatives, which may settle after it."""

    def relax(t: Any, start: Array, args: Args) -> Array:
        def advance(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            return _step(model, t, args, *carry), None

        return jax.lax.scan(advance, (start, jnp.zeros((), start.dtype)), length=_STEPS)[0][0]

    return eqx.filter_jvp(relax, primals, tangents)


def _step(model: Model, t: Any, args: Args, y: Array, damping: Array) -> tuple[Array, Array]:
    healthy = np.flatnonzero(~infected_mask(model))
    matrix = stoichiometry(model)[healthy]
    rates, slopes = linearised(model, t, y, args)
    jacobian = matrix @ slopes[:, healthy]
    speeds = abs(slopes[:, healthy])
    fastest = jnp.where(speeds.max() > 0, speeds.max(), 1)
    slowest = jnp.where(speeds > jnp.finfo(y.dtype).eps ** 0.75 * fastest, speeds, fastest).min()
    # Longer steps would magnify rounding in the totals, or leap over a growing population.
    floor = jnp.maximum(slowest / 30, 2 * jacobian.sum(axis=0).max())
    damping = jnp.maximum(jnp.where(damping > 0, damping / 3, fastest), floor)
    damping = jax.lax.stop_gradient(damping)
    change = jnp.linalg.solve(damping * jnp.eye(len(healthy)) - jacobian, matrix @ rates)
    return y.at[healthy].add(change), damping
