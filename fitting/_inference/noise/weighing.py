"""Which reporting errors the misses point to, and what then follows for the unknowns.

Each kind and size of errors is weighed by its restricted likelihood, in which the unknowns are
integrated out. Inference averages over them, so a short series gets the wider interval it needs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fitting._inference.noise.linear import Block, Linear
from fitting._inference.noise.quadratic import Quadratic
from fitting._prediction.errors import INDEPENDENT, Errors, Kind

# The sizes tried, as multiples of the one that would explain all of the misses.
_SIZES = np.exp(np.arange(-6, 1.6, 0.125))
# Relative to each variance. It keeps rounding from making a covariance indefinite.
_JITTER = 1e-10
_NEGLIGIBLE = 1e-3

#: For each stream, errors that add up.
AllErrors = Sequence[Sequence[Errors]]


class Weights(NamedTuple):
    """The posterior probability of each kind of a stream's errors (rows), at each size."""

    kinds: list[Kind]
    sizes: np.ndarray
    chances: np.ndarray
    #: Which are plain: independent, and larger than Poisson's noise, which would speak of chance.
    plain: np.ndarray

    def likeliest_kinds(self, count: int) -> list[Kind]:
        return [self.kinds[row] for row in np.argsort(-self.chances.sum(axis=1))[:count]]

    def averaged(self, plain: float = 0.0) -> tuple[Errors, ...]:
        """Errors whose sum has the mean covariance, likeliest first. See `plain_probability`."""
        only = self.chances * self.plain
        chances = (1 - plain) * self.chances + plain * only / (only.sum() or 1.0)
        sizes, totals = np.sqrt(np.sum(chances * self.sizes**2, axis=1)), chances.sum(axis=1)
        rows = [row for row in np.argsort(-totals) if totals[row] > _NEGLIGIBLE]
        parts = [dataclasses.replace(self.kinds[k].errors, size=float(sizes[k])) for k in rows]
        for counting in {self.kinds[row].counting for row in rows}:
            share = totals @ [kind.counting == counting for kind in self.kinds]
            parts += [dataclasses.replace(one, size=float(np.sqrt(share))) for one in counting]
        return tuple(parts)


def root_of(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's lower factor."""
    return np.linalg.cholesky(covariance + np.diag(_JITTER * covariance.diagonal()))


def triangle(tables: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(tables, mode="r"))


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The matrix that turns deviations with this covariance into standard normal ones."""
    # NumPy's routines throughout: SciPy's have threads of their own, and the two would contend.
    scales = covariance.diagonal() ** -0.5
    return np.linalg.inv(root_of(scales[:, None] * covariance * scales)) * scales


def _table(block: Block) -> np.ndarray:
    return np.column_stack([block.design, block.misses])


def _products(linear: Linear, block: Block, errors: AllErrors) -> np.ndarray:
    """The inner products of the design's columns and the misses, in units of noise."""
    table = whitener(linear.covariance(block, errors)) @ _table(block)
    return table.T @ table


def _with_prior(linear: Linear, products: np.ndarray) -> np.ndarray:
    pull = linear.pull[:, None]
    return products + np.block([[linear.precision, pull], [pull.T, 0]])


def _inverse(precision: np.ndarray) -> np.ndarray:
    """As a root times its transpose, which rounding cannot make indefinite on a ridge."""
    scales = precision.diagonal() ** -0.5
    values, axes = np.linalg.eigh(scales[:, None] * precision * scales)
    root = scales[:, None] * axes / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1]))
    return root @ root.T


def law_of(linear: Linear, errors: AllErrors) -> Quadratic:
    """What generalised least squares says of z."""
    products = _with_prior(linear, np.sum([_products(linear, b, errors) for b in linear.blocks], 0))
    covariance = _inverse(products[:-1, :-1])
    centre = linear.z + covariance @ products[:-1, -1]
    return Quadratic(centre, covariance, *linear.bounds())


def plain_probability(linear: Linear, weights: Sequence[Weights]) -> float:
    """That the errors are plain and there is no chance, as a likelihood takes it, at even odds.

    `linear` allows for chance in full.
    """
    errors = [each.averaged(1.0) for each in weights]
    if not all(errors):
        return 0.0
    without = Linear(linear.unknowns, linear.z, 1e-9 * linear.shares)
    odds = log_evidence(without, errors) - log_evidence(linear, errors)
    # By the ratio of Savage and Dickey, independence gains what its probability has gained.
    odds += sum(np.log(np.sum(each.chances * each.plain) / INDEPENDENT) for each in weights)
    return float(expit(odds))


