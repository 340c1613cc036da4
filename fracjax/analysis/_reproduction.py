"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough, 2002)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import is_traced
from fracjax.analysis._disease_free import invaded
from fracjax.analysis._rates import (
    AnalysisError,
    checked_parameters,
    checked_start,
    checked_state,
    checked_time,
    linearised,
    stoichiometry,
)
from fracjax.analysis._structure import infected_mask, lagged_copies, new_infection_mask
from fracjax.models._model import Args, Model

_SQUARINGS = 56
_FAULTS = (
    "the state, or a rate at that state, is not finite.",
    "a rate has no finite slope as infection vanishes (I ** 0.9 has none), so the reproduction "
    "number is not defined.",
    "some infections never end, so the reproduction number is not finite. Check that each "
    "infected state has a way out, and that every new infection is counted as one. A "
    "Mittag-Leffler dwell time has an infinite mean, unless a flow with a rate leaves too.",
    "new infections fall as the infected rise. Check the signs of the parameters and the state.",
)


def next_generation_matrix(
    model: Model, args: Args = None, *, y: Any = None, t: Any = 0.0, y0: Any = None
) -> Array:
    """F V⁻¹ over `infection(model).states`: the new cases in state i from one case in state j.

    The arguments are those of `reproduction_number`.
    """
    return _evaluate(model, args, y, t, y0)[0]


def reproduction_number(
    model: Model, args: Args = None, *, y: Any = None, t: Any = 0.0, y0: Any = None
) -> Array:
    """The spectral radius of the next-generation matrix: R0, or R(t) if a state `y` is given.

    Works under `jit`, `vmap` and `grad`, where a failure gives NaN in place of `AnalysisError`.

    Args:
        model: Any compartment model.
        args: Parameters that differ from the defaults.
        y: The state, or a solution's `ys`. By default it is the initial one, with the infected
            put back among the susceptible. If births and deaths give the population an equilibrium
            to settle at, it is that; see `settles`.
        t: The time at which the rates are frozen, or an array of times.
        y0: The initial state, if there is no `y`. By default, the model's.
    """
    return _evaluate(model, args, y, t, y0)[1]


def sensitivity_indices(
    model: Model, args: Args = None, *, y: Any = None, t: Any = 0.0, y0: Any = None
) -> dict[str, Array]:
    """(p / R) ∂R/∂p for each parameter p: the relative change in R per relative change in p.

    The arguments are those of `reproduction_number`. The equilibrium moves with p. A parameter
    that the model's changes have replaced by time `t` has the index 0.
    """
    args = checked_parameters(model, args)
    number = reproduction_number(model, args, y=y, t=t, y0=y0)
    if not is_traced(number) and np.any(np.asarray(number) == 0):
        raise AnalysisError(f"{model.name}: the reproduction number is 0, so it has no indices.")
    indices = _indices(model, args, y, t, y0)
    return {name: indices[name] for name in args}


@functools.partial(jax.jit, static_argnums=0)
def _indices(model: Model, args: dict[str, Any], y: Any, t: Any, y0: Any) -> dict[str, Array]:
    def log_number(factors: Array) -> Array:
        scaled = {name: args[name] * factors[index] for index, name in enumerate(args)}
        return jnp.log(reproduction_number(model, scaled, y=y, t=t, y0=y0))

    slopes = jax.jacfwd(log_number)(jnp.ones(len(args)))
    return {name: slopes[..., index] for index, name in enumerate(args)}


def _evaluate(model: Model, args: Args, y: Any, t: Any, y0: Any) -> tuple[Array, Array]:
    args, t = checked_parameters(model, args), checked_time(t, several=True)
    if y is not None and y0 is not None:
        raise ValueError("Give `y` or `y0`, not both: `y0` only serves to find `y`.")
    state = (
        checked_start(model, y0, args) if y is None else checked_state(model, y, "y", several=True)
    )
    if t.ndim and state.ndim > 1 and t.shape != state.shape[:-1]:
        raise ValueError(f"`y` needs one row per time, got shapes {state.shape} and {t.shape}.")
    matrix, number, faults = generations(model, y is None, t, state, args)
    if not is_traced(faults) and np.any(faults):
        *where, cause = np.argwhere(faults)[0]
        place = f" at t = {np.broadcast_to(t, number.shape)[tuple(where)]:g}" if where else ""
        raise AnalysisError(f"{model.name}{place}: {_FAULTS[cause]}")
    return matrix, number


