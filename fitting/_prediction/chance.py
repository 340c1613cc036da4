"""The epidemic's own chance, as a covariance of the data: the linear noise approximation.

Each flow is a Poisson process, whose noise is carried along the solution by the linearised model.
Chance among the first few cases moves the whole curve, too far for a linear model. So the solution
is given a *head start*, a factor on its initial infections, which brings it back onto the data.
Under memory chance is not defined. It is then as large, relative to the states, as at order 1.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fitting._prediction.predictor import output_times, term_weights
from fitting._prediction.schedule import Schedule
from fitting._studies.plan import LogSpline, Plan, RightHandSide, StreamPlan, with_formulas
from fracjax.models import Expression

# The work grows with the cube of this.
_MOST_STATES = 100
_NUDGE = 1e-6


class Chance(NamedTuple):
    """Of some weighted sums of one region's data, with the head start taken out.

    Attributes:
        covariance: What chance adds once the head start is known.
        shift: How they move with the logarithm of the head start.
        transient: How they move with the initial infections, beyond that.
        variance: Of the head start, relative to the one that was solved with.
        drift: The covariance if each flow's rate takes a random walk, whose logarithm gains a
            variance of 1 from the start to the last datum. None unless it is asked for.
        wandering: The same if each spline goes on changing after the data, as much as it did.
    """

    covariance: np.ndarray
    shift: np.ndarray
    transient: np.ndarray
    variance: float
    drift: np.ndarray | None = None
    wandering: np.ndarray | float = 0.0

    @classmethod
    def none(cls, rows: int) -> "Chance":
        return cls(np.zeros((rows, rows)), np.zeros(rows), np.zeros(rows), 0.0)

    def scaled(self, share: float) -> "Chance":
        return self._replace(covariance=share * self.covariance, variance=share * self.variance)


def shortfall(head_start: np.ndarray | float, solved_with: float) -> np.ndarray:
    """The true initial infections less those solved with, as a share of the latter.

    To first order it is 1 / head_start − 1. On a scale of roots, chance is nearly normal.
    """
    return 2 * (1 - np.sqrt(head_start)) / np.sqrt(solved_with)


def individuals_in(plan: Plan, region: int, values: np.ndarray) -> float | None:
    """How many individuals a unit of a state stands for; None if chance cannot be allowed for."""
    own, extended = plan.regions[region], with_formulas(plan.formulas, values)
    if not own.rhs.infected.any() or own.rhs.model.lags or len(own.initial) > _MOST_STATES:
        return None
    return own.rhs.individuals(extended[list(own.initial)], extended[list(own.numbers)])


def only_rises(plan: Plan, stream: StreamPlan, values: np.ndarray) -> bool:
    """Whether a stream is a level that no flow lowers, such as `infection.total` or `N - S`."""
    if not isinstance(stream.source, Expression) or not plan.regions[0].rhs.model.compartmental:
        return False
    region, extended = plan.regions[stream.region], with_formulas(plan.formulas, values)
    rhs, numbers, y0 = region.rhs, extended[list(region.numbers)], extended[list(region.initial)]
    y = np.pad(y0, (0, len(rhs.integrands))) + 0.1 * (np.abs(y0).max() or 1.0)
    slopes = _level_slopes(rhs, stream.source, np.array([plan.origin]), y[None], numbers)[0]
    counted = [[name == flow for flow in rhs.model.flows] for name in rhs.integrands]
    rises = slopes @ np.vstack([_transfers(rhs), *counted])
    return bool(rises.max() > 0 and rises.min() > -1e-6 * rises.max())


def chance_of(
    plan: Plan,
    schedule: Schedule,
    values: np.ndarray,
    path: tuple[np.ndarray, np.ndarray],
    sums: Mapping[int, np.ndarray],
    known: np.ndarray | None = None,
) -> Chance:
    """Chance in one region.

    Args:
        plan: The study's.
        schedule: Where its streams are read, as NumPy arrays.
        values: The study's numbers.
        path: Ascending times, and the region's states at them.
        sums: For each of the region's streams, weights (rows) on its first values (columns).
        known: Which of all those rows have been observed, and so tell the head start. With
            it comes `Chance.drift`; without, all have.
    """
    index, rows = plan.streams[next(iter(sums))].region, sum(map(len, sums.values()))
    if (size := individuals_in(plan, index, values)) is None:
        return Chance.none(rows)
    region, extended = plan.regions[index], with_formulas(plan.formulas, values)
    rhs, numbers = region.rhs, extended[list(region.numbers)]
    start, outputs = plan.start_at(values), output_times(plan, schedule, extended)
    read = [outputs[schedule.streams[k].outputs[: sums[k].shape[1]]] for k in sums]
    times = np.concatenate([[start], path[0], *map(np.ravel, read)])
    times = np.unique(times[(times >= start) & (times <= max(part.max() for part in read))])
    states = np.column_stack([np.interp(times, path[0], state) for state in path[1].T])
    if len(times) < 2:
        return Chance.none(rows)
    halves, effects, amounts, ys = _steps(rhs, numbers, times, states)
    weights, slopes = [], []
    for (number, own), at in zip(sums.items(), read, strict=True):
        stream, by_time = plan.streams[number], np.zeros((len(at), len(times)))
        terms = term_weights(stream, schedule.streams[number], extended)[: len(at)]
        np.add.at(by_time, (np.arange(len(at))[:, None], np.searchsorted(times, at)), terms)
        weights.append(own @ by_time)
        if isinstance(stream.source, int):
            slopes.append(np.eye(ys.shape[1])[[states.shape[1] + stream.source] * len(times)])
        else:
            slopes.append(_level_slopes(rhs, stream.source, times, ys, numbers))
    by_event, by_initial = _swept_back(weights, slopes, halves, effects)
    found = _without_head_start(
        _gram(by_event * np.sqrt(np.abs(amounts) / size)[:, None]),
        by_initial @ (ys[0] * rhs.infected),
        known,
    )
    if known is None:
        return found
    last, lengths = (
        times[np.vstack(weights)[known].any(axis=0)].max(initial=times[1]),
        np.diff(times),
    )

    def walked(amounts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """What each step of a random walk does, which from then on scales these amounts."""
        lasting = np.cumsum((by_event * amounts[:, None])[::-1], axis=0)[::-1]
        return lasting * np.sqrt(variances)[:, None, None]

    wandering = sum(
        _gram(walked(moved, variance * lengths * (times[1:] > last)).sum(axis=2, keepdims=True))
        for moved, variance in _splines(rhs, numbers, times, states)
    )
    return found._replace(
        drift=_gram(walked(amounts, lengths / (last - start))), wandering=wandering
    )


def _splines(
    rhs: RightHandSide, numbers: np.ndarray, times: np.ndarray, states: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """How each spline's logarithm moves what the flows carry, and the variance it gains in time."""
    t, middle = (times[1:] + times[:-1]) / 2, (states[1:] + states[:-1]) / 2

    def amounts(numbers: np.ndarray) -> np.ndarray:
        rates = rhs.model.flow_rates(t, middle, rhs.model_args(t, numbers))
        return np.column_stack(list(rates.values())) * np.diff(times)[:, None]

    for _, rule in rhs.varying:
        if isinstance(rule, LogSpline):
            own, nudged = slice(rule.offset, rule.offset + len(rule.knots)), numbers.copy()
            nudged[own] *= 1 + _NUDGE
            variance = np.mean(np.diff(np.log(numbers[own])) ** 2 / np.diff(rule.knots))
            yield (amounts(nudged) - amounts(numbers)) / _NUDGE, float(variance)


