"""Draws from the normal approximation, which allow for bounds, corners and a curved valley."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from fitting._inference.search.optimum import Optimum
from fitting._inference.search.programs import Outputs
from fitting._inference.uncertainty.curvature import Curvature, Releases
from fitting._inference.uncertainty.ridges import Spectrum, noise_in
from fitting._prediction.likelihood import SMALLEST_MEAN

_TRIES_WITHIN_BOUNDS = 50
_GIBBS_SWEEPS = 20
_CORRECTIONS = 3
# A deviance this far above the quadratic model's calls for a correction.
_EXCESS = 2.0


class Normal(NamedTuple):
    """Fitted values (rows), the solution of each, and the deviance that each ought to have."""

    values: np.ndarray
    outputs: Outputs
    deviance: np.ndarray


def normal_draws(optimum: Optimum, shape: Curvature, count: int) -> Normal:
    """Normal in the logarithm of each parameter that is well clear of zero; cut off at bounds."""
    objective = optimum.objective
    generator = np.random.default_rng([objective.study.options.seed, 1])
    slope = objective.coordinates.slope(optimum.x)
    coordinates = objective.coordinates.suited_to(optimum.values, slope * shape.errors)
    centre = coordinates.to_x(optimum.values)
    stretch, releases = slope / coordinates.slope(centre), Releases.of(optimum, shape)
    moves, deviance = np.zeros((count, len(centre))), np.zeros(count)
    rows = np.arange(count)
    for _ in range(_TRIES_WITHIN_BOUNDS):
        normal = generator.standard_normal((len(rows), shape.root.shape[1]))
        away = _off_bounds(releases, len(rows), generator)
        moves[rows] = normal @ shape.root.T + away @ releases.moves
        deviance[rows] = np.sum(normal**2, axis=1)
        deviance[rows] += np.sum(away * (2 * releases.slopes + away @ releases.bends), axis=1)
        x = centre + stretch * moves
        # Dates are drawn again from their scans, which keep to the bounds.
        outside = np.delete(coordinates.clip(x) != x, _scanned(optimum, shape), axis=1)
        if not (rows := np.flatnonzero(outside.any(axis=1))).size:
            break
    _follow_scans(optimum, shape, moves, deviance)
    x = coordinates.clip(centre + stretch * moves)
    outputs = objective.outputs(coordinates.to_values(x))
    # In a curved valley a straight move leaves the floor. Gauss-Newton's steps bring it back to
    # the point whose predictions are as far from the estimate's as the move meant them to be.
    free = ~shape.on_bound & ~objective.dates & ~objective.scale_of.any(axis=1)
    root = Spectrum.of(shape.information, free).root(noise_in(optimum))
    factor = shape.information.factor[: objective.size]
    meant, rows = (x - centre) / stretch @ factor.T, np.arange(count)
    for _ in range(_CORRECTIONS):
        rows = rows[2 * (outputs.objective[rows] - optimum.value) > deviance[rows] + _EXCESS]
        if not rows.size:
            break
        misses = meant[rows] - _displacement(optimum, shape, outputs)[rows]
        tried = coordinates.clip(x[rows] + stretch * (misses @ factor @ root @ root.T))
        again = objective.outputs(coordinates.to_values(tried))
        better = again.objective < outputs.objective[rows]
        rows = rows[better]
        x[rows] = tried[better]
        for old, new in zip(*map(jax.tree.leaves, (outputs, again)), strict=True):
            old[rows] = new[better]
    return Normal(coordinates.to_values(x), outputs, deviance)


def _off_bounds(releases: Releases, count: int, generator: np.random.Generator) -> np.ndarray:
    """How far each estimate leaves its bound, by Gibbs's sampler on the quadratic model."""
    _, slopes, bends, room = releases
    away = np.zeros((count, len(slopes)))
    for _ in range(_GIBBS_SWEEPS if len(slopes) > 1 else 1):
        for index, bend in enumerate(bends.diagonal()):
            away[:, index], scale = 0, np.sqrt(bend)
            near = (slopes[index] + away @ bends[index]) / scale
            # By the logarithm of the upper tail, since a steep slope puts the bound far out in it.
            tails = log_ndtr(-near), log_ndtr(-near - scale * room[index])
            tail = tails[0] + np.log1p(generator.random(count) * np.expm1(tails[1] - tails[0]))
            away[:, index] = np.clip((-ndtri_exp(tail) - near) / scale, 0, room[index])
    return away


def _scanned(optimum: Optimum, shape: Curvature) -> list[int]:
    return [index for index in optimum.scans if shape.has_error[index] and shape.errors[index]]


def _follow_scans(
    optimum: Optimum, shape: Curvature, moves: np.ndarray, deviance: np.ndarray
) -> None:
    """Give each date the law of its scan, keeping its rank. The other parameters follow it."""
    dates = _scanned(optimum, shape)
    shifts = np.zeros((len(moves), len(dates)))
    for column, index in enumerate(dates):
        scan, error = optimum.scans[index], shape.errors[index]
        places = np.array([sample.points.x[index] for sample in scan]) - optimum.x[index]
        rises = np.array([sample.points.plain for sample in scan]) - optimum.value
        # The signed root of the deviance is nearly straight, however far apart the samples are.
        roots = np.sign(places) * np.sqrt(2 * np.maximum(rises, 0))
        fine = np.interp(np.arange(0, len(scan) - 0.999, 1 / 64), np.arange(len(scan)), places)
        density = np.exp(-(np.interp(fine, places, roots) ** 2) / 2)
        below = np.append(0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1])))
        normal = moves[:, index] / error
        drawn = np.interp(ndtr(normal) * below[-1], below, fine)
        shifts[:, column] = drawn - moves[:, index]
        deviance += np.interp(drawn, places, roots) ** 2 - normal**2
    covariance = shape.root[dates] @ shape.root.T
    moves += shifts @ np.linalg.lstsq(covariance[:, dates], covariance)[0]


def _displacement(optimum: Optimum, shape: Curvature, outputs: Outputs) -> np.ndarray:
    """The change of each expected value in units of noise; through logarithms if it is positive."""
    objective, parts = optimum.objective, []
    expected = objective.at_data(outputs.ahead[0])
    for observation, part, new in zip(
        objective.study.observations, objective.slices, expected, strict=True
    ):
        old = optimum.point.predicted[part]
        if observation.likelihood == "normal":
            parts.append(new - old)
        else:
            parts.append(
                old * np.log(np.maximum(new, SMALLEST_MEAN) / np.maximum(old, SMALLEST_MEAN))
            )
    return np.hstack(parts) * shape.information.weights[: objective.size]
