"""Scores of forecasts that are given as quantiles, and a naive forecast to beat."""

from collections.abc import Mapping

import numpy as np

#: The median and the ends of 11 central intervals, as the COVID-19 forecast hubs asked for them.
LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
_WALKS = 4000


def quantiles_of(samples: np.ndarray) -> dict[float, np.ndarray]:
    """The quantiles along the first axis. Each is one of the samples, so counts stay whole."""
    found = np.quantile(samples, LEVELS, axis=0, method="inverted_cdf")
    return dict(zip(LEVELS, found, strict=True))


def weighted_interval_score(
    observed: np.ndarray, quantiles: Mapping[float, np.ndarray]
) -> np.ndarray:
    """The score of Bracher, Ray, Gneiting and Reich (2021) for each observation; lower is better.

    Over a median and central intervals it equals twice the mean quantile loss.
    """
    losses = [((observed < at) - level) * (at - observed) for level, at in quantiles.items()]
    return 2 * np.mean(losses, axis=0)


def random_walk(
    steps: np.ndarray, values: np.ndarray, ahead: np.ndarray, generator: np.random.Generator
) -> dict[float, np.ndarray]:
    """The quantiles of a walk from the last value, whose moves are past changes of either sign.

    `steps` and `ahead` count reporting intervals up to each past and each future time. Data that
    were never negative are not forecast to be.
    """
    changes = np.diff(values) / np.sqrt(np.diff(steps)) if len(values) > 1 else np.zeros(1)
    counts = np.maximum(np.round(ahead - steps[-1]), 1).astype(int)
    position, taken, columns = np.zeros(_WALKS // 2), 0, []
    for count in counts:
        for _ in range(count - taken):
            position = position + generator.choice(np.append(changes, -changes), len(position))
        taken = count
        # With every walk goes its mirror image, so the median is the last value exactly.
        columns.append(np.concatenate([position, [0.0], -position]))
    walks = values[-1] + np.stack(columns, axis=1)
    return quantiles_of(np.maximum(walks, 0) if (values >= 0).all() else walks)
