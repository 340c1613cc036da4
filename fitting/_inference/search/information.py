"""Fisher's information, which guides the search and shows what the data cannot tell apart."""

from typing import NamedTuple

import numpy as np

from fitting._inference.search.objective import Objective, Point
from fitting._prediction.likelihood import information_weights
from fitting._prediction.predictor import Prediction


class Information(NamedTuple):
    """The information matrix at `x`, with the priors' precision added.

    Attributes:
        factor: Its square root, one column for each parameter: the data's rows, then the rest.
        signal: The size of the expected values, in the same units of noise.
    """

    x: np.ndarray
    factor: np.ndarray
    signal: float

    @property
    def matrix(self) -> np.ndarray:
        return self.factor.T @ self.factor


def information(objective: Objective, point: Point, central: bool = False) -> Information:
    """By differences of forward solves, which cost far less than one gradient for each datum."""
    coordinates, x = objective.coordinates, point.x

    def flat(prediction: Prediction) -> np.ndarray:
        return np.concatenate([*objective.at_data(prediction.expected), prediction.scales])

    def predicted(x: np.ndarray) -> np.ndarray:
        return flat(objective.outputs(coordinates.to_values(x)).prediction)

    base, size = flat(point.prediction), objective.size
    step = np.sqrt(objective.accuracy) * (1.0 if central else 0.1)
    jacobian = np.zeros((len(base), len(x)))
    for index, move in enumerate(step * np.eye(len(x))):
        if objective.scale_of[index].any():
            jacobian[size:, index] = objective.scale_of[index] * coordinates.slope(x)[index]
            continue
        found = [(x[index], base)]
        ends = [coordinates.clip(x + move), coordinates.clip(x - move)]
        for end in sorted(ends, key=lambda end: -round(abs(end[index] - x[index]) / step, 3)):
            wanted = end[index] != x[index] and (central or len(found) == 1)
            if wanted and np.isfinite(there := predicted(end)).all():
                found.append((end[index], there))
        if len(found) > 1:
            (a, at_a), (b, at_b) = found[-2:]
            jacobian[:, index] = (at_b - at_a) / (b - a)
    # A sigma that is solved for follows the other parameters, but they tell nothing through it.
    follows = objective.scale_of[objective.solved].any(axis=0)
    jacobian[size:][follows] *= objective.scale_of.T[follows]
    weights = _weights(objective, base)
    spreads = [(s.prior.sd or s.prior.mean) if s.prior else np.inf for s in objective.parameters]
    factor = np.vstack([weights[:, None] * jacobian, np.diag(coordinates.slope(x) / spreads)])
    factor = np.clip(np.nan_to_num(factor), -1e100, 1e100)
    return Information(x, factor, float(np.linalg.norm((weights * base)[:size])))


def _weights(objective: Objective, predicted: np.ndarray) -> np.ndarray:
    *expected, scales = np.split(predicted, np.cumsum([len(times) for times in objective.times]))
    streams = zip(objective.study.observations, expected, scales, strict=True)
    of_means, of_scales = zip(
        *(information_weights(o.likelihood, mean, scale) for o, mean, scale in streams), strict=True
    )
    return np.concatenate([*of_means, of_scales])
