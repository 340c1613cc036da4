"""The mixed model's mode, and Laplace's approximation around it.

The parameters and the effects are integrated out, which gives the weight of each size of the
reporting errors, that of demographic noise, and the evidence for the model as a whole.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from fitting._inference.noise.linear import Linear, SizeWeights, Stream
from fitting._inference.noise.model import MixedModel
from fitting._inference.noise.refits import LeastSquares, Starts, Targets, link_slopes, refit
from fitting._inference.noise.sizes import SdGrid
from fitting._prediction.errors import Filter, Series, Sizes

_MOST_ROUNDS, _STEPS_A_ROUND = 20, 4
# The mode is found once a round gains less deviance than this.
_SETTLED = 0.3
# The sds of walks and of pooled values must also have changed by less than this share.
_STEADY_SD = 0.1
# Whole numbers are taken for counts, unless another form is this much likelier, on a log scale.
_COUNTS = np.log(1000)
# The form in use has this lead, or two that fit alike would take turns for ever.
_INCUMBENT = 1.0


class NoiseError(ArithmeticError):
    """The mixed model cannot be fitted. The message is a clause that says why."""


class Mode(NamedTuple):
    """The mode with demographic noise, from which the model without it is one linear step.

    Attributes:
        sds: Of the unknowns' priors.
        weights: With demographic noise and, if the model can have any, without.
        starts: The points of its profile, if that has been walked.
    """

    model: MixedModel
    unknowns: np.ndarray
    expected: np.ndarray
    jacobian: np.ndarray
    sds: np.ndarray
    streams: list[Stream]
    weights: list[SizeWeights]
    starts: Starts | None = None

    @property
    def log_evidence(self) -> float:
        logs = [each.log_evidence for each in self.weights]
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)) + self._truncations().sum())

    @np.errstate(all="ignore")
    def _truncations(self) -> np.ndarray:
        """For each unknown, the log of its posterior's mass within its bounds over its prior's."""
        model = self.model
        sds = np.linalg.norm(np.linalg.inv(self.weights[0].precision_root), axis=1)
        ends = np.array([model.lower, model.upper])
        posterior = np.diff(ndtr((ends - self.unknowns) / sds), axis=0)[0]
        prior = np.diff(ndtr(model.scores(ends, self.sds)[0]), axis=0)[0]
        return np.nan_to_num(np.log(posterior / prior), posinf=0)

    @property
    def demographic(self) -> float:
        """The probability of demographic noise, from even odds."""
        first, *others = self.weights
        return float(expit(first.log_evidence - others[0].log_evidence)) if others else 0.0

    def covariances(self, columns: Iterable[int]) -> list[np.ndarray]:
        """Of some parameters in x, by Laplace's approximation: one for each of the `weights`."""
        roots = [np.linalg.inv(each.precision_root)[list(columns)] for each in self.weights]
        return [root @ root.T for root in roots]

    def log_evidence_at_best(self, columns: Sequence[int]) -> float:
        """With these parameters at their best values, in place of being integrated out."""
        scores, slopes = (x[0, columns] for x in self.model.scores(self.unknowns[None], self.sds))
        others = np.delete(self._truncations(), list(columns)).sum()
        prior = np.log(slopes).sum() - scores @ scores / 2 - others
        logs = [
            each.log_evidence - np.linalg.slogdet(covariance)[1] / 2 - prior
            for each, covariance in zip(self.weights, self.covariances(columns), strict=True)
        ]
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))

    def problem(self, sizes: Sequence[Sizes], kinds: np.ndarray | int = 0) -> LeastSquares:
        """With a member for each choice of sizes. Those of kind 1 have no demographic noise."""
        pairs = list(zip(self.streams, sizes, strict=True))
        filters = [stream.filter(own) for stream, own in pairs]
        kept, gains, sds, _ = (np.concatenate(field) for field in zip(*filters, strict=True))
        links = np.hstack([stream.targets(own) for stream, own in pairs])
        shared = self.model.lower, self.model.upper, self.sds
        noise = np.zeros((len(links), len(kept) + len(self.sds)))
        targets = Targets(links, noise, *(np.tile(row, (len(links), 1)) for row in shared))
        for end in (targets.lower, targets.upper):
            end[np.broadcast_to(kinds, len(links)) > 0, self.model.demographic] = 0
        errors, series = Filter(kept, gains, sds, sds[-1]), [each.series for each in self.streams]
        return LeastSquares(self.model, series, errors, targets)


@np.errstate(all="ignore")
def find_mode(
    model: MixedModel,
    start: np.ndarray | None = None,
    like: Mode | None = None,
    near: Mode | None = None,
) -> Mode:
    """Weigh the sizes and refit, in turn.

    The errors keep the forms of `like`, another model's mode, and begin as in that or in `near`.
    """
    first = near or like
    try:
        return _mode(model, start, first.streams if first else None, like is None)
    except np.linalg.LinAlgError:
        raise NoiseError("its equations are singular") from None