def log_evidence(linear: Linear, errors: AllErrors) -> float:
    prior = root_of(linear.precision)
    rows = [np.column_stack([prior.T, np.linalg.solve(prior, linear.pull)])]
    volume = np.log(prior.diagonal()).sum()
    for block in linear.blocks:
        white = whitener(linear.covariance(block, errors))
        rows.append(white @ _table(block))
        volume += np.log(white.diagonal()).sum()
    *pivots, miss = np.abs(triangle(np.vstack(rows)).diagonal())
    return float(volume - np.log(pivots).sum() - miss**2 / 2)


def weighed(
    linear: Linear, errors: AllErrors, priors: Sequence[Mapping[Kind, float]]
) -> list[Weights]:
    """The weights of each stream in turn, given the others' mean errors: at first `errors`."""
    errors, found = list(errors), {}
    products = [_products(linear, block, errors) for block in linear.blocks]
    for place, block in enumerate(linear.blocks):
        elsewhere = _with_prior(linear, np.sum(products, axis=0) - products[place])
        for stream, rows in block.streams.items():
            covariance, table = linear.covariance(block, errors), _table(block)
            others = np.delete(np.arange(len(table)), rows)
            # What the region's other streams tell of the chance that they share with this one.
            white = whitener(covariance[np.ix_(others, others)])
            shared, told = white @ covariance[others, rows], white @ table[others]
            fixed = block.covariance[rows, rows] - shared.T @ shared
            own = _with_unused_out(table[rows] - shared.T @ told, elsewhere + told.T @ told)
            found[stream] = _weights(linear, stream, fixed, *own, priors[stream])
            errors[stream] = found[stream].averaged()
        products[place] = _products(linear, block, errors)
    return [found[stream] for stream in range(len(errors))]


def _with_unused_out(table: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The design and the misses, in unknowns that all else makes standard normal.

    No more of these unknowns than there are rows can show in the misses.
    """
    covariance = _inverse(known[:-1, :-1])
    design = table[:, :-1] @ root_of(covariance)
    if design.shape[1] > len(design):
        design = triangle(design.T).T
    return design, table[:, -1] - table[:, :-1] @ covariance @ known[:-1, -1]


def _weights(
    linear: Linear,
    stream: int,
    fixed: np.ndarray,
    design: np.ndarray,
    misses: np.ndarray,
    prior: Mapping[Kind, float],
) -> Weights:
    vague = np.tile(np.eye(design.shape[1], design.shape[1] + 1), (len(_SIZES), 1, 1))
    sizes, logs, plain = [], [], []
    expected = linear.unknowns.sums[stream] @ linear.expected[stream]
    for kind, chance in prior.items():
        # In this basis both covariances are diagonal, so one decomposition serves every size.
        shape, counting = (linear.errors(stream, part) for part in ([kind.errors], kind.counting))
        white = whitener(shape)
        floors, turn = np.linalg.eigh(white @ (fixed + counting) @ white.T)
        basis = white.T @ turn
        columns, left = basis.T @ design, basis.T @ misses
        unexplained = left - columns @ np.linalg.lstsq(columns, left)[0]
        resolution = linear.unknowns.objective.accuracy * np.linalg.norm(basis.T @ expected)
        whole = max(np.linalg.norm(unexplained), 10 * resolution, 1e-100) / np.sqrt(len(left))
        sizes.append(whole * _SIZES)
        roots = (np.maximum(floors, 0) + sizes[-1][:, None] ** 2) ** -0.5
        table = roots[..., None] * np.column_stack([columns, left])
        plain.append(kind.independent & (sizes[-1] ** 2 * shape.trace() > counting.trace()))
        diagonal = np.abs(triangle(np.hstack([table, vague])).diagonal(0, 1, 2))
        volume = np.log(roots).sum(axis=1) + np.log(white.diagonal()).sum()
        volume -= np.log(diagonal[:, :-1]).sum(axis=1)
        logs.append(np.log(chance) + volume - diagonal[:, -1] ** 2 / 2)
    if not np.isfinite(logs).all():
        raise FloatingPointError("The misses cannot be weighed.")
    chances = np.exp(np.array(logs) - np.max(logs))
    return Weights(list(prior), np.array(sizes), chances / chances.sum(), np.array(plain))
