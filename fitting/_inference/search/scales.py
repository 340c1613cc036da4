"""Each stream's best sigma or overdispersion, given its expected values.

A search that leaves these to each solve has only the model's own parameters to find. One that
does not must wait at every step for the scales to follow the fit, and takes several times as many.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting._prediction.likelihood import SMALLEST_MEAN, discrepancy, log_density

_MOST_STEPS = 60
_LONGEST_STEP = 2.0
_LARGEST_OVERDISPERSION = 1e8
# In standard errors.
_TOLERANCE = 1e-6


class Data(NamedTuple):
    """The padded data of all the streams in turn.

    Attributes:
        stream: The stream of each.
        total: Sums a term for each over each stream, leaving out the padding.
    """

    family: Array
    observed: Array
    expected: Array
    stream: np.ndarray
    total: Callable[[Array], Array]


def best_sigmas(data: Data, lower: Array, upper: Array) -> Array:
    errors = discrepancy(data.family, data.observed, data.expected)
    return jnp.clip(jnp.sqrt(data.total(errors**2) / data.total(jnp.ones(()))), lower, upper)


def best_overdispersions(data: Data, start: Array, lower: Array, upper: Array) -> Array:
    """By secant steps on the score within a bracket, from `start`. A NaN bound leaves one out."""
    means = jnp.maximum(data.expected, SMALLEST_MEAN)
    # Steps are in u = log(k + knee), where the knee is about the least k that the data can show.
    knee = jnp.minimum(0.1 / jnp.sqrt(data.total(means**2)), 0.01)
    upper = jnp.minimum(upper, jnp.maximum(_LARGEST_OVERDISPERSION, start))
    least, most = jnp.log(lower + knee), jnp.log(upper + knee)

    def value(u: Array) -> Array:
        inside = jnp.clip(jnp.exp(u) - knee, lower, upper)
        return jnp.where(u <= least, lower, jnp.where(u >= most, upper, inside))

    def densities(k: Array) -> Array:
        return data.total(log_density(data.family, data.observed, means, k[data.stream]))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, going, u, before, score_before, below, above = state
        k = value(u)
        score = jax.jvp(densities, (k,), (k + knee,))[1]
        fisher = data.total((means / (1 + k[data.stream] * means)) ** 2) * (k + knee) ** 2 / 2
        secant = (score_before - score) / (u - before)
        bend = jnp.where(secant > 0, secant, jnp.where(steps > 0, 0, fisher))
        below, above = jnp.where(score > 0, u, below), jnp.where(score < 0, u, above)
        new = jnp.clip(u + jnp.clip(score / bend, -_LONGEST_STEP, _LONGEST_STEP), least, most)
        new = jnp.where((new < below) | (new > above), (below + above) / 2, new)
        new = jnp.where(going & jnp.isfinite(new), new, u)
        going = (new - u) ** 2 * jnp.maximum(bend, 1) > _TOLERANCE**2
        return steps + 1, going, new, u, score, below, above

    u = jnp.log(start + knee)
    state = 0, ~jnp.isnan(lower), u, u, u * jnp.nan, u - jnp.inf, u + jnp.inf
    return value(lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & s[1].any(), step, state)[2])
