"""The growth rate of an outbreak, and the mean generation interval that ties it to R."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from fracjax._numerics.arrays import is_traced
from fracjax.analysis._disease_free import invaded
from fracjax.analysis._rates import (
    AnalysisError,
    checked_parameters,
    checked_start,
    checked_state,
    checked_time,
    host_rates,
    stoichiometry,
)
from fracjax.analysis._reproduction import generations
from fracjax.analysis._structure import infected_mask
from fracjax.models._model import Args, Model

# Infections too few to saturate a rate, whether states are people or shares.
_FEW = 1e-12


def _checked(model: Model, args: Args, y: Any, t: Any, y0: Any) -> tuple[Any, Any, Args]:
    args, t = checked_parameters(model, args), checked_time(t)
    if model.lags:
        raise AnalysisError("Growth rates and generation intervals are not found under a lag.")
    if y is None:
        return t, invaded(model, t, jnp.asarray(checked_start(model, y0, args)), args)[0], args
    return t, checked_state(model, y, "y"), args


def growth_rate(
    model: Model, args: Args = None, *, y: Any = None, t: Any = 0.0, y0: Any = None
) -> float:
    """The exponential rate at which a few infections grow at order 1, or decline if it is negative.

    With dwell times it is the root of the Euler-Lotka equation. A decline is no faster than the
    tail of the dwell time allows, so a lognormal one gives 0. It cannot be traced. The arguments
    are those of `reproduction_number`, with one state and one time.
    """
    t, y, args = _checked(model, args, y, t, y0)
    infected = infected_mask(model)
    ys = (
        np.asarray(y) * ~infected + _FEW * np.eye(len(y) + 1, len(y), -1)[np.append(True, infected)]
    )

    def excess(growth: float) -> float:
        """How much faster infections grow if their ages are those of this growth."""
        rates = host_rates(model, t, ys, args, growth)
        matrix = stoichiometry(model)[infected] @ (rates[1:] - rates[0]).T / _FEW
        is_finite = np.isfinite(matrix).all()
        return np.linalg.eigvals(matrix).real.max() - growth if is_finite else np.inf

    if not np.isfinite(first := excess(0.0)):
        raise AnalysisError(f"{model.name}: a rate is not finite without infection.")
    if not model.dwells or first == 0:
        return float(first)
    far = first
    while excess(far) * first > 0:
        far *= 4
    # Past the last rate at which a tail can decline, the excess is infinite.
    root = scipy.optimize.brentq(
        lambda growth: min(excess(growth), 9 * abs(far)), 0, far, xtol=1e-13 * abs(first)
    )
    return root if abs(root) > 1e-12 * abs(first) else 0.0


def generation_interval(
    model: Model, args: Args = None, *, y: Any = None, t: Any = 0.0, y0: Any = None
) -> Array:
    """The mean time from an infection to those that it causes, at order 1.

    It is −d ln R/ds at 0, where R(s) discounts each infection by exp(−s · its delay). It can be
    traced. The arguments are those of `reproduction_number`, with one state and one time.
    """
    mean = _mean_interval(model, *_checked(model, args, y, t, y0))
    if not is_traced(mean) and np.isnan(mean):
        raise AnalysisError(f"{model.name}: there is no generation interval without a positive R.")
    return mean


@functools.partial(jax.jit, static_argnums=0)
def _mean_interval(model: Model, t: Any, y: Array, args: Args) -> Array:
    def log_number(growth: Array) -> Array:
        return jnp.log(generations(model, False, t, y, args, growth)[1])

    zero = jnp.zeros((), y.dtype)
    mean = -jax.jvp(log_number, (zero,), (zero + 1,))[1]
    return jnp.where(mean > 1 / jnp.finfo(y.dtype).eps, jnp.inf, mean)
