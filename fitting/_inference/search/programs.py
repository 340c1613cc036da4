"""The one compiled program of a fit. Data and values are arguments, so refits reuse it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting._prediction.likelihood import discrepancy, log_density, log_prior
from fitting._prediction.predictor import Prediction, Schedule, predict
from fitting._studies.plan import Plan
from fracjax.runtime import quick_jit


class Scoring(NamedTuple):
    """What a prediction is scored against."""

    #: Each stream's data, padded.
    observed: tuple[Any, ...]
    #: For all the streams in turn, which entries are data and not padding.
    counted: Any
    families: Any
    #: A `prior_table` with a row for every value.
    priors: Any
    #: For each stream, the bounds within which its best sigma replaces the given one; else NaN.
    sigma_bounds: Any


class Outputs(NamedTuple):
    """A solve, scored. Each stream's expected values begin with those of its data."""

    objective: Any
    #: Each stream's log-likelihood.
    densities: Any
    prediction: Prediction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree of arrays as one vector, since fetching each array costs a tenth of a small solve."""

    flat: Array
    structure: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        flat = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
        return cls(flat, structure, tuple(map(jnp.shape, leaves)))

    def unpacked(self) -> Any:
        """The tree, as NumPy floats."""
        flat, leaves, end = np.asarray(self.flat), [], 0
        for shape in self.shapes:
            start, end = end, end + math.prod(shape)
            leaves.append(flat[start:end].reshape(shape))
        return self.structure.unflatten(leaves)


def _score(scoring: Scoring, prediction: Prediction, values: Array) -> Outputs:
    sizes = [len(observed) for observed in scoring.observed]
    stream = np.repeat(np.arange(len(sizes)), sizes)
    observed, family = jnp.concatenate(scoring.observed), scoring.families[stream]
    expected = jnp.concatenate([m[:n] for m, n in zip(prediction.expected, sizes, strict=True)])

    def by_stream(terms: Array) -> Array:
        parts = jnp.split(jnp.where(scoring.counted, terms, 0.0), np.cumsum(sizes)[:-1])
        return jnp.stack([part.sum() for part in parts])

    # The best sigma is known outright, and the objective is flat in it there.
    errors = discrepancy(family, observed, lax.stop_gradient(expected))
    lower, upper = scoring.sigma_bounds
    best = jnp.clip(jnp.sqrt(by_stream(errors**2) / by_stream(jnp.ones(()))), lower, upper)
    scales = jnp.where(jnp.isnan(lower), prediction.scales, best)
    densities = by_stream(log_density(family, observed, expected, scales[stream]))
    objective = -densities.sum() - log_prior(scoring.priors, values)
    objective = jnp.where(prediction.status == 0, objective, jnp.nan)
    return Outputs(objective, densities, prediction._replace(scales=scales))


@quick_jit(0, 1)
def evaluate(
    plan: Plan,
    operator_moves: bool,
    schedule: Schedule,
    scoring: Scoring,
    values: Array,
    with_gradient: Array,
) -> Packed:
    """The solve's `Outputs` and, if asked for, the objective's gradient by backpropagation.

    The choice is made as it runs, so that the solver compiles once for both.
    """

    def objective(moving: Array) -> tuple[Array, Outputs]:
        outputs = _score(scoring, predict(plan, schedule, moving, operator_moves), moving)
        return outputs.objective, outputs

    value, pull, outputs = jax.vjp(objective, values, has_aux=True)
    wanted = with_gradient & jnp.isfinite(value)
    gradient = lax.cond(wanted, lambda: pull(1.0)[0], lambda: jnp.zeros_like(values))
    return Packed.of((outputs, gradient))


@quick_jit()
def score_rows(scoring: Scoring, predictions: Prediction, rows: Array) -> Array:
    """The objective for each row of values, given its prediction; NaN where the solve failed."""
    return jax.vmap(_score, (None, 0, 0))(scoring, predictions, rows).objective
