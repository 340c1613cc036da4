"""The noise on observations, and priors. Densities keep all their constants."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from fitting._studies.checks import LIKELIHOODS
from fitting._studies.data import Prior, StudyError
from fitting._studies.plan import library
from fitting._studies.study import Study

#: A mean that must be positive is raised to this, where rounding has taken it to 0 or below.
SMALLEST_MEAN = 1e-30
# Below this overdispersion, log-gammas of 1/k cancel and Stirling's series is exact to rounding.
_STIRLING_BELOW = 0.05


def log_density(family: Any, observed: Any, expected: Array, scale: Array) -> Array:
    """The log-density of each observation.

    `family` is a position in `LIKELIHOODS`. It may be traced, so one program serves them all.
    """
    gaussian, logged = family <= 1, family == 1
    positive = jnp.where(expected < SMALLEST_MEAN, SMALLEST_MEAN, expected)
    log_observed = jnp.log(jnp.where(logged, observed, 1.0))
    error = discrepancy(family, observed, expected)
    sigma = jnp.where(gaussian, scale, 1.0)
    normal = -0.5 * (error / sigma) ** 2 - jnp.log(sigma * math.sqrt(2 * math.pi)) - log_observed
    counts = _negative_binomial(
        jnp.where(gaussian, 0.0, observed), positive, jnp.where(gaussian, 0.0, scale)
    )
    return jnp.where(gaussian, normal, counts)


def discrepancy(family: Any, observed: Array, expected: Array) -> Array:
    """Observed less expected; of their logarithms for a lognormal likelihood."""
    logged = family == 1
    positive = jnp.where(expected < SMALLEST_MEAN, SMALLEST_MEAN, expected)
    return jnp.where(
        logged, jnp.log(jnp.where(logged, observed, 1.0) / positive), observed - expected
    )


def _negative_binomial(y: Array, mean: Array, k: Array) -> Array:
    """With the variance mean + k mean². Smooth down to k = 0, which is Poisson's."""
    near = k < _STIRLING_BELOW
    phi = 1 / jnp.where(near, 1.0, k)
    direct = gammaln(y + phi) - gammaln(phi) - y * jnp.log(phi)
    stirling = (y - 0.5) * jnp.log1p(y * k) + y * (_log1p_ratio(y * k) - 1)
    stirling += _stirling_tail(k / (1 + y * k)) - _stirling_tail(k)
    powers = y * (jnp.log(mean) - jnp.log1p(k * mean)) - mean * _log1p_ratio(k * mean)
    return jnp.where(near, stirling, direct) + powers - gammaln(y + 1)


def _log1p_ratio(x: Array) -> Array:
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x * (1 / 2 - x * (1 / 3 - x / 4)), jnp.log1p(safe) / safe)


def _stirling_tail(inverse: Array) -> Array:
    square = inverse**2
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def noise_sd(likelihood: str, expected: Any, scale: Any) -> np.ndarray:
    """The noise's standard deviation at each expected value; to first order for a lognormal."""
    if likelihood == "normal":
        return scale * np.ones_like(expected)
    mean = np.maximum(expected, SMALLEST_MEAN)
    return scale * mean if likelihood == "lognormal" else np.sqrt(mean + scale * mean**2)


def standardised(likelihood: str, observed: Any, expected: Any, scale: Any) -> np.ndarray:
    """The residuals in standard deviations of the noise."""
    if likelihood == "lognormal":
        return np.log(observed / np.maximum(expected, SMALLEST_MEAN)) / scale
    return (observed - expected) / noise_sd(likelihood, expected, scale)


def draw_observations(
    likelihood: str, expected: Any, scale: Any, generator: np.random.Generator
) -> np.ndarray:
    """Simulate data around finite expected values.

    `scale` is the stream's entry of `Prediction.scales`, and broadcasts against `expected`.
    """
    expected, scale = np.broadcast_arrays(np.asarray(expected, float), np.asarray(scale, float))
    if likelihood == "normal":
        return generator.normal(expected, scale)
    mean = np.maximum(expected, 0.0)
    if likelihood == "lognormal":
        return np.maximum(mean, SMALLEST_MEAN) * np.exp(generator.normal(0.0, scale))
    if likelihood == "negative_binomial":
        k = np.maximum(scale, 1e-14)
        mean = mean * generator.gamma(1 / k, k)
    # NumPy's Poisson sampler stops near 1e19, where its noise is far below any other.
    return np.where(mean < 1e18, generator.poisson(np.minimum(mean, 1e18)), mean)


def families(study: Study) -> np.ndarray:
    """Each stream's `family`, once its data are known to suit its likelihood."""
    for index, observation in enumerate(study.observations):
        data, likelihood = observation.data, observation.likelihood
        if likelihood == "normal":
            continue
        wanted, unfit = "positive values", data.values <= 0
        if likelihood != "lognormal":
            wanted = "whole numbers that are not negative"
            unfit = (data.values < 0) | (np.abs(data.values - np.round(data.values)) > 1e-6)
        if unfit.any():
            first = unfit.argmax()
            cure = "Leave those out with `since`, `until` or `missing`, or "
            if data.values[first] < 0:
                cure = 'Set negatives = "spread", "zero" or "drop", or '
            raise StudyError(
                f"observe[{index + 1}].likelihood: {likelihood} needs {wanted}, but {data.name} "
                f"is {data.values[first]:g} at {data.times[first]} ({unfit.sum()} such in all). "
                f"{cure}choose another likelihood."
            )
    return np.array([LIKELIHOODS.index(o.likelihood) for o in study.observations])


def prior_table(priors: Sequence[Prior | None]) -> np.ndarray:
    """Each log-prior as the coefficients of the terms in `log_prior`; zeros for none."""
    return np.array([_coefficients(prior) for prior in priors], dtype=float).reshape(-1, 7)


def _coefficients(prior: Prior | None) -> tuple[float, ...]:
    if prior is None:
        return (0, 0, 0, 0, 0, 0, 0)
    mean, sd = prior.mean, prior.sd or prior.mean
    if prior.distribution == "normal":
        return (-math.log(sd * math.sqrt(2 * math.pi)), 0, -0.5 / sd**2, mean, 0, 0, 0)
    if prior.distribution == "lognormal":
        spread = math.log1p((sd / mean) ** 2)
        centre = math.log(mean) - spread / 2
        constant = -0.5 * (centre**2 / spread + math.log(2 * math.pi * spread))
        return (constant, 0, 0, 0, centre / spread - 1, -0.5 / spread, 0)
    if prior.distribution == "beta":
        size = mean * (1 - mean) / sd**2 - 1
        a, b = mean * size, (1 - mean) * size
        return (math.lgamma(size) - math.lgamma(a) - math.lgamma(b), 0, 0, 0, a - 1, 0, b - 1)
    shape = (mean / sd) ** 2
    rate = shape / mean
    return (shape * math.log(rate) - math.lgamma(shape), -rate, 0, 0, shape - 1, 0, 0)


def log_prior(table: Any, values: Any) -> Array:
    """The joint log-density of the priors, without the constant that their bounds would add."""
    constant, linear, square, centre, log, log_square, log_complement = table.T
    xp = library(values)
    logs = xp.log(xp.where((log != 0) | (log_square != 0), values, 1.0))
    complements = xp.log1p(-xp.where(log_complement != 0, values, 0.0))
    polynomial = constant + linear * values + square * (values - centre) ** 2
    return xp.sum(polynomial + (log + log_square * logs) * logs + log_complement * complements)
