"""Draws of the parameters, from the Hessian or by a parametric bootstrap, with their solutions."""

from typing import NamedTuple

import numpy as np

from fitting._base.progress import Progress
from fitting._inference.search.descent import LOOSE, descend
from fitting._inference.search.programs import Outputs
from fitting._inference.search.starts import Optimum
from fitting._inference.search.workers import run_batch
from fitting._inference.uncertainty.curvature import Curvature
from fitting._prediction.likelihood import draw_observations

# Precisions in x, added in turn to draw a stray value back in along the loosest directions only.
_RESTRAINTS = (0.0, 1.0, 10.0, 1e2, 1e3, 1e4, 1e6)
_TRIES_WITHIN_BOUNDS = 50


class Draws(NamedTuple):
    """Fitted values (rows), and the solution for each.

    Attributes:
        strays: How many had to be drawn in or, in a bootstrap, were lost to a failed refit.
    """

    values: np.ndarray
    outputs: list[Outputs]
    method: str
    asked: int
    strays: int


def gaussian_draws(optimum: Optimum, shape: Curvature, progress: Progress) -> Draws:
    """From the normal approximation, cut off at the bounds.

    Where the likelihood is a curved valley, a normal draw can leave it and fit the data far worse
    than its distance says. Such a draw is moved back, so that it does not inflate the bands.
    """
    objective, options = optimum.objective.with_sigmas_as_given(), optimum.objective.study.options
    slope = objective.coordinates.slope(optimum.x)
    coordinates = objective.coordinates.suited_to(optimum.values, slope * shape.errors)
    centre = coordinates.to_x(optimum.values)
    axes, spreads, _ = np.linalg.svd(shape.root, full_matrices=False)
    axes = axes * (~shape.on_bound * slope / coordinates.slope(centre))[:, None]

    def draw(number: int) -> tuple[np.ndarray, Outputs, bool] | None:
        generator = np.random.default_rng([options.seed, 1, number])
        for _ in range(_TRIES_WITHIN_BOUNDS):
            normal = generator.standard_normal(len(spreads))
            x = centre + axes @ (spreads * normal)
            if (coordinates.clip(x) == x).all():
                break
        for restraint in _RESTRAINTS:
            x = centre + axes @ (spreads * normal / np.sqrt(1 + restraint * spreads**2))
            values = coordinates.to_values(x)
            outputs = objective.outputs(values, curves=True)
            if 2 * (outputs.objective - optimum.value) < 1.5 * normal @ normal + 10:
                return values, outputs, restraint > 0
        return None

    drawn = run_batch(draw, range(options.draws), "Drawing", progress, objective.counter)
    kept = [found for found in drawn if found is not None]
    values = np.array([found[0] for found in kept]).reshape(len(kept), len(centre))
    strays = sum(found is None or found[2] for found in drawn)
    return Draws(values, [found[1] for found in kept], "hessian", options.draws, strays)


def bootstrap_draws(optimum: Optimum, shape: Curvature, progress: Progress) -> Draws:
    """The estimates from data sets that are simulated from the fit."""
    objective, study = optimum.objective, optimum.objective.study
    prediction = objective.outputs(optimum.values).prediction
    expected = objective.at_data(prediction.expected)
    streams = list(zip(study.observations, expected, prediction.scales, strict=True))
    as_given = objective.with_sigmas_as_given()

    def refit(number: int) -> tuple[np.ndarray, Outputs] | None:
        generator = np.random.default_rng([study.options.seed, 2, number])
        simulated = objective.with_data(
            [draw_observations(o.likelihood, mean, scale, generator) for o, mean, scale in streams]
        )
        if (start := simulated(optimum.x)).failed:
            return None
        descent = descend(simulated, start, LOOSE, shape.information)
        values = objective.coordinates.to_values(descent.point.x)
        outputs = as_given.outputs(values, curves=True)
        return (values, outputs) if descent.converged and not outputs.prediction.status else None

    asked = study.options.bootstrap
    refits = run_batch(refit, range(asked), "Bootstrap", progress, objective.counter)
    kept = [found for found in refits if found is not None]
    values = np.array([found[0] for found in kept]).reshape(len(kept), len(optimum.x))
    return Draws(values, [found[1] for found in kept], "bootstrap", asked, asked - len(kept))
