"""Quantiles over more rows than fit in memory, by merging sorted samples (Munro and Paterson)."""

import numpy as np

_CAPACITY = 4096


class QuantileSketch:
    """Exact up to 4,096 rows; for a million, each quantile's rank is within about 0.1%."""

    def __init__(self, columns: int):
        #: Level k has shape (columns, samples), and each sample stands for 2^k rows.
        self._levels: list[np.ndarray] = [np.empty((columns, 0))]
        self._halvings = [0]

    def add(self, rows: np.ndarray) -> None:
        incoming, level = rows.T, 0
        while True:
            if level == len(self._levels):
                self._levels.append(self._levels[0][:, :0])
                self._halvings.append(0)
            held = self._levels[level] = np.concatenate([self._levels[level], incoming], axis=1)
            if held.shape[1] <= _CAPACITY:
                return
            paired = held.shape[1] // 2 * 2
            self._levels[level] = held[:, paired:].copy()
            # The lower and the upper of each pair are kept by turns, so that their errors cancel.
            self._halvings[level] += 1
            incoming = np.sort(held[:, :paired], axis=1)[:, self._halvings[level] % 2 :: 2]
            level += 1

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Shape (levels, columns), interpolated as `numpy.quantile` does; NaN with no rows."""
        weights = np.concatenate([[2.0**k] * x.shape[1] for k, x in enumerate(self._levels)])
        found = np.full((levels.size, len(self._levels[0])), np.nan)
        for column in range(found.shape[1] if weights.size else 0):
            values = np.concatenate([held[column] for held in self._levels])
            order = np.argsort(values)
            ranks = np.cumsum(weights[order]) - (weights[order] + 1) / 2
            found[:, column] = np.interp(levels * (weights.sum() - 1), ranks, values[order])
        return found
