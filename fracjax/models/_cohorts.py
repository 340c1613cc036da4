"""The people in a state with a dwell time, by when they entered, for stochastic runs."""

import numpy as np

from fracjax._operators.distributions import Distribution

# Cohorts whose ages differ by less than this share are merged, so there are a few hundred at most.
_RESOLUTION = 0.06


class Cohorts:
    """Those who are bound for one way out, with a row per run and a column per cohort."""

    def __init__(self, distribution: Distribution, runs: int, generator: np.random.Generator):
        self.distribution, self.generator = distribution, generator
        self.counts = np.zeros((runs, 0), np.int64)
        #: When each cohort entered, and the share of it that is expected to be left.
        self.entered, self.left = np.zeros(0), np.zeros(0)

    def add(self, t: float, counts: np.ndarray) -> None:
        if counts.any():
            self.counts = np.column_stack([self.counts, counts.astype(np.int64)])
            self.entered, self.left = np.append(self.entered, t), np.append(self.left, 1.0)

    def _take(self, chances: np.ndarray) -> np.ndarray:
        rows, columns = np.nonzero(self.counts)
        chances = np.broadcast_to(chances, self.counts.shape)[rows, columns]
        taken = self.generator.binomial(self.counts[rows, columns], chances)
        self.counts[rows, columns] -= taken
        return np.bincount(rows, taken, len(self.counts))

    def leave(self, t: float) -> np.ndarray:
        """Those of each run whose time is up by t."""
        left = np.clip(self.distribution.survival(t - self.entered), 0, self.left)
        leaving = self._take(1 - left / np.maximum(self.left, np.finfo(float).tiny))
        self.left = left
        self._merge(t)
        return leaving

    def thin(self, chances: np.ndarray) -> np.ndarray:
        """Take people of every age alike, with each run's chance, and count them."""
        return self._take(chances[:, None])

    def remove(self, wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Count those who are here, of `wanted` people who are drawn from `among` so many."""
        wanted, among, taken = wanted.astype(np.int64), among.astype(np.int64), 0 * wanted
        for counts in self.counts.T:
            among -= counts
            drawn = _hypergeometric(self.generator, counts, among, wanted)
            counts -= drawn
            wanted, taken = wanted - drawn, taken + drawn
        return taken

    def _merge(self, t: float) -> None:
        sizes = self.counts.sum(axis=0)
        bins = np.floor(np.log(t - self.entered[sizes > 0]) / _RESOLUTION)
        firsts = np.flatnonzero(np.diff(bins, prepend=np.inf))
        if len(firsts) > 0.8 * len(sizes) or len(sizes) < 16:
            return
        kept, sizes = sizes > 0, sizes[sizes > 0]
        self.counts = np.add.reduceat(self.counts[:, kept], firsts, axis=1)
        self.entered = np.add.reduceat(sizes * self.entered[kept], firsts) / self.counts.sum(axis=0)
        self.left = self.distribution.survival(t - self.entered)


def _hypergeometric(
    generator: np.random.Generator, good: np.ndarray, bad: np.ndarray, drawn: np.ndarray
) -> np.ndarray:
    """NumPy's takes fewer than a billion; beyond that the binomial is as good."""
    if max(good.max(), bad.max()) < 1e9:
        return generator.hypergeometric(good, bad, drawn)
    found = generator.binomial(drawn, good / np.maximum(good + bad, 1))
    return np.clip(found, drawn - bad, good)
