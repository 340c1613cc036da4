"""A model's flows as arrays, and the checks that every analysis begins with."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from fracjax._numerics.arrays import as_real, is_traced
from fracjax.models._model import Args, Model
from fracjax.runtime import quick_jit


class AnalysisError(ValueError):
    """The quantity asked for does not exist for this model, or cannot be found soundly."""


def checked_parameters(model: Model, args: Args) -> dict[str, Any]:
    """Every parameter as first given, each a single finite number."""
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a fracjax.models.Model, got {model!r}.")
    parameters = model.parameters_at(-np.inf, args)
    for name, value in parameters.items():
        if np.ndim(value) or not (is_traced(value) or np.isfinite(value)):
            raise ValueError(
                f"`{name}` must be one finite number, got {value}. For many values, use `jax.vmap`."
            )
    if (dwelling := model.dwelling) and not is_traced(parameters):
        with jax.ensure_compile_time_eval():
            dwelling.check(0.0, parameters)
    return {name: as_real(value, name) for name, value in parameters.items()}


def checked_state(model: Model, y: Any, name: str, *, several: bool = False) -> Any:
    """`y` as an array with one entry per state; with `several`, rows of them."""
    y = as_real(y, name)
    if (y.shape[-1:] if several else y.shape) != (len(model.states),):
        raise ValueError(
            f"`{name}` must hold one value for each of {', '.join(model.states)}, "
            f"got shape {y.shape}."
        )
    return y


def checked_start(model: Model, y0: Any, args: Args) -> Any:
    """The initial state, which fixes the size of a closed population."""
    if y0 is None and not model.initial:
        raise ValueError(f"{model.name} has no default initial state; give `y0`.")
    y0 = checked_state(model, model.initial_state(args) if y0 is None else y0, "y0")
    if not is_traced(y0) and not np.all(np.isfinite(y0) & (y0 >= 0)):
        raise ValueError(f"`y0` must be finite and not negative, got {y0}.")
    return y0


def checked_time(t: Any, *, several: bool = False) -> Any:
    """`t` as one finite time; with `several`, an array of them."""
    t = as_real(t, "t")
    if (t.ndim and not several) or not t.size or not (is_traced(t) or np.isfinite(t).all()):
        raise ValueError(f"`t` must be a finite time, got {t}.")
    return t


@functools.lru_cache(maxsize=64)
def stoichiometry(model: Model) -> np.ndarray:
    """What one unit of each flow (columns) adds to each state (rows)."""
    flows = model.flows.values()
    return np.array(
        [[(f.target == state) - (f.source == state) for f in flows] for state in model.states],
        dtype=float,
    )


def host_rates(
    model: Model, t: Any, ys: np.ndarray, args: Args, growth: float = 0.0, past: Any = None
) -> np.ndarray:
    """The flows' rates along a last axis, as known 64-bit numbers even inside a trace."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), np.errstate(all="ignore"):
        return np.stack(list(model.steady_rates(t, ys, args, growth, past).values()), axis=-1)


def linearised(
    model: Model, t: Any, y: Array, args: Args, growth: Any = 0.0
) -> tuple[Array, Array]:
    """The flows' rates, and their slopes in the states."""

    def rates_twice(y: Array) -> tuple[Array, Array]:
        rates = jnp.stack(list(model.steady_rates(t, y, args, growth).values()))
        return rates, rates

    slopes, rates = jax.jacfwd(rates_twice, has_aux=True)(y)
    return rates, slopes


@quick_jit(0)
def _linearised_rows(model: Model, t: Any, ys: Array, args: Args) -> tuple[Array, Array]:
    return jax.vmap(lambda y: linearised(model, t, y, args))(ys)


def host_linearised(
    model: Model, t: Any, ys: np.ndarray, args: Args
) -> tuple[np.ndarray, np.ndarray]:
    """`linearised` at each row of `ys`, in 64-bit."""
    with jax.enable_x64(True):
        rates, slopes = _linearised_rows(model, t, ys, args)
        return np.asarray(rates), np.asarray(slopes)


def conservation_laws(
    model: Model, t: Any, args: Args, kept: np.ndarray, scale: float
) -> np.ndarray:
    """Orthonormal rows c with c · f = 0 everywhere, among the `kept` states.

    They are found from values of f, since births that match deaths conserve a total too.
    """
    size = len(model.states)
    ys = scale * 10 ** np.random.default_rng(0).uniform(-4, 0, (4 * size + 16, size))
    rates, matrix = host_rates(model, t, ys, args), stoichiometry(model)[kept]
    rates = rates[np.isfinite(rates).all(axis=1)]
    gross = (abs(rates) @ abs(matrix).T).max(axis=1, keepdims=True)
    return scipy.linalg.null_space(rates @ matrix.T / np.where(gross > 0, gross, 1), 1e-13).T
