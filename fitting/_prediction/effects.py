"""Random effects within the model: factors on its flows, and on its initial infections.

Each region has a vector of effects, which are all 0 in the model as it was written. They follow a
study's values into the solver, so demographic noise and every rival to memory share one program.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting._studies.data import StudyData
from fitting._studies.plan import (
    Plan,
    RegionPlan,
    RightHandSide,
    infection_of,
    library,
    with_formulas,
)
from fitting._studies.resolution import ResolvedStudy
from fracjax.models import Model

WINDOWS, DRIFT_STEPS = 8, 8
#: Places among a region's effects. These are the logarithm of a factor on the initial infections,
#: the squared coefficient of variation of susceptibility, the logarithm of one change in
#: transmission, and its time as a share of the span.
INITIAL, SUSCEPTIBILITY, CHANGE, CHANGE_TIME = range(4)
#: The steps of a random walk in the logarithm of transmission.
DRIFT = slice(4, 4 + DRIFT_STEPS)
#: The logarithm of a factor on each flow in each window.
DEMOGRAPHIC = slice(DRIFT.stop, None)
# The effects are followed by the start, the span of the data and the initial susceptibles.
_SETTINGS = 3
# Windows are even in asinh(this × the share of the span), since noise matters most at first.
_STRETCH = 24.0
# A change takes about this share of the span. A sharp one would need a break.
_CHANGE_LENGTH = 0.03


def rise(x: Any) -> Any:
    """From 0 to 1, three quarters of it between −1/2 and 1/2."""
    return (1 + library(x).tanh(2 * x)) / 2


def windows(share: Any) -> Any:
    """Each window's weight (the last axis) at these shares of the span. They add to 1."""
    xp = library(share)
    place = xp.arcsinh(_STRETCH * share)[..., None] * (WINDOWS / np.arcsinh(_STRETCH))
    begun = rise(place - np.arange(1, WINDOWS))
    return -xp.diff(begun, prepend=1.0, append=0.0)


def log_transmission(effects: Any, share: Any) -> Any:
    """What one change and drift add to the logarithm of transmission, at shares of the span."""
    steps = rise(share[..., None] * DRIFT_STEPS - np.arange(DRIFT_STEPS) - 0.5)
    change = effects[CHANGE] * rise((share - effects[CHANGE_TIME]) / _CHANGE_LENGTH)
    return change + (steps * effects[DRIFT]).sum(axis=-1)


@dataclass(frozen=True)
class _Scaled:
    """A rate in Python, times a parameter."""

    factor: str
    rate: Callable[[Mapping[str, Any]], Any]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return values[self.factor] * self.rate(values)


def with_factors(model: Model, factors: Mapping[str, str]) -> Model:
    """The model with a new parameter as a factor on each of these flows, named as written."""
    flows, expressions = model.arguments["flows"], model.expressions
    for name, factor in factors.items():
        rate: Any = flows[name].rate
        scaled = _Scaled(factor, rate) if expressions[name] is None else f"{factor} * ({rate})"
        flows[name] = dataclasses.replace(flows[name], rate=scaled)
    return model.replace(flows=flows, parameters=model.parameters | dict.fromkeys(factors.values()))


def members(model: Model, flow: str) -> list[str]:
    """The flows that one as written stands for: itself, or one for each group."""
    return [flow] if flow in model.flows else list(model.groups.names(flow))


def infection_flows(model: Model) -> list[str]:
    """As they are written."""
    infection = infection_of(model)
    flows = infection.flows if infection else ()
    return [name for name in _with_rates(model) if members(model, name)[0] in flows]


def _with_rates(model: Model) -> list[str]:
    """A factor on a dwell flow would lose count of the people who wait."""
    return [name for name in model.arguments["flows"] if name not in model.dwells]


def susceptible(model: Model) -> np.ndarray:
    """Which states new infections are taken from."""
    infection = infection_of(model)
    flows = infection.flows if infection else ()
    return np.isin(model.states, [model.flows[name].source or "" for name in flows])


def noisy_flows(model: Model) -> list[str]:
    """Those with demographic noise. Under a lag, a flow and its lagged copy would have to agree."""
    return _with_rates(model) if infection_of(model) and not model.lags else []


def effect_count(model: Model) -> int:
    return DRIFT.stop + WINDOWS * len(noisy_flows(model))


@functools.lru_cache(maxsize=64)
def factored(model: Model) -> tuple[Model, dict[str, str]]:
    """The model with a factor on every flow that has effects, and those factors' names."""
    taken, stem = [*model.parameters, *model.compartments, *model.arguments["flows"]], "effect"
    while any(name.startswith(stem) for name in taken):
        stem += "x"
    flows = noisy_flows(model) or infection_flows(model)
    factors = {flow: f"{stem}{number}" for number, flow in enumerate(flows)}
    return with_factors(model, factors), factors


