"""What a model's flows carry along a solution, worked out on the host."""

from typing import Any, NamedTuple

import numpy as np

from fitting._prediction.effects import members, noisy_flows, susceptible, windows
from fitting._studies.plan import Plan, RightHandSide, StreamPlan, infection_of, with_formulas
from fracjax import analysis
from fracjax.models import Expression, Model

_NUDGE = 1e-6


def transfers(model: Model) -> np.ndarray:
    """What each flow (columns) does to each state."""
    flows = model.flows.values()
    return np.array(
        [[(f.target == s) - (f.source == s) for f in flows] for s in model.states], float
    )


def group_sums(model: Model) -> np.ndarray:
    """Adds the groups' flows (columns) up to each noisy flow as it is written (rows)."""
    return np.array([np.isin(list(model.flows), members(model, x)) for x in noisy_flows(model)])


def flow_rates(
    rhs: RightHandSide, times: Any, states: Any, numbers: np.ndarray, outflows: Any = None
) -> np.ndarray:
    """By flow and time, with any effects.

    A lag is taken to reach back to the same state. So is a dwell time, unless `outflows` are given.
    """
    model, args = rhs.system(times, states, numbers)
    if outflows is None:
        rates = model.steady_rates(times, states, args).values()
    else:
        past = [states] * len(model.lags)
        rates = model.flow_rates(times, states, args, past, outflows=outflows).values()
    return np.array([np.broadcast_to(rate, states.shape[:-1]) for rate in rates])


def carried(
    plan: Plan,
    index: int,
    extended: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    outflows: Any = None,
) -> np.ndarray:
    """What each of a region's flows (rows) carries in each step between the times."""
    region, states = plan.regions[index], states[: len(times)]
    times = np.maximum(times, plan.start_at(extended))
    middles = (times[1:] + times[:-1]) / 2, (states[1:] + states[:-1]) / 2
    if outflows is not None:
        outflows = (outflows[1 : len(times)] + outflows[: len(times) - 1]) / 2
    numbers = extended[list(region.numbers)]
    return flow_rates(region.rhs, *middles, numbers, outflows) * np.diff(times)


def expected_events(
    plan: Plan, index: int, extended: np.ndarray, times: np.ndarray, states: np.ndarray, last: float
) -> np.ndarray:
    """Of each flow with demographic noise (rows) in each window, in the units of the states."""
    model, start = plan.regions[index].rhs.model, plan.start_at(extended)
    if not noisy_flows(model):
        return np.empty(0)
    shares = ((times[1:] + times[:-1]) / 2 - start) / (last - start or 1.0)
    amounts = np.abs(np.nan_to_num(carried(plan, index, extended, times, states)))
    return group_sums(model) @ amounts @ windows(shares)


class Balance(NamedTuple):
    """A region's people, from the start to the last of some times.

    Attributes:
        population: Those at the start, and all who join them.
        fall: Of the susceptible states.
        others: What each flow but the infections has added to those states, if anything.
    """

    population: float
    infections: float
    fall: float
    others: dict[str, float]


def balance(
    plan: Plan,
    index: int,
    extended: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    outflows: Any = None,
) -> Balance | None:
    """None for a model without infection, or with lags, whose flows need the past."""
    model = plan.regions[index].rhs.model
    if (infection := infection_of(model)) is None or model.lags:
        return None
    amounts = carried(plan, index, extended, times, states, outflows).sum(axis=1)
    new, left = np.isin(list(model.flows), infection.flows), susceptible(model)
    births = [f.source is None and f.target not in infection.states for f in model.flows.values()]
    added = zip(model.flows, left @ transfers(model) * amounts * ~new, strict=True)
    others = {name: amount for name, amount in added if amount}
    infections, fall = amounts @ new, left @ (states[0] - states[len(times) - 1])
    # Where the states keep count, they are more exact than the midpoint rule.
    keeps_count = (plan.ordinary or model.dwells) and not plan.regions[index].rhs.events
    if keeps_count and (left @ transfers(model) == -1)[new].all():
        infections = fall + sum(others.values())
    return Balance(states[0].sum() + amounts @ births, infections, fall, others)


def growth_rate(plan: Plan, index: int, extended: np.ndarray, ordinary: bool) -> float:
    """Of a few infections, in the population and with the rates of the start; or NaN.

    Under Caputo's derivative of order a, a leading eigenvalue λ gives the rate λ^(1/a), and one
    that is negative gives no exponential, which counts as 0.
    """
    rhs, numbers, initial, _, operator, _ = plan.regions[index]
    fields = {name: extended[list(refs)] for name, refs in operator}
    caputo = plan.operator == "caputo" and len(fields.get("order", ())) == 1
    caputo &= "dimension" not in fields
    infected, y0 = rhs.infected[: len(initial)], extended[list(initial)]
    if not (ordinary or caputo) or rhs.model.lags or not infected.any():
        return np.nan
    y = y0 * ~infected * (y0.sum() / (y0 @ ~infected or 1.0))
    t = np.asarray(plan.start_at(extended))
    try:
        leading = analysis.growth_rate(
            rhs.model, rhs.model_args(t, extended[list(numbers)]), y=y, t=t
        )
    except ValueError:
        return np.nan
    if ordinary or (order := fields["order"][0]) == 1:
        return leading
    return (max(leading, 0) * fields.get("time_scale", [1])[0] ** (1 - order)) ** (1 / order)


def is_running_total(plan: Plan, stream: StreamPlan, values: np.ndarray) -> bool:
    """Whether a stream is a level that no flow lowers, such as `infection.total` or `N - S`."""
    region, extended = plan.regions[stream.region], with_formulas(plan.formulas, values)
    rhs, numbers, y0 = region.rhs, extended[list(region.numbers)], extended[list(region.initial)]
    if not isinstance(stream.source, Expression) or not rhs.model.compartmental:
        return False
    y = np.pad(y0, (0, len(rhs.integrands))) + 0.1 * (size := np.abs(y0).max() or 1.0)
    counted = [[name == flow for flow in rhs.model.flows] for name in rhs.integrands]
    ys = np.vstack([y, y + _NUDGE * size * np.vstack([transfers(rhs.model), *counted]).T])
    levels = stream.source(rhs.scope(plan.origin, ys, numbers) | rhs.totals(ys)) * np.ones(len(ys))
    rises = levels[1:] - levels[0]
    return bool(rises.max() > 0 and rises.min() > -1e-4 * rises.max())