@functools.partial(jax.jit, static_argnums=(0, 1))
def generations(
    model: Model, settles: bool, t: Any, y: Array, args: Args, growth: Any = 0.0
) -> tuple[Array, ...]:
    """The matrix, its spectral radius and the `_FAULTS`, with delays discounted at `growth`."""
    infected, new = infected_mask(model), new_infection_mask(model)
    matrix = stoichiometry(model)[infected]
    arrivals = np.maximum(matrix, 0) * new
    copies = matrix * lagged_copies(model)
    entries = np.flatnonzero((arrivals + abs(copies)).any(axis=1))
    precision = float(jnp.finfo(y.dtype).eps)

    def discounted(slopes: Array, lagged: list, s: Any) -> tuple[Array, Array]:
        """F and V⁻¹. A lagged copy of an infection moves the cases that it made, so is in F."""
        new, moves = arrivals @ slopes, (arrivals - matrix) @ slopes + s * jnp.eye(len(matrix))
        for lag, own in zip(model.delays(args), lagged, strict=True):
            fading = jnp.expm1(-s * lag) * own
            new += arrivals @ fading + copies @ (own + fading)
            moves += (arrivals - matrix) @ fading + copies @ (own + fading)
        return new, jnp.linalg.inv(moves)

    def at(t: Array, y: Array) -> tuple[Array, ...]:
        y = invaded(model, t, y, args)[0] if settles else y
        slopes, lagged, smooth = _rates_per_case(model, t, y, args, growth)
        # A state that only a lag empties has a singular V, so the discount is taken to 0 slowly.
        least = 0.0
        if model.lags:
            longest, fastest = jnp.max(jnp.array(model.delays(args))), abs(slopes).max()
            least = jax.lax.stop_gradient(precision**0.38 / jnp.maximum(longest, 1 / fastest))
        new, sojourns = discounted(slopes, lagged, growth + least)
        offspring, radius = new @ sojourns, functools.partial(_spectral_radius, signed=copies.any())
        number = radius(offspring[np.ix_(entries, entries)])
        # Rounding can leave a singular V a huge inverse in place of an infinite one.
        turnover = jnp.diagonal(abs(arrivals - matrix) @ abs(slopes) @ abs(sojourns))
        ends = _not_negative(sojourns) & (turnover.max() < 0.01 / precision)
        # A dwell time of infinite mean stands here as a vast one.
        ends &= ~(number > 1 / precision)
        if model.lags:
            new, sojourns = discounted(slopes, lagged, growth + 2 * least)
            further = radius((new @ sojourns)[np.ix_(entries, entries)])
            ends &= number <= 1.5 * further
            number, offspring = 2 * number - further, 2 * offspring - new @ sojourns
        finite = jnp.isfinite(slopes).all() & ~jnp.isnan(y).any()
        faults = ~jnp.stack([finite, smooth, ends, _not_negative(offspring) | copies.any()])
        spoilt = jnp.where(faults.any(), jnp.nan, 1.0)
        return offspring * spoilt, number * spoilt, faults

    return jnp.vectorize(at, signature="(),(d)->(n,n),(),(k)")(t, y)


def _not_negative(matrix: Array) -> Array:
    return jnp.all(matrix >= -(jnp.finfo(matrix.dtype).eps ** 0.5) * abs(matrix).max())


def _rates_per_case(
    model: Model, t: Array, y: Array, args: Args, growth: Any
) -> tuple[Array, list[Array], Array]:
    """Each flow's rate per case in each infected state, the part of that which each lag reads,
    and whether it has a limit at no cases.

    Slopes are taken just above 0, the side that counts at a kink. During an outbreak they are
    scaled to give the actual rates, so that β S I / (S + I + R) yields β S / (S + I + R).
    """
    infected = infected_mask(model)
    precision = jnp.finfo(y.dtype)
    trace = float(precision.tiny) ** (1 / 3)
    y = jnp.where(y < 0, 0, y)
    points = jnp.stack([jnp.where(infected, trace, y), jnp.where(infected, trace / 1000, y), y])
    rates, slopes = jax.vmap(lambda y: linearised(model, t, y, args, growth))(points)
    slopes, nearer = slopes[0][:, infected], slopes[1][:, infected]
    smooth = abs(slopes - nearer).max() <= precision.eps**0.5 * abs(slopes).max()
    linear = slopes @ y[infected]
    scalable = abs(linear) > precision.eps**0.5 * abs(rates[0]) + trace**0.75
    ratio = jnp.where(scalable, (rates[2] - rates[0]) / jnp.where(scalable, linear, 1), 1)

    def reading(past: Array) -> Array:
        return jnp.stack(list(model.steady_rates(t, points[0], args, growth, past).values()))

    past = jnp.tile(points[0], (len(model.lags), 1))
    lagged = jnp.unstack(jax.jacfwd(reading)(past)[..., infected], axis=1) if model.lags else ()
    return slopes * ratio[:, None], [own * ratio[:, None] for own in lagged], smooth


def _spectral_radius(matrix: Array, signed: Any) -> Array:
    """Of a matrix that is non-negative unless `signed`.

    Unlike `eigvals`, it has derivatives when the matrix is defective.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    # The shift parts the Perron root from others of its modulus, as with hosts and vectors.
    shift = _growth_of_powers(jax.lax.stop_gradient(matrix), signed)
    return _growth_of_powers(matrix + shift * jnp.eye(len(matrix)), signed) - shift


def _growth_of_powers(matrix: Array, signed: Any) -> Array:
    """Gelfand's limit of ‖Kⁿ‖^(1/n), by repeated squaring."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = (abs(power) if signed else power).sum()
        power /= jnp.where(norm == 0, 1, norm)
        return power @ power, norm

    norms = jax.lax.scan(square, matrix, length=_SQUARINGS)[1]
    logarithm = jnp.log(jnp.where(norms == 0, 1, norms)) @ 0.5 ** np.arange(_SQUARINGS)
    return jnp.where(norms[-1] == 0, 0, jnp.exp(logarithm))
