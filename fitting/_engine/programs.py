"""The two compiled programs of a fit. Data and values are arguments, so refits reuse them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting._likelihood import discrepancy, log_density, log_prior
from fitting._plan import Plan
from fitting._predictor import Prediction, Schedule, predict


class Evidence(NamedTuple):
    """What a prediction is scored against."""

    observed: tuple[Any, ...]
    families: Any
    #: A `prior_table` with a row for every value.
    priors: Any
    #: For each stream, the bounds within which its best sigma replaces the given one; else NaN.
    sigma_bounds: Any


class Outputs(NamedTuple):
    """A forward solve, scored. Each stream's expected values begin with those of its data."""

    objective: Any
    densities: Any
    prediction: Prediction


def compiled(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with less optimisation, since compiling is most of the time of a small fit."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnums=static)
        options = {"xla_backend_optimization_level": 1}
        quick = jax.jit(function, static_argnums=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            unoptimised = jax.config.read("jax_disable_most_optimizations")
            return (plain if unoptimised else quick)(*arguments)

        return call

    return decorate


def _score(plan: Plan, schedule: Schedule, evidence: Evidence, values: Array) -> Outputs:
    prediction = predict(plan, schedule, values)
    sizes = [len(observed) for observed in evidence.observed]
    stream = np.repeat(np.arange(len(sizes)), sizes)
    observed, family = jnp.concatenate(evidence.observed), evidence.families[stream]
    expected = jnp.concatenate([m[:n] for m, n in zip(prediction.expected, sizes, strict=True)])
    # The best sigma is known outright, and the objective is flat in it there.
    errors = discrepancy(family, observed, lax.stop_gradient(expected))
    squares = jnp.stack([part.mean() for part in jnp.split(errors**2, np.cumsum(sizes)[:-1])])
    lower, upper = evidence.sigma_bounds
    best = jnp.clip(jnp.sqrt(squares), lower, upper)
    scales = jnp.where(jnp.isnan(lower), prediction.scales, best)
    densities = log_density(family, observed, expected, scales[stream])
    objective = -densities.sum() - log_prior(evidence.priors, values)
    objective = jnp.where(prediction.status == 0, objective, jnp.nan)
    return Outputs(objective, densities, prediction._replace(scales=scales))


forward = compiled(0)(_score)


@compiled(0, 1)
def value_and_gradient(
    plan: Plan, frozen: tuple[int, ...], schedule: Schedule, evidence: Evidence, values: Array
) -> Array:
    """The objective, the streams' scales and the gradient, as one vector.

    The values at the places in `frozen` are not differentiated.
    """

    def objective(moving: Array) -> tuple[Array, Array]:
        outputs = _score(plan, schedule, evidence, moving)
        return outputs.objective, outputs.prediction.scales

    (value, scales), gradient = jax.value_and_grad(objective, has_aux=True)(values)
    return jnp.concatenate([value[None], scales, gradient])
