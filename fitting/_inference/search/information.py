"""Fisher's information, which guides the search and shows what the data cannot tell apart."""

from typing import NamedTuple

import numpy as np

from fitting._inference.search.batches import take
from fitting._inference.search.objective import Objective, Points, Problems
from fitting._prediction.likelihood import SMALLEST_MEAN, noise_sd


class Guides(NamedTuple):
    """The model, linearised at `x`.

    Attributes:
        predicted: As in `Points`.
        jacobian: Its slopes, with a column for each parameter.
        derived: The slopes of `Points.derived`.
    """

    x: np.ndarray
    predicted: np.ndarray
    jacobian: np.ndarray
    derived: np.ndarray


def linearise(objective: Objective, points: Points, central: bool = False) -> Guides:
    """By differences of forward solves, which cost far less than one gradient for each datum."""
    coordinates, (count, width), size = objective.coordinates, points.x.shape, objective.size
    here = np.hstack([points.predicted, points.derived])
    step = np.sqrt(objective.accuracy) * (1.0 if central else 0.1)
    signs = np.where(coordinates.upper - points.x >= points.x - coordinates.lower, 1.0, -1.0)
    wanted = np.broadcast_to(~objective.scale_of.any(axis=1), points.x.shape)
    rises, runs = np.zeros((count, width, here.shape[1])), np.zeros((count, width))
    for side in (1, -1):
        rows, columns = np.nonzero(wanted)
        if not rows.size:
            break
        moves = side * step * signs[rows] * np.eye(width)[columns]
        moved = coordinates.clip(points.x[rows] + moves)
        problems = objective.problems(len(rows))
        there = objective(moved, problems._replace(held=~problems.held), gradient=False)
        solved = np.isfinite(there.predicted).all(axis=1)
        at = rows[solved], columns[solved]
        with np.errstate(invalid="ignore"):
            rises[at] += side * (np.hstack([there.predicted, there.derived]) - here[rows])[solved]
        runs[at] += side * (moved - points.x[rows])[solved].sum(axis=1)
        wanted = wanted & (central | (runs == 0))
    slopes = (rises / np.where(runs == 0, 1, runs)[..., None]).swapaxes(1, 2)
    slopes = np.clip(np.nan_to_num(slopes, posinf=0, neginf=0), -1e100, 1e100)
    jacobian, derived = np.split(slopes, [points.predicted.shape[1]], axis=1)
    jacobian[:, size:] += objective.scale_of.T * coordinates.slope(points.x)[:, None]
    return Guides(points.x.copy(), points.predicted.copy(), jacobian, derived)


def noise_weights(objective: Objective, predicted: np.ndarray) -> np.ndarray:
    """The root of Fisher's information on each entry of `Points.predicted`.

    An overdispersion's is that of a normal law of the same variance, which is exact at 0.
    """
    weights = np.zeros_like(predicted)
    streams = zip(objective.study.observations, objective.slices, strict=True)
    for place, (observation, part) in enumerate(streams, objective.size):
        likelihood, means, scale = (
            observation.likelihood,
            predicted[..., part],
            predicted[..., place],
        )
        found = 1 / noise_sd(likelihood, means, scale[..., None])
        if likelihood != "normal":
            found = np.where(means > SMALLEST_MEAN, found, 0.0)
        weights[..., part] = found
        if likelihood in ("normal", "lognormal"):
            weights[..., place] = np.sqrt(2 * means.shape[-1]) / scale
        else:
            weights[..., place] = np.sqrt(np.sum((means * found) ** 4, axis=-1) / 2)
    return weights


def prior_weights(objective: Objective, x: np.ndarray) -> np.ndarray:
    """The root of each prior's precision, in x."""
    spreads = [(s.prior.sd or s.prior.mean) if s.prior else np.inf for s in objective.parameters]
    return objective.coordinates.slope(x) / np.array(spreads, float)


def information(
    objective: Objective, guides: Guides, points: Points, problems: Problems
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's matrix, with its priors and its penalty; and its signal in units of noise.

    Scales need no solve, so they are taken from the points.
    """
    size, slope = objective.size, objective.coordinates.slope
    predicted = np.hstack([guides.predicted[:, :size], points.predicted[:, size:]])
    weights = noise_weights(objective, predicted)
    stretch = np.where(objective.scale_of.any(axis=1), slope(points.x) / slope(guides.x), 1.0)
    factor = np.concatenate(
        [
            weights[..., None] * guides.jacobian,
            np.sqrt(problems.weight)[..., None] * guides.derived,
        ],
        axis=1,
    )
    factor = np.clip(np.nan_to_num(factor * stretch[:, None]), -1e100, 1e100)
    priors = prior_weights(objective, points.x)[..., None] ** 2 * np.eye(points.x.shape[1])
    signal = np.linalg.norm((weights * predicted)[:, :size], axis=1)
    return factor.swapaxes(1, 2) @ factor + priors, signal


class Information(NamedTuple):
    """The information at one point, with the priors' precision added.

    Attributes:
        guide: The model, linearised there.
        weights: The `noise_weights`.
        factor: Its square root, one column for each parameter: the data's rows, then the rest.
        signal: The size of the expected values, in the same units of noise.
    """

    guide: Guides
    weights: np.ndarray
    factor: np.ndarray
    signal: float

    @classmethod
    def of(cls, objective: Objective, guide: Guides) -> "Information":
        weights, priors = (
            noise_weights(objective, guide.predicted),
            prior_weights(objective, guide.x),
        )
        factor = np.vstack([weights[:, None] * guide.jacobian, np.diag(priors)])
        signal = float(np.linalg.norm((weights * guide.predicted)[: objective.size]))
        return cls(guide, weights, np.clip(np.nan_to_num(factor), -1e100, 1e100), signal)

    @classmethod
    def at(cls, objective: Objective, point: Points) -> "Information":
        """By central differences, which can tell a ridge from a weak direction."""
        return cls.of(objective, take(linearise(objective, take(point, None), central=True), 0))

    @property
    def matrix(self) -> np.ndarray:
        return self.factor.T @ self.factor
