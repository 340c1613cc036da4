"""Whether solutions stay non-negative and bounded, from the signs of the flows at many states."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fracjax.analysis._rates import (
    AnalysisError,
    checked_parameters,
    checked_start,
    checked_time,
    host_rates,
    stoichiometry,
)
from fracjax.analysis._structure import unconnected
from fracjax.models._model import Args, Model
from fracjax.models._names import check_known

_SAMPLES = 256
_ROUNDING = 1e-14
# Much further, and steady growth would be lost in the rounding of the other flows.
_DOUBLINGS = 36


class Positivity(NamedTuple):
    """Whether no state can be drained below 0. It is true or false as `holds` is.

    Attributes:
        holds: Whether no counterexample was found.
        counterexamples: For each state that can turn negative, a time and a non-negative `y`
            at which it is empty and still falling.
    """

    holds: bool
    counterexamples: dict[str, tuple[float, np.ndarray]]

    def __bool__(self) -> bool:
        return self.holds


def positivity(model: Model, args: Args = None, *, y0: Any = None, t: Any = 0.0) -> Positivity:
    """Check that the right-hand side of each state is not negative where that state is 0.

    Then non-negative states stay so under Caputo derivatives of orders up to 1. The condition is
    tried at states with totals up to 1,000 times that of `y0`, at the times `t` and after each
    of the model's changes. A counterexample is certain; a pass is evidence, not proof.
    """
    args = checked_parameters(model, args)
    scale = 1.0 if y0 is None and not model.initial else checked_start(model, y0, args).sum() or 1.0
    times, shares = _times(model, t), _shares(len(model.states))
    ys = np.vstack([0 * shares[:1], *(scale * shares * size for size in (1, 1e-2, 1e-6, 1e3))])
    counterexamples = {}
    for index, state in enumerate(model.states):
        face = np.where(np.arange(len(model.states)) == index, 0, ys)
        falling = _exceeds_zero(model, times, face, args, -stoichiometry(model)[index])
        if falling.any():
            when, where = np.argwhere(falling)[0]
            counterexamples[state] = (float(times[when, 0]), face[where])
    return Positivity(not counterexamples, counterexamples)


def population_bound(
    model: Model,
    args: Args = None,
    *,
    y0: Any = None,
    t: Any = 0.0,
    states: Sequence[str] | None = None,
) -> float:
    """A number that the total of `states` never exceeds; infinity if none is found.

    It is the least total, from that of `y0` upwards, at which inflow cannot exceed outflow
    however the total is shared out: max(N(0), Λ/μ) for births Λ and a death rate μ. It holds for
    non-negative solutions under one Caputo order up to 1. Shares are sampled, at the times `t`
    and after each change; that is exact if flows to and from outside are linear in the states.
    By default `states` leaves out those that exchange nothing with the rest, such as a reservoir.
    """
    args = checked_parameters(model, args)
    y0, times = checked_start(model, y0, args), _times(model, t)
    if states is None:
        counted = ~unconnected(model) | unconnected(model).all()
    else:
        if isinstance(states, str) or not len(states):
            raise ValueError(f"`states` must be a list of one or more names, got {states!r}.")
        check_known(states, model.states, "state", "`states`")
        counted = np.isin(model.states, states)
    shares = np.tile(_shares(counted.sum()), (2, 1))
    ys = np.empty((len(shares), len(y0)))
    others = 10 ** np.random.default_rng(0).uniform(-6, 6, (len(ys), (~counted).sum()))
    others[: len(ys) // 2] = 0

    def can_grow(total: float) -> bool:
        # The other states have no known bound, so they are tried far beyond the total.
        ys[:, counted], ys[:, ~counted] = total * shares, max(total, y0.sum()) * others
        return bool(_exceeds_zero(model, times, ys, args, counted @ stoichiometry(model)).any())

    low = float(y0[counted].sum())
    high = low * (1 + 1e-12) or 1.0
    if low and not can_grow(high):
        return low
    for _ in range(_DOUBLINGS):
        if not can_grow(high):
            while low < (middle := (low + high) / 2) < high:
                low, high = (middle, high) if can_grow(middle) else (low, middle)
            return high
        low, high = high, 2 * high
    return np.inf


def _times(model: Model, t: Any) -> np.ndarray:
    after_changes = np.nextafter(model.breaks, np.inf)
    return np.append(checked_time(t, several=True), after_changes)[:, None]


def _shares(size: int) -> np.ndarray:
    """Ways to share 1 among states: all in one of them, and uneven and even mixtures."""
    random = np.random.default_rng(0)
    mixtures = [random.dirichlet(np.full(size, evenness), _SAMPLES) for evenness in (0.2, 2.0)]
    return np.vstack([np.eye(size), *mixtures])


def _exceeds_zero(
    model: Model, times: np.ndarray, ys: np.ndarray, args: Args, weights: np.ndarray
) -> np.ndarray:
    """Whether a weighted sum of the flows is above rounding error, by time and state."""
    rates = host_rates(model, times, ys, args)[..., weights != 0]
    weights = weights[weights != 0]
    # A few samples are 0/0, where a whole population is empty; many mean a fault in the model.
    if np.isnan(rates).any(axis=-1)[:, -_SAMPLES:].any():
        raise AnalysisError(f"{model.name}: a rate is NaN at some non-negative states.")
    with np.errstate(invalid="ignore"):
        return rates @ weights > _ROUNDING * np.nan_to_num(abs(rates)).sum(axis=-1)