@dataclass(frozen=True)
class Perturbed(RightHandSide):
    """A right-hand side whose last numbers are its effects and their settings.

    Attributes:
        changing: In a model without infection, the parameter that stands for transmission.
    """

    unperturbed: RightHandSide
    changing: str | None

    def _split(self, numbers: Any) -> tuple[Any, Any, Any]:
        first = len(numbers) - effect_count(self.model) - _SETTINGS
        return numbers[:first], numbers[first:-_SETTINGS], numbers[-_SETTINGS:]

    def parameters_at(self, t: Any, numbers: Any, dated: bool = False) -> dict[str, Any]:
        own, effects, (start, span, _) = self._split(numbers)
        values, xp = self.unperturbed.parameters_at(t, own, dated), library(t, numbers)
        if self.changing is not None:
            factor = xp.exp(log_transmission(effects, xp.asarray((t - start) / span)))
            values[self.changing] = values[self.changing] * factor
        return values

    def system(self, t: Any, states: Any, numbers: Any) -> tuple[Model, dict[str, Any]]:
        (model, factors), xp = factored(self.model), library(t, states, numbers)
        _, effects, (start, span, initial) = self._split(numbers)
        share = xp.asarray((t - start) / span)
        noise = (windows(share)[..., None, :] * effects[DEMOGRAPHIC].reshape(-1, WINDOWS)).sum(-1)
        logs = dict.fromkeys(factors, 0.0)
        logs |= {flow: noise[..., place] for place, flow in enumerate(noisy_flows(self.model))}
        transmission = log_transmission(effects, share)
        if (places := np.flatnonzero(susceptible(self.model))).size:
            # With gamma-distributed susceptibility, its mean among those left falls as this power.
            left = states[..., places].sum(axis=-1) / initial
            transmission += effects[SUSCEPTIBILITY] * xp.log(left**2 + 1e-24) / 2
        for flow in infection_flows(self.model):
            logs[flow] = logs[flow] + transmission
        scaled = {factors[flow]: xp.exp(log) for flow, log in logs.items()}
        return model, self.model_args(t, numbers) | scaled

    def initial_state(self, given: Any, numbers: Any) -> Any:
        """Further infections are taken from the susceptibles."""
        (_, effects, (*_, initial)), xp = self._split(numbers), library(given, numbers)
        added = given * self.infected[: len(given)] * xp.expm1(effects[INITIAL])
        return given + added - given * susceptible(self.model) * (added.sum() / initial)


def changing_parameter(resolved: ResolvedStudy) -> str | None:
    """For a model without infection, its first fitted parameter that may change with time."""
    model = resolved.plan.regions[0].rhs.model
    fitted = (each.name for each in resolved.parameters if each.fitted)
    rates = (name for name in fitted if name in model.parameters and name not in model.timeless)
    return None if infection_of(model) else next(rates, None)


def perturbed_plan(plan: Plan, first: int, changing: str | None = None) -> Plan:
    """The plan that takes each region's effects after its `first` values: see `with_effects`."""

    def perturbed(index: int, region: RegionPlan) -> RegionPlan:
        rhs, count = region.rhs, effect_count(region.rhs.model) + _SETTINGS
        parts = rhs.model, rhs.constants, rhs.varying, rhs.integrands
        return region._replace(
            rhs=Perturbed(
                *parts, events=rhs.events, delayed=rhs.delayed, unperturbed=rhs, changing=changing
            ),
            numbers=(*region.numbers, *range(first + index * count, first + (index + 1) * count)),
        )

    return plan._replace(regions=tuple(perturbed(*each) for each in enumerate(plan.regions)))


def all_effects(study: StudyData, rows: int, demographic: Mapping[str, np.ndarray]) -> np.ndarray:
    """By row, region and place. The last rows have these demographic effects, and the rest none."""
    regions = list(study.regions or [""])
    effects = np.zeros((rows, len(regions), effect_count(study.model)))
    for name, drawn in demographic.items():
        effects[rows - len(drawn) :, regions.index(name), DEMOGRAPHIC] = drawn
    return effects


def with_effects(plan: Plan, values: np.ndarray, effects: np.ndarray, last: float) -> np.ndarray:
    """Rows of values for a `perturbed_plan`, from effects by row, region and place.

    `last` is the time of the last datum.
    """
    extended, parts = with_formulas(plan.formulas, values.T), [values]
    start = np.broadcast_to(plan.start_at(values.T), len(values))
    for index, region in enumerate(plan.regions):
        initial = susceptible(region.rhs.model) @ extended[list(region.initial)]
        settings = start, np.where(last > start, last - start, 1), np.where(initial > 0, initial, 1)
        parts += [effects[:, index], np.column_stack(settings)]
    return np.hstack(parts)
