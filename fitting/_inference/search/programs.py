"""The programs that solve in a fit. Data and values are arguments, so refits reuse them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting._inference.search.scales import Data, best_overdispersions, best_sigmas
from fitting._inference.search.switches import has_corners
from fitting._prediction.blocks import over_live
from fitting._prediction.likelihood import log_density, log_prior
from fitting._prediction.persistence import one_step_ahead
from fitting._prediction.predictor import Prediction, predict
from fitting._prediction.schedule import Schedule
from fitting._studies.plan import Plan, with_formulas
from fracjax.runtime import quick_jit

# With no more steps and states than these, a gradient compiles a third sooner.
_FEW_STEPS, _FEW_STATES = 64, 8


class Scoring(NamedTuple):
    """What all the members of a batch are scored by."""

    #: For each stream, which entries of its padded data are data.
    counted: tuple[Any, ...]
    #: For each stream, `gaps_of` its padded data.
    gaps: tuple[Any, ...]
    families: Any
    #: A `prior_table` with a row for every value.
    priors: Any


class Inputs(NamedTuple):
    """What each member has of its own."""

    values: Any
    #: The padded data of all the streams in turn.
    observed: Any
    #: For each stream, the bounds within which its best scale replaces the given one; else NaN.
    scale_bounds: Any
    #: The gradient is wanted only if the objective is below this.
    bar: Any


class Outputs(NamedTuple):
    """A solve, scored. Each stream's expected values begin with those of its data."""

    #: Minus the log-posterior.
    objective: Any
    #: Each stream's log-likelihood.
    densities: Any
    prediction: Prediction
    #: For each stream, what each datum is expected to be given those before it, and its mean scale.
    ahead: tuple[tuple[Any, ...], Any]


def plans_to_try(plan: Plan) -> list[Plan]:
    """The plan; after one with few steps, which gives the same numbers until it runs out."""
    small = all(len(r.initial) + len(r.rhs.integrands) <= _FEW_STATES for r in plan.regions)
    small &= not any("dimension" in dict(region.operator) for region in plan.regions)
    plain = plan.method is None and plan.max_steps is None and not has_corners(plan)
    return [plan._replace(max_steps=_FEW_STEPS), plan] if small and plain else [plan]


def _score(
    plan: Plan, scoring: Scoring, inputs: Inputs, prediction: Prediction, overdispersed: bool
) -> Outputs:
    sizes = [len(counted) for counted in scoring.counted]
    stream, counted = np.repeat(np.arange(len(sizes)), sizes), jnp.concatenate(scoring.counted)
    family, streams = scoring.families[stream], list(zip(prediction.expected, sizes, strict=True))
    expected = jnp.concatenate([means[:size] for means, size in streams])

    def by_stream(terms: Array) -> Array:
        parts = jnp.split(jnp.where(counted, terms, 0.0), np.cumsum(sizes)[:-1])
        return jnp.stack([part.sum() for part in parts])

    # The objective is flat in a best scale, so that needs no derivative.
    data = Data(family, inputs.observed, lax.stop_gradient(expected), stream, by_stream)
    lower, upper = inputs.scale_bounds
    best = best_sigmas(data, lower, upper)
    if overdispersed:
        counts, given = scoring.families > 1, lax.stop_gradient(prediction.scales)
        found = best_overdispersions(data, given, jnp.where(counts, lower, jnp.nan), upper)
        best = jnp.where(counts, found, best)
    scales = jnp.where(jnp.isnan(lower), prediction.scales, best)
    means, spreads = _ahead(plan, scoring, inputs, [m[:size] for m, size in streams], scales)
    each = jnp.concatenate(spreads)
    densities = by_stream(log_density(family, inputs.observed, jnp.concatenate(means), each))
    persists = np.array([own.persistence is not None for own in plan.streams])
    typical = jnp.where(persists, by_stream(each) / by_stream(jnp.ones(())), scales)
    objective = -densities.sum() - log_prior(scoring.priors, inputs.values)
    objective = jnp.where(prediction.status == 0, objective, jnp.nan)
    return Outputs(objective, densities, prediction._replace(scales=scales), (means, typical))


def _ahead(
    plan: Plan, scoring: Scoring, inputs: Inputs, expected: list[Array], scales: Array
) -> tuple[tuple[Array, ...], ...]:
    """Each stream's expected values and scales, given the data before each."""
    observed = jnp.split(inputs.observed, np.cumsum(list(map(len, expected)))[:-1])
    extended = with_formulas(plan.formulas, inputs.values)
    streams = zip(plan.streams, observed, expected, scales, scoring.gaps, strict=True)
    return tuple(zip(*(one_step_ahead(*each, extended) for each in streams), strict=True))


@quick_jit(0, 1, 2)
def evaluate(
    plan: Plan,
    operator_moves: bool,
    overdispersed: bool,
    schedule: Schedule,
    scoring: Scoring,
    block: Inputs,
    count: Array,
) -> tuple[Outputs, Array]:
    """Each member's `Outputs` and, if asked for, the gradient of its objective.

    The choice is made as it runs, so that the solver compiles once for both. `overdispersed` says
    whether any overdispersion is solved for.
    """

    def member(inputs: Inputs) -> tuple[Outputs, Array]:
        def scored(values: Array) -> tuple[Array, Outputs]:
            prediction = predict(plan, schedule, values, operator_moves)
            outputs = _score(
                plan, scoring, inputs._replace(values=values), prediction, overdispersed
            )
            return outputs.objective, outputs

        value, pull, outputs = jax.vjp(scored, inputs.values, has_aux=True)
        wanted = (value < inputs.bar) & jnp.isfinite(value)
        zeros = jnp.zeros_like(inputs.values)
        return outputs, lax.cond(wanted, lambda: pull(1.0)[0], lambda: zeros)

    return over_live(member, block, count)


@quick_jit(0)
def differentiate(
    plan: Plan, schedule: Schedule, scoring: Scoring, directions: Array, block: Inputs, count: Array
) -> Array:
    """How `Outputs.ahead`, all in one vector, changes along each direction (rows) of the values.

    The operator is held, which spares the work of memory at order 1.
    """

    def member(inputs: Inputs) -> Array:
        def ahead(values: Array) -> Array:
            prediction = predict(plan, schedule, values, False)
            means, scales = _score(
                plan, scoring, inputs._replace(values=values), prediction, False
            ).ahead
            return jnp.concatenate([*means, scales])

        return jax.vmap(lambda along: jax.jvp(ahead, (inputs.values,), (along,))[1])(directions)

    return over_live(member, block, count)
