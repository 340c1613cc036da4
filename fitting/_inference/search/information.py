"""Fisher's information, which steers the search and shows what the data cannot tell apart."""

import functools
from typing import NamedTuple

import numpy as np

from fitting._inference.search.batches import take
from fitting._inference.search.objective import Objective, Points, Problems
from fitting._prediction.likelihood import SMALLEST_MEAN, noise_sd

# The relative change of a prediction for a unit of x, for which the step of a difference is made.
_USUAL_ELASTICITY = 10.0


class Linearisations(NamedTuple):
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


def linearise(
    objective: Objective, points: Points, problems: Problems, central: bool = False
) -> Linearisations:
    """By tangents where the objective has them, and else by differences of solves."""
    here = np.hstack([points.predicted, points.derived])
    slopes = np.zeros((*points.x.shape, here.shape[1]))
    wanted = np.tile(~objective.scale_of.any(axis=1), (len(here), 1))
    # Tangents leave out the derived quantities.
    rows = np.flatnonzero(~problems.weight.any(axis=1) & np.isfinite(points.value) & (not central))
    if rows.size and (columns := np.flatnonzero(objective.by_tangents)).size:
        found = objective.tangents(points.x[rows], problems.observed[rows], columns)
        slopes[rows[:, None], columns, : found.shape[2]] = found
        wanted[rows[:, None], columns] = ~np.isfinite(found).all(axis=2)
    differences = functools.partial(_differences, objective, points.x, here, problems, central)
    steps = np.full(wanted.shape, np.sqrt(objective.accuracy) * (1.0 if central else 0.1))
    slopes[wanted] = differences(steps, wanted)[wanted]
    # Where predictions change far faster, that step's error would fill in a narrow valley.
    excess = _elasticities(slopes[..., : objective.size], here[:, : objective.size])
    excess /= _USUAL_ELASTICITY
    if (wanted := wanted & (excess > 10)).any():
        slopes[wanted] = differences(steps / np.clip(excess, 1, 1e3), wanted)[wanted]
    slopes = np.clip(np.nan_to_num(slopes.swapaxes(1, 2), posinf=0, neginf=0), -1e100, 1e100)
    jacobian, derived = np.split(slopes, [points.predicted.shape[1]], axis=1)
    jacobian[:, objective.size :] += (
        objective.scale_of.T * objective.coordinates.slope(points.x)[:, None]
    )
    return Linearisations(points.x.copy(), points.predicted.copy(), jacobian, derived)