def _gram(effects: np.ndarray) -> np.ndarray:
    """The rows' covariance, given what a unit of noise does by step, row and flow."""
    return np.tensordot(effects, effects, ([0, 2], [0, 2]))


def _transfers(rhs: RightHandSide) -> np.ndarray:
    """What each flow (columns) does to each state."""
    flows, states = rhs.model.flows.values(), rhs.model.states
    return np.array([[(f.target == s) - (f.source == s) for f in flows] for s in states], float)


def _nudged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point and then each nudge of it, along a new second axis; and the nudges' sizes."""
    peaks = np.abs(points).max(axis=0)
    sizes = _NUDGE * (np.abs(points) + 1e-3 * np.where(peaks > 0, peaks, peaks.max() or 1.0))
    width = points.shape[1]
    return points[:, None] + sizes[:, None] * np.eye(width + 1, width, -1), sizes


def _slopes(found: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    """By point, result and input, from the results at `_nudged` points."""
    table = np.zeros((len(sizes), len(found), sizes.shape[1] + 1))
    for place, result in enumerate(found):
        table[:, place] = result
    return np.nan_to_num((table[..., 1:] - table[..., :1]) / sizes[:, None], posinf=0, neginf=0)


def _level_slopes(
    rhs: RightHandSide, level: Expression, times: np.ndarray, ys: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    near, sizes = _nudged(ys)
    return _slopes([level(rhs.scope(times[:, None], near, numbers) | rhs.totals(near))], sizes)[
        :, 0
    ]


def _steps(
    rhs: RightHandSide, numbers: np.ndarray, times: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each step: what half of it does to a deviation, and each flow's effect and amount.

    Last come the states and the integrals at the times.
    """
    lengths, count = np.diff(times)[:, None], states.shape[1]
    t, middle = times[:-1, None] + lengths / 2, (states[1:] + states[:-1]) / 2
    near, sizes = _nudged(middle)
    flows = {
        k: np.asarray(v)
        for k, v in rhs.model.flow_rates(t, near, rhs.model_args(t, numbers)).items()
    }
    integrands = rhs.integrand_rates(t, near, numbers, flows)
    rates, transfers = np.column_stack([rate[:, 0] for rate in flows.values()]), _transfers(rhs)
    jacobians = np.zeros((len(t), count + len(integrands), count + len(integrands)))
    jacobians[:, :count, :count] = transfers @ _slopes(list(flows.values()), sizes)
    jacobians[:, count:, :count] = _slopes(integrands, sizes)
    # What memory adds to a state's change is taken to scale with that state.
    extra = np.diff(states, axis=0) - lengths * rates @ transfers.T
    share = np.clip(extra / np.where(middle > 0, middle, np.inf), -0.5, 0.5)
    jacobians[:, range(count), range(count)] += share / lengths
    near, sizes = _nudged(rates)
    by_flow = rhs.integrand_rates(
        t, middle[:, None], numbers, dict(zip(flows, near.transpose(2, 0, 1), strict=True))
    )
    effects = np.hstack([np.tile(transfers, (len(t), 1, 1)), _slopes(by_flow, sizes)])
    ys = np.pad(states, ((0, 0), (0, len(integrands))))
    for place, rate in enumerate(by_flow, count):
        ys[1:, place] = np.cumsum(lengths * np.broadcast_to(rate, near.shape[:2])[:, :1])
    return _exponentials(jacobians * lengths[..., None] / 2), effects, rates * lengths, ys


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """By scaling and squaring, all at once. SciPy's `expm` takes a stack one by one."""
    # Units scale what lies off the diagonal, and the square's trace is free of them.
    size = np.sqrt(np.abs(matrices * matrices.mT).sum(axis=(1, 2)).max())
    squarings = int(np.clip(np.ceil(np.log2(8 * size + 1e-300)), 0, 60))
    found = identity = np.eye(matrices.shape[-1])
    for power in range(6, 0, -1):
        found = identity + matrices @ found / (power * 2.0**squarings)
    return np.linalg.matrix_power(found, 2**squarings)


def _swept_back(
    weights: list[np.ndarray], slopes: list[np.ndarray], halves: np.ndarray, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By the adjoint, the rows' slopes in what each flow carries in each step, and in y0."""
    stream = np.repeat(np.arange(len(weights)), list(map(len, weights)))
    by_time, level = np.vstack(weights).T[..., None], np.stack(slopes, axis=1)
    adjoint = by_time[-1] * level[-1, stream]
    found = np.empty((len(halves), len(stream), effects.shape[2]))
    for step in reversed(range(len(halves))):
        adjoint = adjoint @ halves[step]
        found[step] = adjoint @ effects[step]
        adjoint = adjoint @ halves[step] + by_time[step] * level[step, stream]
    return found, adjoint


def _without_head_start(
    covariance: np.ndarray, response: np.ndarray, known: np.ndarray | None
) -> Chance:
    """The head start is the multiple of `response` that best matches a deviation of the data."""
    seen = response if known is None else response * known
    reading = seen / (seen @ seen or 1.0)
    if not (variance := float(reading @ covariance @ reading)) > 0:
        return Chance.none(len(seen))._replace(covariance=covariance)
    shift = covariance @ reading / variance
    return Chance(covariance - variance * np.outer(shift, shift), shift, response - shift, variance)
