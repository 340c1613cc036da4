"""Draws of the parameters and the head starts from the second fit."""

import jax
import numpy as np

from fitting._inference.noise.allowance import Allowance, whiteners_of
from fitting._inference.noise.weighing import root_of
from fitting._inference.search.programs import Outputs
from fitting._inference.uncertainty.curvature import Curvature
from fitting._inference.uncertainty.draws import Draws

_CORRECTIONS = 4
# How far a draw's misses are from the linear model's, as a mean square in units of noise: one
# calls for a correction, and the other marks a stray. Short series count as so much longer.
_EXCESS, _STRAY, _SLACK = 0.05, 1.0, 25
_MOST_STRAYS = 0.05


@np.errstate(all="ignore")
def draws_under_noise(allowance: Allowance, shape: Curvature, count: int) -> Draws | None:
    """None if the valley of good fits is too curved for them."""
    linear, unknowns = allowance.linear, allowance.linear.unknowns
    objective, whiteners = unknowns.objective, whiteners_of(linear, allowance.errors)

    def stacked(parts: list[np.ndarray]) -> np.ndarray:
        return np.vstack([white @ part for white, part in zip(whiteners, parts, strict=True)])

    def misses(rows: np.ndarray, outputs: Outputs) -> np.ndarray:
        expected = objective.at_data(outputs.prediction.expected)
        return stacked([linear.misses(block, rows, expected).T for block in linear.blocks]).T

    z = _normal(allowance, shape, count)
    design = stacked([block.design for block in linear.blocks])
    meant = (
        stacked([block.misses[:, None] for block in linear.blocks]).T - (z - linear.z) @ design.T
    )
    outputs = unknowns.solve(z)
    found, rows = misses(z, outputs), np.arange(count)
    excess = np.sum((found - meant) ** 2, axis=1) / (len(design) + _SLACK)
    # A straight move leaves the floor of a curved valley, and Gauss-Newton's steps bring it back.
    for _ in range(_CORRECTIONS):
        if not (rows := rows[excess[rows] > _EXCESS]).size:
            break
        steps = (found - meant)[rows] @ design @ allowance.law.covariance
        tried = np.clip(z[rows] + steps, unknowns.lower, unknowns.upper)
        again = unknowns.solve(tried)
        closer = misses(tried, again)
        left = np.sum((closer - meant[rows]) ** 2, axis=1) / (len(design) + _SLACK)
        rows = rows[better := left < excess[rows]]
        for old, new in zip(
            *map(jax.tree.leaves, ((z, found, excess, outputs), (tried, closer, left, again))),
            strict=True,
        ):
            old[rows] = new[better]
    if not np.isfinite(excess).all() or np.mean(excess > _STRAY) > _MOST_STRAYS:
        return None
    values, head_starts = unknowns.split(z)
    return Draws(values, outputs, "noise", head_starts=head_starts)


def _normal(allowance: Allowance, shape: Curvature, count: int) -> np.ndarray:
    """Normal about the best point. One that falls outside the bounds is the best within them."""
    unknowns = allowance.linear.unknowns
    generator = np.random.default_rng([unknowns.objective.study.options.seed, 4])
    law = allowance.law._replace(lower=unknowns.lower, upper=unknowns.upper)
    z = (
        law.best()[0]
        + generator.standard_normal((count, len(law.centre))) @ root_of(law.covariance).T
    )
    for row in np.flatnonzero((np.clip(z, law.lower, law.upper) != z).any(axis=1)):
        z[row] = law._replace(centre=z[row]).best()[0]
    # The likelihood's own scales have no part in the second fit.
    own = np.flatnonzero(unknowns.of_noise)
    moves = generator.standard_normal((count, shape.root.shape[1])) @ shape.root[own].T
    z[:, own] = unknowns.origin[own] + moves
    return np.clip(z, law.lower, law.upper)
