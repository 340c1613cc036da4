"""What the second fit rules out: the ends of intervals, and order 1.

Both are score tests. The study is linearised at the point in question, with the chance that would
act there, so a curved valley is followed and the choice of coordinates does not matter.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fitting._inference.noise.allowance import Allowance, whiteners_of
from fitting._inference.noise.linear import FAILURES, Linear
from fitting._inference.noise.weighing import law_of, root_of, triangle
from fitting._inference.search.transmission import basic_numbers
from fitting._inference.uncertainty.profiles import in_region

_MOST_MOVES = 8
# In z. Within this distance a linearisation is taken to hold.
_NEAR = 0.25
# Solves for all the intervals. After them, the ends that are nearest anyway stay linear.
_BUDGET = 600

#: A quantity and its slopes in z, where a study is linearised.
Quantity = Callable[[Linear], tuple[float, np.ndarray]]


def _followed(
    start: Allowance, aim: Callable[[Allowance], np.ndarray], moves: int
) -> tuple[Allowance, int]:
    """Linearise again and again at the point aimed for, until it stays. Also count the moves."""
    made, before, damping = 0, np.zeros_like(start.linear.z), np.ones(1)
    here, step = start, aim(start) - start.linear.z
    with contextlib.suppress(*FAILURES):
        while made < moves and np.abs(step).max() > _NEAR:
            damping /= 2 if step @ before < 0 else 1
            linear = here.linear.moved_to(here.linear.towards(here.linear.z + step, damping)[0])
            there, made = Allowance(linear, start.errors, law_of(linear, start.errors)), made + 1
            if not np.isfinite(target := aim(there)).all():
                break
            here, before, step = there, step, target - linear.z
    return here, made


def _coordinate(index: int) -> Quantity:
    return lambda linear: (linear.z[index], np.eye(len(linear.z))[index])


def _log_r0(region: int) -> Quantity:
    @functools.cache
    def quantity(linear: Linear) -> tuple[float, np.ndarray]:
        unknowns = linear.unknowns
        values = unknowns.objective.all_values(unknowns.split(linear.rows)[0])
        logs = np.log(basic_numbers(unknowns.plan, values)[:, region])
        return logs[0], linear.slopes(logs)

    return quantity


@np.errstate(all="ignore")
def intervals(allowance: Allowance, wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """The 95% interval of each of these names that is R0 or a parameter of the model."""
    start, unknowns = allowance.linear, allowance.linear.unknowns
    objective, names = unknowns.objective, unknowns.objective.names
    numbers = [in_region(region, "R0") for region in objective.study.regions or [""]]
    quantities = {name: _log_r0(region) for region, name in enumerate(numbers)}
    quantities |= {names[k]: _coordinate(int(k)) for k in np.flatnonzero(~unknowns.of_noise)}
    sides = [(name, sign) for name in quantities if name in wanted for sign in (-1, 1)]

    def aim(name: str, sign: int, at: Allowance) -> np.ndarray:
        return _end(sign * quantities[name](at.linear)[1], at)

    def urgency(side: tuple[str, int]) -> float:
        return (
            np.inf if side[0] in ("R0", "order") else np.abs(aim(*side, allowance) - start.z).max()
        )

    ends, left, reached = {}, _BUDGET // len(start.rows), [allowance]
    reached += [
        Allowance(at, allowance.errors, law_of(at, allowance.errors)) for at in allowance.others
    ]
    if not np.isfinite([quantities[name](start)[0] for name, _ in sides]).all():
        reached += valley_ends(allowance)
    for name, sign in sorted(sides, key=urgency, reverse=True):
        # The ends of several intervals often lie at one end of a valley.
        furthest = np.nan_to_num(
            [sign * quantities[name](at.linear)[0] for at in reached], nan=-np.inf
        )
        own = functools.partial(aim, name, sign)
        last, made = _followed(reached[furthest.argmax()], own, min(_MOST_MOVES, left))
        value, slopes = quantities[name](last.linear)
        ends[name, sign] = value + slopes @ (last.linear.reached(own(last)) - last.linear.z)
        left -= made
        reached += [last] * (made > 0)
    found = {name: np.array([ends[name, -1], ends[name, 1]]) for name, _ in sides}
    # Rounding must not leave an end just short of a bound.
    found = {name: pair + [-1e-12, 1e-12] for name, pair in found.items()}
    to_values = objective.coordinates.to_values
    return {
        name: np.exp(pair) if name in numbers else to_values(pair[:, None])[:, names.index(name)]
        for name, pair in found.items()
    }


def valley_ends(allowance: Allowance) -> list[Allowance]:
    """Where the least known parameter's interval ends, if that is far for a linear model."""
    unknowns, law = allowance.linear.unknowns, allowance.law
    spreads = np.sqrt(law.covariance.diagonal()[: unknowns.width]) * ~unknowns.of_noise
    if spreads.max(initial=0) < _NEAR or len(allowance.linear.rows) * _MOST_MOVES > _BUDGET / 4:
        return []
    slopes = np.eye(len(law.centre))[spreads.argmax()]
    return [
        _followed(allowance, functools.partial(_end, sign * slopes), _MOST_MOVES)[0]
        for sign in (-1, 1)
    ]


def _end(slopes: np.ndarray, at: Allowance) -> np.ndarray:
    return at.law.end(slopes) if np.isfinite(slopes).all() else slopes * np.nan


@np.errstate(all="ignore")
def deviance_at(allowance: Allowance, settings: Mapping[str, float]) -> float:
    """What it costs to hold some parameters at these values."""
    objective = allowance.linear.unknowns.objective
    places = [objective.names.index(name) for name in settings]

    def held(at: Allowance) -> tuple[np.ndarray, float]:
        x, coordinates = at.linear.z[: len(objective.names)], objective.coordinates
        gaps = [*settings.values()] - coordinates.to_values(x)[places]
        return at.law.held(places, x[places] + gaps / coordinates.slope(x)[places])

    return held(_followed(allowance, lambda at: held(at)[0], _MOST_MOVES)[0])[1]


@np.errstate(all="ignore")
def deviance_of_rival(allowance: Allowance, expected: Sequence[np.ndarray]) -> float:
    """The same for a rival's expected values, if the data lie on our side of them; else 0.

    This is Davidson and MacKinnon's test, for models of which neither holds the other.
    """
    linear, prior = allowance.linear, root_of(allowance.linear.precision)
    rows = [np.column_stack([prior.T, np.zeros(len(prior)), np.linalg.solve(prior, linear.pull)])]
    for block, white in zip(linear.blocks, whiteners_of(linear, allowance.errors), strict=True):
        gap = np.concatenate([_gap(linear, stream, expected[stream]) for stream in block.streams])
        rows.append(white @ np.column_stack([block.design, gap, block.misses + gap]))
    length, along = triangle(np.vstack(rows))[len(prior), -2:]
    return float(max(np.sign(length) * along, 0) ** 2)


def _gap(linear: Linear, stream: int, rival: np.ndarray) -> np.ndarray:
    """Our rows less the rival's; through logarithms if it can be, since tails differ by factors."""
    series, sums = linear.unknowns.series[stream], linear.unknowns.sums[stream]
    ours, theirs = (sums @ expected + series.least for expected in (linear.expected[stream], rival))
    return ours * np.log(ours / theirs) if min(*ours, *theirs) > 0 else ours - theirs
