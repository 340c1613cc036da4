"""A study's likelihood and prior as functions on the whole of ℝⁿ, for samplers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting._prediction.likelihood import families, log_density, log_prior, prior_table
from fitting._prediction.persistence import gaps_of, one_step_ahead
from fitting._prediction.predictor import predict
from fitting._prediction.schedule import schedule
from fitting._studies.plan import with_formulas
from fitting._studies.resolution import resolve
from fitting._studies.study import Study


class Unconstrained:
    """The fitted parameters as a vector z without bounds. All but `point` are pure JAX.

    One bound is removed by a logarithm and two by a logit. A parameter without a prior has a flat
    one between its bounds.

    Attributes:
        names: The fitted parameters, in the order of z.
    """

    def __init__(self, study: Study):
        self._layout = resolve(study)
        self._schedule = schedule(study, self._layout.plan)
        self._families = families(study)
        self._observed = [observation.data.values for observation in study.observations]
        self._gaps = [gaps_of(observation.data) for observation in study.observations]
        parameters = [parameter for parameter in self._layout.parameters if parameter.fitted]
        self.names = tuple(parameter.name for parameter in parameters)
        self._priors = prior_table([parameter.prior for parameter in parameters])
        lower, upper = (
            np.array([[parameter.lower, parameter.upper] for parameter in parameters])
            .reshape(-1, 2)
            .T
        )
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self._neither = np.isinf(lower) & np.isinf(upper)
        self._anchor = np.where(np.isfinite(lower), lower, np.where(self._neither, 0.0, upper))
        self._width = np.where(self._both, upper - lower, 1.0)
        self._width[np.isinf(lower) & np.isfinite(upper)] = -1.0

    def values(self, z: Array) -> dict[str, Array]:
        """The parameters at z, by name. z may have leading axes."""
        vector = self._vector(z)
        return {name: vector[..., index] for index, name in enumerate(self.names)}

    def point(self, values: Mapping[str, float], margin: float = 1e-3) -> np.ndarray:
        """The z of these values. One on a bound is first moved `margin` inside it."""
        share = (np.array([values[name] for name in self.names]) - self._anchor) / self._width
        inside = np.where(share > 0, share, margin)
        inside = np.where(self._both & (inside >= 1), 1 - margin, inside)
        z = np.log(inside) - np.log1p(-np.where(self._both, inside, 0.0))
        return np.where(self._neither, share, z)

    def pointwise_log_likelihood(self, z: Array) -> tuple[Array, ...]:
        """For each stream, the log-density of each datum; NaN where the solve fails."""
        resolved = self._layout
        values = jnp.asarray(resolved.values).at[resolved.fitted].set(self._vector(z))
        prediction = predict(resolved.plan, self._schedule, values, resolved.operator_moves)
        extended = with_formulas(resolved.plan.formulas, values)
        parts = (self._observed, prediction.expected, prediction.scales, self._gaps)
        ahead = [
            one_step_ahead(*each, extended)
            for each in zip(resolved.plan.streams, *parts, strict=True)
        ]
        streams = zip(self._families, self._observed, ahead, strict=True)
        return tuple(log_density(family, observed, *law) for family, observed, law in streams)

    def log_likelihood(self, z: Array) -> Array:
        """The log-likelihood; −∞ where the solve fails."""
        total = sum(part.sum() for part in self.pointwise_log_likelihood(z))
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def log_prior(self, z: Array) -> Array:
        """The log-density of the prior on z, so with the Jacobian of the change of variables."""
        logit = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) + np.log(np.abs(self._width))
        jacobian = jnp.where(self._both, logit, jnp.where(self._neither, 0.0, z))
        return log_prior(self._priors, self._vector(z)) + jacobian.sum()

    def _vector(self, z: Any) -> Array:
        grown = jnp.exp(jnp.where(self._both | self._neither, 0.0, z))
        share = jnp.where(self._both, jax.nn.sigmoid(z), jnp.where(self._neither, z, grown))
        return self._anchor + self._width * share
