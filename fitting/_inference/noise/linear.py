"""A linear mixed model: its unknowns integrated out, and the weight of each size of its errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fitting._inference.noise.sizes import SizeGrid
from fitting._inference.search.batches import take
from fitting._prediction.errors import Filter, Series, Sizes, Working

_STIFF = 1e5


class Stream(NamedTuple):
    """One stream, linearised, with the sizes that its errors are taken to have for now.

    Attributes:
        link: Of its expected values.
        slopes: Those of the link, by datum and unknown.
    """

    series: Series
    sizes: Sizes
    working: Working
    link: np.ndarray
    slopes: np.ndarray

    def filter(self, sizes: Sizes) -> Filter:
        return Filter.of(self.series.steps, self.working.variances, sizes)

    def targets(self, sizes: Sizes) -> np.ndarray:
        """The working data less the errors' mean, by choice of sizes."""
        return self.working.values - self.series.offset(self.link, np.atleast_1d(sizes.sd))

    def system(self, sizes: Sizes, slopes: np.ndarray, link: np.ndarray) -> tuple[np.ndarray, ...]:
        """By choice: the whitened slopes with the residuals beside them, and the constant."""
        errors, residuals = self.filter(sizes), (self.targets(sizes) - link).T
        columns = np.empty((*residuals.shape, slopes.shape[1] + 1))
        columns[..., :-1], columns[..., -1] = slopes[:, None], residuals
        constant = self.working.constant - np.log(np.sqrt(2 * np.pi) * errors.sds).sum(axis=0)
        return errors.run(columns)[0].swapaxes(0, 1), constant


class SizeWeights(NamedTuple):
    """The posterior of the errors' sizes.

    Attributes:
        sizes: For each stream, those on its grid, which have the `probabilities`.
        likeliest: For each stream, the likeliest standard deviation of its likeliest shape.
        precision_root: The triangular root of the unknowns' precision, given those.
    """

    sizes: list[Sizes]
    probabilities: list[np.ndarray]
    likeliest: list[Sizes]
    log_evidence: float
    precision_root: np.ndarray

    def drawn(self, count: int, generator: np.random.Generator) -> list[Sizes]:
        pairs = zip(self.sizes, self.probabilities, strict=True)
        return [take(grid, generator.choice(len(p), count, p=p)) for grid, p in pairs]


class Linear:
    """As the rows of a least-squares problem in the unknowns' moves.

    Args:
        streams: With a column of slopes for each unknown.
        scores: The unknowns on the scales where their priors are standard normal.
        slopes: Those of the scores.
        accuracy: The least size of the errors.
    """

    def __init__(
        self, streams: Sequence[Stream], scores: np.ndarray, slopes: np.ndarray, accuracy: float
    ):
        self.streams, self.accuracy, self.width = streams, accuracy, len(scores)
        systems = [stream.system(stream.sizes, stream.slopes, stream.link) for stream in streams]
        self.blocks = [rows[0] for rows, _ in systems]
        self.prior = np.column_stack([np.diag(slopes), -scores])
        self.constant = sum(constant[0] for _, constant in systems) + np.log(slopes).sum()
        self._root = self.root()

    def hold_active_bounds(self, at_lower: np.ndarray, at_upper: np.ndarray) -> None:
        """An unknown at an active bound stays there, but still counts in the determinant."""
        descent = sum(rows[:, -1] @ rows[:, :-1] for rows in (*self.blocks, self.prior))
        if (pressed := np.flatnonzero(np.where(descent > 0, at_upper, at_lower))).size:
            self.constant += _log_volume(self._root) - np.sum(self.prior[pressed, -1] ** 2) / 2
            self.prior[pressed, pressed] = _STIFF * np.linalg.norm(self._root[:, pressed], axis=0)
            self.prior[pressed, -1] = 0
            self.constant -= _log_volume(self.root())

    def grid(self, stream: Stream) -> SizeGrid:
        return SizeGrid.around(stream.series, max(float(stream.sizes.sd), self.accuracy))

    def root(self, without: int | None = None) -> np.ndarray:
        """The triangular factor of all the rows, or of all but one stream's."""
        blocks = [rows for index, rows in enumerate(self.blocks) if index != without]
        # A row of zeros keeps it square.
        return _triangle(np.vstack([*blocks, self.prior, np.zeros(self.width + 1)]))

    def log_likelihoods(self, index: int, stream: Stream, sizes: Sizes) -> np.ndarray:
        """Of one stream with each of these sizes, given the priors and the other streams."""
        root = self.root(index)
        slopes = solve_triangular(root[:-1, :-1], stream.slopes.T, "T").T
        link = stream.link + slopes @ root[:-1, -1]
        if slopes.shape[1] > len(slopes):
            slopes = _triangle(slopes.T).T
        rows, constant = stream.system(sizes, slopes, link)
        unit = np.diag(np.append(np.ones(slopes.shape[1]), 0))
        rows = np.concatenate([rows, np.broadcast_to(unit, (len(rows), *unit.shape))], axis=1)
        return constant + _log_integral(_triangle(rows))

    def log_evidence(self) -> float:
        """With the sizes of the errors held."""
        return self.constant + _log_integral(self.root())

    def weights(self) -> SizeWeights:
        """Each stream's sizes are weighed with the others' held."""
        log_evidence, found = self.log_evidence(), []
        for index, stream in enumerate(self.streams):
            grid = self.grid(stream)
            both = Sizes(*map(np.append, grid.coarse, stream.sizes))
            *coarse, held = self.log_likelihoods(index, stream, both)
            logs = grid.refined(np.array(coarse) - held) + grid.log_prior
            total = np.logaddexp.reduce(logs)
            log_evidence, chances = log_evidence + total, np.exp(logs - total)
            by_shape = chances.reshape(len(grid.shares), -1)
            shape = by_shape.sum(axis=1).argmax()
            middle = shape * by_shape.shape[1] + by_shape[shape].argmax()
            found.append((grid.fine, chances, take(grid.fine, middle)))
        sizes, probabilities, likeliest = map(list, zip(*found, strict=True))
        return SizeWeights(
            sizes, probabilities, likeliest, float(log_evidence), self._root[:-1, :-1]
        )


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, "r"))


def _log_volume(root: np.ndarray) -> np.ndarray:
    return -np.log(np.abs(np.diagonal(root, axis1=-2, axis2=-1)[..., :-1])).sum(axis=-1)


def _log_integral(root: np.ndarray) -> np.ndarray:
    return _log_volume(root) - root[..., -1, -1] ** 2 / 2
