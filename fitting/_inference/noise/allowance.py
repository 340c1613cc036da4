"""The fit again, by generalised least squares, under all the noise that the data may hold.

The user's likelihood gives the estimates. This second fit, which starts from them, says how far
the truth may lie from those, and whether order 1 is ruled out.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fitting._inference.noise.linear import FAILURES, Linear, Unknowns
from fitting._inference.noise.quadratic import Quadratic
from fitting._inference.noise.weighing import (
    AllErrors,
    Weights,
    law_of,
    log_evidence,
    plain_probability,
    weighed,
    whitener,
)
from fitting._inference.result import Noise
from fitting._inference.search.optimum import Z95, Optimum
from fitting._prediction.errors import Kind

_MOST_STEPS = 25
# The squared distance left, in standard errors, that the linear model is trusted to cover.
_SETTLED = 0.5
# Small studies start again from a quarter and from eight times their least known parameter.
_MOST_ROWS_TO_RESTART, _FAR_MOVES = 10, (-0.75, 7.0)
# In z: an error that calls for no such start, its most head start, and another valley's distance.
_WELL_KNOWN, _MOST_HEAD_START, _ANOTHER = 0.15, 2.0, 0.7
_SHARES = np.array([0, 1, 0.6, 0.3, 0.1, 0.03])


class Allowance(NamedTuple):
    """The second fit.

    Attributes:
        linear: The study, linearised where that fit ended.
        errors: For each stream, errors whose sum has the covariance that is allowed for.
        law: Of the unknowns.
        others: Where it ended from other starts, if that is nearly as good.
    """

    linear: Linear
    errors: AllErrors
    law: Quadratic
    others: Sequence[Linear] = ()

    def described(self, head_starts: np.ndarray | None = None) -> Noise:
        """As a result holds it, with the head starts of the draws."""
        linear, study = self.linear, self.linear.unknowns.objective.study
        labels, regions = [each.label for each in study.observations], list(study.regions or [""])
        acts = [block.region for block in linear.blocks if block.chance.covariance.any()]
        return Noise(
            dict(zip(labels, map(tuple, self.errors), strict=True)),
            tuple(
                name for name, own in zip(labels, linear.unknowns.series, strict=True) if own.total
            ),
            {name: float(linear.shares[k] * (k in acts)) for k, name in enumerate(regions)},
            {} if head_starts is None else dict(zip(regions, head_starts.T, strict=True)),
        )


def whiteners_of(linear: Linear, errors: AllErrors) -> list[np.ndarray]:
    return [whitener(linear.covariance(block, errors)) for block in linear.blocks]


def allow_for_noise(optimum: Optimum, flat: np.ndarray) -> Allowance | None:
    """None if the model cannot be solved, or linearised, near the estimate."""
    try:
        with np.errstate(all="ignore"):
            found = _second_fit(Unknowns(optimum, flat))
    except FAILURES:
        return None
    return found if np.isfinite(found.law.covariance).all() else None


class _Settled(NamedTuple):
    linear: Linear
    weights: list[Weights]
    evidence: float


def _second_fit(unknowns: Unknowns) -> Allowance:
    first = Linear(unknowns, unknowns.origin, np.ones(unknowns.regions))
    found = [_settled(first, _first_guesses(first))]
    found += _from_afar(found[0])
    best = max(found, key=lambda each: each.evidence)
    plain = plain_probability(best.linear, best.weights)
    errors, linear = [each.averaged(plain) for each in best.weights], best.linear
    if plain > 0.01:
        linear = _descended(
            Linear(unknowns, linear.z, max(1 - plain, 1e-6) * linear.shares), errors
        )
    rivals = [
        each for each in found if each is not best and each.evidence > best.evidence - Z95**2 / 2
    ]
    others = [Linear(unknowns, each.linear.z, linear.shares) for each in rivals]
    return Allowance(linear, errors, law_of(linear, errors), others)


def _settled(linear: Linear, errors: AllErrors) -> _Settled:
    """Weigh the errors and take a step, in turn, until neither changes the other."""
    tried = priors = [series.kinds() for series in linear.unknowns.series]
    for steps_left in reversed(range(_MOST_STEPS)):
        weights = weighed(linear, errors, tried)
        errors = [each.averaged() for each in weights]
        better = _step(linear, errors) if steps_left > 1 else None
        if better is None and tried is priors:
            break
        linear, tried = (linear, priors) if better is None else (better, _few(weights, priors))
    return _Settled(linear, weights, log_evidence(linear, errors))


def _from_afar(found: _Settled) -> Iterator[_Settled]:
    """From far along the least known parameter: a late outbreak can pass for another shape."""
    linear, errors = found.linear, [each.averaged() for each in found.weights]
    unknowns, law = linear.unknowns, law_of(linear, errors)
    curved = ~unknowns.of_noise & ~unknowns.objective.coordinates.linear
    spreads = np.sqrt(law.covariance.diagonal()[: unknowns.width]) * curved
    if len(linear.rows) > _MOST_ROWS_TO_RESTART or spreads.max(initial=0) < _WELL_KNOWN:
        return
    place = int(spreads.argmax())
    for move in _FAR_MOVES:
        goal = np.clip(linear.z[place] + move, law.lower[place], law.upper[place])
        z = linear.reached(law.held([place], goal)[0])
        z[unknowns.width :] = np.clip(z[unknowns.width :], -_MOST_HEAD_START, _MOST_HEAD_START)
        with contextlib.suppress(*FAILURES):
            released = _descended(_descended(linear.moved_to(z), errors, [place]), errors)
            if np.abs(released.z - linear.z).max() > _ANOTHER:
                yield _settled(released, errors)


def _descended(linear: Linear, errors: AllErrors, held: Sequence[int] = ()) -> Linear:
    for _ in range(_MOST_STEPS // 3):
        if (better := _step(linear, errors, held)) is None:
            break
        linear = better
    return linear


def _few(weights: Sequence[Weights], priors: Sequence[dict[Kind, float]]) -> list[dict]:
    """The kinds that are worth weighing again on the way."""
    pairs = zip(weights, priors, strict=True)
    return [{kind: prior[kind] for kind in each.likeliest_kinds(3)} for each, prior in pairs]


def _first_guesses(linear: Linear) -> AllErrors:
    """Independent errors that would explain all of each stream's misses."""
    guesses = {}
    for block in linear.blocks:
        for stream, rows in block.streams.items():
            kind = next(iter(linear.unknowns.series[stream].kinds())).errors
            ratios = block.misses[rows] ** 2 / linear.errors(stream, [kind]).diagonal()
            guesses[stream] = dataclasses.replace(kind, size=max(np.sqrt(ratios.mean()), 1e-6))
    return [[guesses[stream]] for stream in range(len(guesses))]


def _step(linear: Linear, errors: AllErrors, held: Sequence[int] = ()) -> Linear | None:
    """After a step of Gauss-Newton's; None if that would be short, or would gain nothing."""
    law, unknowns = law_of(linear, errors), linear.unknowns
    target = law.held(list(held), linear.z[list(held)])[0]
    if np.sum((whitener(law.covariance) @ (target - linear.z)) ** 2) < _SETTLED:
        return None
    rows = linear.towards(target, _SHARES)
    expected = unknowns.objective.at_data(unknowns.solve(rows).prediction.expected)
    deviances = linear.penalty(rows)
    for block, white in zip(linear.blocks, whiteners_of(linear, errors), strict=True):
        deviances += np.sum((white @ linear.misses(block, rows, expected).T) ** 2, axis=0)
    best = np.nanargmin(deviances)
    return linear.moved_to(rows[best]) if deviances[best] < deviances[0] - _SETTLED / 5 else None