def _mode(
    model: MixedModel, start: np.ndarray | None, streams: list[Stream] | None, any_form: bool
) -> Mode:
    unknowns, only = model.start if start is None else start, np.arange(1)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        sds = model.sds.copy()
        mode = _linearised(model, unknowns, streams, any_form)
        problem = mode.problem([stream.sizes for stream in mode.streams])
        here = problem.at(only, unknowns[None].copy(), mode.expected[None].copy())
        before, design = here.deviance[0], problem.design(only, here.expected, mode.jacobian[None])
        there, left = refit(problem, here, design, _STEPS_A_ROUND)
        # So few steps may all have gone on finding the damping, which is no sign of a mode.
        if before - there.deviance[0] < _SETTLED < left[0]:
            there, _ = refit(problem, there, design)
        steady = streams is not None and all(map(_alike, streams, mode.streams))
        steady &= bool(np.allclose(sds, model.sds, rtol=_STEADY_SD))
        if (before - there.deviance[0] < _SETTLED and steady) or not rounds_left:
            break
        unknowns, streams = there.unknowns[0], mode.streams
    if len(mode.sds[model.demographic]):
        mode.weights.append(_linear(mode, False).weights())
    if not np.isfinite(mode.log_evidence):
        raise NoiseError("the sizes of the reporting errors could not be weighed")
    return mode


def _alike(first: Stream, second: Stream) -> bool:
    """Whether the grid of sizes, and the approximation of counts, that one gave suit the other."""
    return first.series is second.series and abs(np.log(first.sizes.sd / second.sizes.sd)) < 0.3


def _linearised(
    model: MixedModel, unknowns: np.ndarray, before: list[Stream] | None, any_form: bool
) -> Mode:
    prediction = model.solve(unknowns[None], model.objective.grid.schedule)
    if np.isnan(expected := model.at_data(prediction)[0]).any():
        raise NoiseError("the model could not be solved near the estimate")
    jacobian = model.jacobians(unknowns[None])[0]
    forms: list[list[Stream]] = []
    for index, part in enumerate(model.objective.slices):
        old = before and before[index]
        forms.append([])
        for series in model.forms[index] if any_form or not old else [old.series]:
            link = series.link(series.taken(expected[part]))
            sizes = old.sizes if old and old.series is series else _guess(model, series, link)
            known = series.known(series.taken(expected[part])) + (10 * model.accuracy) ** 2
            slopes = link_slopes(series, expected[part], jacobian[part])
            forms[-1].append(
                Stream(series, sizes, series.working(link, sizes, known), link, slopes)
            )
        forms[-1].sort(key=lambda stream: not (old and stream.series is old.series))
    sds = model.prior_sds(unknowns, prediction.states[0])
    mode = Mode(model, unknowns, expected, jacobian, sds, [own[0] for own in forms], [])
    for index, own in enumerate(forms):
        if len(own) > 1:
            mode.streams[index] = _likeliest_form(mode, index, own, before is not None)
    mode.weights.append(weights := _linear(mode, True).weights())
    for index, sizes in enumerate(weights.likeliest):
        mode.streams[index] = mode.streams[index]._replace(sizes=sizes)
    for columns, grid in sd_grids(mode):
        evidence = [_with_sd(mode, columns, sd).log_evidence() for sd in grid.coarse]
        typical = np.exp(grid.probabilities(np.array(evidence)) @ np.log(grid.fine))
        model.sds[columns] = mode.sds[columns] = typical
    return mode


def sd_grids(mode: Mode) -> list[tuple[slice, SdGrid]]:
    """For each sd that is estimated, the unknowns that have it and its values to weigh."""
    pairs = zip(mode.model.varying.variances, mode.model.variance_columns, strict=True)
    return [
        (own, SdGrid(mode.sds[own.start], variance.usual_sd))
        for variance, own in pairs
        if variance.estimated
    ]


def _with_sd(mode: Mode, columns: slice, sd: float) -> Linear:
    sds = mode.sds.copy()
    sds[columns] = sd
    return _linear(mode._replace(sds=sds), True)


def weights_by_sd(mode: Mode, columns: slice, grid: SdGrid) -> list[SizeWeights]:
    """At each coarse sd. Smoother effects leave larger errors, so the two are drawn together."""
    return [_with_sd(mode, columns, sd).weights() for sd in grid.coarse]


def _guess(model: MixedModel, series: Series, link: np.ndarray) -> Sizes:
    """Errors that would explain all of the residuals."""
    spread = np.sqrt(
        np.mean((series.link(series.observed + 0.3 * (series.knee is None)) - link) ** 2)
    )
    return Sizes(*np.array([max(spread / 2, model.accuracy), 0.5, 0.5]))


def _linear(mode: Mode, demographic: bool) -> Linear:
    model = mode.model
    width = len(mode.unknowns) if demographic else model.demographic.start
    kept, dropped = np.split(mode.unknowns, [width])
    streams = [
        s._replace(link=s.link - s.slopes[:, width:] @ dropped, slopes=s.slopes[:, :width])
        for s in mode.streams
    ]
    scores, slopes = (part[0, :width] for part in model.scores(mode.unknowns[None], mode.sds))
    linear = Linear(streams, scores, slopes, model.accuracy)
    linear.hold_active_bounds(kept == model.lower[:width], kept == model.upper[:width])
    return linear


def _likeliest_form(mode: Mode, index: int, forms: list[Stream], in_use: bool) -> Stream:
    """The first may be `in_use`."""
    linear = _linear(mode, True)

    def best(stream: Stream) -> float:
        grid, counts = linear.grid(stream), stream.series.knee is None
        logs = grid.refined(linear.log_likelihoods(index, stream, grid.coarse))
        lead = _COUNTS * counts + _INCUMBENT * (in_use and stream is forms[0])
        return float(np.nan_to_num(logs.max(), nan=-np.inf)) + lead

    return max(forms, key=best)
