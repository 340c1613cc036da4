"""Reporting errors that persist: the law of each datum, given those before it.

Normal and lognormal errors are an Ornstein-Uhlenbeck process, whose likelihood this gives exactly.
Counts are Poisson around the expected value times a factor of mean 1 and variance k. That factor
fades back in the same way, and is tracked as a gamma law, so each count is negative binomial.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting._prediction.likelihood import SMALLEST_MEAN, draw_observations
from fitting._studies.plan import StreamPlan
from fitting.cases import CaseSeries
from fitting.cases._intervals import usual_step


def gaps_of(data: CaseSeries) -> np.ndarray:
    """The time since the datum before, in usual steps; infinite for the first."""
    return np.diff(data.times.astype(float), prepend=-np.inf) / usual_step(data)


def one_step_ahead(
    stream: StreamPlan, observed: Any, expected: Array, scale: Array, gaps: Any, extended: Array
) -> tuple[Array, Array]:
    """The expected value and the scale of each datum, given those before it."""
    if stream.persistence is None:
        return expected, jnp.broadcast_to(scale, expected.shape)
    likelihood, correlation = (
        stream.persistence.likelihood,
        extended[stream.persistence.correlation],
    )
    known, positive = jnp.isfinite(gaps), correlation > 0
    powers = jnp.where(positive, correlation, 1.0) ** jnp.where(known, gaps, 1.0)
    kept = jnp.where(known, jnp.where(positive, powers, correlation * (gaps == 1)), 0.0)
    if likelihood == "normal":
        return expected + kept * jnp.roll(observed - expected, 1), scale * jnp.sqrt(1 - kept**2)
    mean = jnp.where(expected < SMALLEST_MEAN, SMALLEST_MEAN, expected)
    if likelihood == "lognormal":
        errors = jnp.log(observed / mean)
        return mean * jnp.exp(kept * jnp.roll(errors, 1)), scale * jnp.sqrt(1 - kept**2)

    def update(before: tuple[Array, Array], datum: tuple[Array, ...]) -> tuple[tuple, tuple]:
        count, mean, kept = datum
        factor = 1 + kept * (before[0] - 1)
        k = (kept**2 * before[1] + (1 - kept**2) * scale) / factor**2
        after = factor * (1 + k * count) / (1 + k * mean * factor)
        return (after, after**2 * k / (1 + k * count)), (mean * factor, k)

    return lax.scan(update, (jnp.ones_like(scale), scale), (observed, mean, kept))[1]


def draw_series(
    likelihood: str,
    expected: np.ndarray,
    scale: float,
    kept: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Data (rows) around these expected values. Each error keeps a share of the one before."""
    if not kept.any():
        return draw_observations(likelihood, expected, scale, generator)
    errors = generator.standard_normal(expected.shape)
    for index, share in enumerate(kept):
        errors[:, index] = share * errors[:, index - 1] + np.sqrt(1 - share**2) * errors[:, index]
    if likelihood == "normal":
        return expected + scale * errors
    if likelihood == "lognormal":
        return np.maximum(expected, SMALLEST_MEAN) * np.exp(scale * errors)
    spread = np.log1p(scale)
    factors = np.exp(np.sqrt(spread) * errors - spread / 2)
    return draw_observations("poisson", expected * factors, 0.0, generator)