def _elasticities(slopes: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each member and parameter, the greatest among the values that are not negligible."""
    sizes = abs(expected) + 1e-3 * abs(expected).max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return (abs(slopes) / sizes[:, None]).max(axis=2)


def _differences(
    objective: Objective,
    x: np.ndarray,
    here: np.ndarray,
    problems: Problems,
    central: bool,
    steps: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """By member, parameter and entry of `here`. Where a solve fails, the other side is taken."""
    coordinates, (moves, colours) = objective.coordinates, objective.sparsity
    steps = np.where(coordinates.upper - x >= x - coordinates.lower, steps, -steps)
    rises, runs = np.zeros((*x.shape, here.shape[1])), np.zeros(x.shape)
    for side in (1, -1):
        rows, columns = np.nonzero(wanted)
        if not rows.size:
            break
        pairs, solves = np.unique([rows, colours[columns]], axis=1, return_inverse=True)
        members, together = pairs[0], wanted[pairs[0]] & (colours == pairs[1][:, None])
        moved = coordinates.clip(x[members] + side * steps[members] * together)
        as_given = take(problems, members)._replace(held=np.ones(moved.shape, bool))
        there = objective(moved, as_given, -np.inf)
        solved = np.isfinite(there.predicted).all(axis=1)[solves := solves.ravel()]
        at, solves = (rows[solved], columns[solved]), solves[solved]
        with np.errstate(invalid="ignore"):
            changes = np.hstack([there.predicted, there.derived]) - here[members]
        rises[at] += side * np.where(moves[at[1]][:, objective.entry_regions], changes[solves], 0)
        runs[at] += side * (moved[solves, at[1]] - x[at])
        wanted = wanted & (central | (runs == 0))
    return rises / np.where(runs == 0, 1, runs)[..., None]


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


class Roots(NamedTuple):
    """The square root of each member's information, with its penalty and its priors.

    Attributes:
        factor: A column for each parameter, and a row for each prediction and derived quantity.
        weights: What turns a change of each of those into units of noise.
        priors: As `prior_weights`.
        signal: The size of the expected values, in units of noise.
    """

    factor: np.ndarray
    weights: np.ndarray
    priors: np.ndarray
    signal: np.ndarray

    @classmethod
    def of(
        cls, objective: Objective, linearised: Linearisations, points: Points, problems: Problems
    ) -> "Roots":
        """Scales need no solve, so they are taken from the points."""
        size, slope = objective.size, objective.coordinates.slope
        predicted = np.hstack([linearised.predicted[:, :size], points.predicted[:, size:]])
        weights = np.hstack([noise_weights(objective, predicted), np.sqrt(problems.weight)])
        stretch = np.where(objective.scale_of.any(axis=1), slope(points.x) / slope(linearised.x), 1)
        slopes = np.concatenate([linearised.jacobian, linearised.derived], axis=1)
        factor = np.clip(
            np.nan_to_num(weights[..., None] * slopes * stretch[:, None]), -1e100, 1e100
        )
        signal = np.linalg.norm(weights[:, :size] * predicted[:, :size], axis=1)
        return cls(factor, weights, prior_weights(objective, points.x), signal)

    @property
    def matrix(self) -> np.ndarray:
        identity = np.eye(self.priors.shape[1])
        return self.factor.mT @ self.factor + self.priors[..., None] ** 2 * identity

    @np.errstate(all="ignore")
    def pull(self, objective: Objective, here: Points, there: Points) -> np.ndarray:
        """The matrix times the move, with each prediction's true change for its linear one."""
        before, after = (np.hstack([at.predicted, at.derived]) for at in (here, there))
        change = after - before
        for observation, part in zip(objective.study.observations, objective.slices, strict=True):
            if observation.likelihood != "normal":
                old, new = (np.maximum(means[:, part], SMALLEST_MEAN) for means in (before, after))
                change[:, part] = old * np.log(new / old)
        change = np.nan_to_num(self.weights * change, posinf=0, neginf=0)
        return (change[:, None] @ self.factor)[:, 0] + self.priors**2 * (there.x - here.x)


class Information(NamedTuple):
    """The information at one point, with the priors' precision added.

    Attributes:
        linearised: The model, linearised there.
        weights: The `noise_weights`.
        factor: Its square root, one column for each parameter: the data's rows, then the rest.
        signal: The size of the expected values, in the same units of noise.
    """

    linearised: Linearisations
    weights: np.ndarray
    factor: np.ndarray
    signal: float

    @classmethod
    def of(cls, objective: Objective, linearised: Linearisations) -> "Information":
        weights, priors = (
            noise_weights(objective, linearised.predicted),
            prior_weights(objective, linearised.x),
        )
        factor = np.vstack([weights[:, None] * linearised.jacobian, np.diag(priors)])
        signal = float(np.linalg.norm((weights * linearised.predicted)[: objective.size]))
        return cls(linearised, weights, np.clip(np.nan_to_num(factor), -1e100, 1e100), signal)

    @classmethod
    def at(cls, objective: Objective, point: Points) -> "Information":
        """By central differences, which can tell a ridge from a weak direction."""
        found = linearise(objective, take(point, None), objective.problems(1), central=True)
        return cls.of(objective, take(found, 0))

    @property
    def matrix(self) -> np.ndarray:
        return self.factor.T @ self.factor
