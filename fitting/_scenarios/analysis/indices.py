"""Partial rank correlations and Sobol indices, with 95% intervals."""

from typing import NamedTuple

import numpy as np

_Z95 = 1.959963984540054
_RESAMPLES = 100


class Correlation(NamedTuple):
    """A partial rank correlation, with its interval by Fisher's transformation."""

    estimate: float
    interval: tuple[float, float]


class Sobol(NamedTuple):
    """The shares of an output's variance that an input has alone, and with all that it touches."""

    first: float
    first_interval: tuple[float, float]
    total: float
    total_interval: tuple[float, float]


def design(inputs: int, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of one scrambled Sobol sequence in the unit cube, as Saltelli's design and the rest.

    That is A, B, and A with each column from B, along the first axis. Each has `samples` rows,
    rounded down to a power of 2; the rest make A up to `samples`.
    """
    from scipy.stats import qmc

    points = qmc.Sobol(2 * inputs, bits=64, rng=seed).random_base2((samples - 1).bit_length())
    size = 1 << (samples.bit_length() - 1)
    a, b = np.split(points[:size], 2, axis=1)
    mixed = np.where(np.eye(inputs, dtype=bool)[:, None], b, a)
    return np.stack([a, b, *mixed]), points[size:samples, :inputs]


def varies(values: np.ndarray, accuracy: float, floor: float = 0.0) -> bool:
    """Whether they differ by more than the solver's error, which is relative down to `floor`."""
    return len(values) > 0 and bool(np.ptp(values) > accuracy * (np.abs(values).max() + floor))


def partial_rank_correlations(inputs: np.ndarray, output: np.ndarray) -> list[Correlation]:
    """Of an output with each input (columns), once the others' ranks are regressed out."""
    from scipy.stats import rankdata

    ranks = rankdata(np.column_stack([inputs, output]), axis=0)
    # The ridge is for an output that one input fixes, whose matrix is singular.
    precision = np.linalg.inv(np.corrcoef(ranks.T) + 1e-10 * np.eye(ranks.shape[1]))
    found = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * precision.diagonal()[:-1])
    reach = _Z95 / np.sqrt(len(output) - inputs.shape[1] - 2)
    ends = np.tanh(np.arctanh(np.clip(found, -1 + 1e-15, 1 - 1e-15))[:, None] + [-reach, reach])
    return [
        Correlation(float(x), (low, high))
        for x, (low, high) in zip(found, ends.tolist(), strict=True)
    ]


def sobol_indices(outputs: np.ndarray, seed: int) -> list[list[Sobol]]:
    """For each output (the first axis) and each input, from finite values over a `design`.

    The intervals are from a bootstrap of its rows, which errs wide for a Sobol sequence.
    """
    from scipy import stats

    if outputs.shape[1] == 3:
        # One input has all the variance, and SciPy takes no design of one.
        return [[Sobol(1.0, (1.0, 1.0), 1.0, (1.0, 1.0))] for _ in outputs]
    generator, count = np.random.default_rng(seed), outputs.shape[-1]
    # SciPy takes a power of 2, so rows that were dropped are made up for by repeats.
    size = 1 << (count - 1).bit_length()

    def estimate(rows: np.ndarray) -> np.ndarray:
        values = np.moveaxis(outputs[..., rows], 1, 0)
        with np.errstate(all="ignore"):
            found = stats.sobol_indices(
                func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=size
            )
        return np.reshape([found.first_order, found.total_order], (2, len(outputs), -1))

    best = estimate(np.arange(size) % count)
    resampled = [estimate(generator.integers(count, size=size)) for _ in range(_RESAMPLES)]
    reach = _Z95 * np.std(resampled, axis=0, ddof=1)
    table = np.stack([best, best - reach, best + reach], axis=-1).transpose(1, 2, 0, 3).tolist()
    return [[Sobol(a[0], (a[1], a[2]), b[0], (b[1], b[2])) for a, b in row] for row in table]
