"""A study under other operators, and its rivals without memory."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fitting._base.clock import origin
from fitting._inference.order_one import nesting, ordinary_study
from fitting._inference.result import FitResult
from fitting._inference.rivals import largest_change_in_words
from fitting._prediction.effects import changing_parameter, infection_flows, with_factors
from fitting._scenarios.recovery import RECOVERIES, with_exponential_recovery, with_recovery
from fitting._studies.data import Fitted, Piecewise, Region, Spline, StudyError
from fitting._studies.reporting import last_time
from fitting._studies.resolution import operator_parameters, resolve
from fitting._studies.study import Study
from fracjax.models import Model

_ORDER = Fitted(0.9, 0.3, 1)
#: Each operator's fitted numbers, as they stand in for a study's own.
OPERATORS: dict[str, dict[str, Any]] = {
    "caputo": {"order": _ORDER},
    "atangana_baleanu": {"order": _ORDER},
    "caputo_fabrizio": {"order": _ORDER},
    "prabhakar": {
        "order": _ORDER,
        "operator_rho": 1.0,
        "operator_gamma": Fitted(0.1, 0, 1),
        "operator_omega": Fitted(-0.1, -10, 0),
    },
    "distributed_order": {"weight_power": Fitted(9, 0, 200)},
    "multi_term": {
        "order_1": 1.0,
        "order_2": Fitted(0.5, 0.05, 0.95),
        "coefficient_2": Fitted(0.1, 0),
    },
    "variable_order": {"order_first": _ORDER, "order_last": _ORDER, "operator_rate": Fitted(0.1)},
}
USUAL = ("caputo", "atangana_baleanu", "caputo_fabrizio")
_KNOTS = 5
# The factor on transmission, by its name, and how far it may go either way.
_FACTOR, _MOST = "transmission", 100.0


def at_order_1(study: Study) -> Study:
    """With nothing left of its operator, and no memory in its time to recovery."""
    ordinary = ordinary_study(with_exponential_recovery(study))
    taken = operator_parameters(ordinary)

    def kept(table: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: x
            for name, x in table.items()
            if name not in taken or name in study.model.parameters
        }

    return dataclasses.replace(
        ordinary,
        operator="caputo",
        parameters=kept(ordinary.parameters),
        regions={
            name: Region(kept(own.parameters), own.initial)
            for name, own in ordinary.regions.items()
        },
        local=tuple(name for name in ordinary.local if name not in taken),
    )


def neutral_values(study: Study) -> dict[str, float]:
    """Those at which a rival, or a study under an operator, is plain order 1."""
    resolved = resolve(study)
    factors = [x.name for x in resolved.parameters if re.fullmatch(rf"{_FACTOR}_*\[\d+\]", x.name)]
    factors += [f"recovery_{shape}" for _, _, shape, _ in RECOVERIES.values()]
    return dict.fromkeys(factors, 1.0) | (nesting(study, resolved) or {})


def under(study: Study, operator: str) -> Study:
    ordinary = at_order_1(study)
    if operator in RECOVERIES:
        return with_recovery(ordinary, operator)
    weight = "(weight_power + 1) * order^weight_power" if operator == "distributed_order" else None
    parameters = {**ordinary.parameters, **OPERATORS[operator]}
    return dataclasses.replace(ordinary, operator=operator, weight=weight, parameters=parameters)


def with_one_change(study: Study) -> Study:
    middle = (origin(study.start) + last_time(study)) / 2
    return _with_factor(study, Piecewise((1.0, Fitted(0.7, 0, _MOST)), (Fitted(middle),)))


def with_drift(study: Study) -> Study:
    knots = np.linspace(origin(study.start), last_time(study), _KNOTS)
    values: tuple[float | Fitted, ...] = (1.0, *[Fitted(0.9, 1 / _MOST, _MOST)] * (_KNOTS - 1))
    return _with_factor(study, Spline(values, tuple(knots.tolist())))


def _with_factor(study: Study, factor: Piecewise | Spline) -> Study:
    """The study at order 1, with a changing factor on its new infections."""
    ordinary = at_order_1(study)
    model, name = ordinary.model, _FACTOR
    while name in (
        *model.parameters,
        *ordinary.parameters,
        *model.compartments,
        *model.arguments["flows"],
    ):
        name += "_"
    if flows := infection_flows(model):
        model = with_factors(model, dict.fromkeys(flows, name))
    else:
        model = _with_scaled_parameter(ordinary, name)
    return dataclasses.replace(
        ordinary, model=model, parameters={**ordinary.parameters, name: factor}
    )


def _with_scaled_parameter(study: Study, factor: str) -> Model:
    """A model without infection has the factor on its first fitted parameter."""
    model, name = study.model, changing_parameter(resolve(study))
    if name is None:
        raise StudyError(
            "parameters: the model has no infection, and no fitted rate, to let change."
        )
    flows = model.arguments["flows"]
    for key, flow in flows.items():
        if flow.dwell is not None:
            continue
        rate: Any = functools.partial(_times, factor, name, flow.rate)
        if (written := model.expressions[key]) is not None:
            rate = written.substituted({name: f"{factor} * {name}"})
        flows[key] = dataclasses.replace(flow, rate=rate)
    return model.replace(flows=flows, parameters=model.parameters | {factor: None})


def _times(factor: str, name: str, rate: Callable, values: Mapping[str, Any]) -> Any:
    """A Python rate with the factor on its parameter of this name."""
    return rate({**values, name: values[factor] * values[name]})


def what_it_needs(result: FitResult) -> str:
    """A rival's change in transmission, as a phrase. Empty for any other model."""
    for name, curve in result.rates.items():
        if re.fullmatch(rf"(.*\.)?{_FACTOR}_*", name) and np.ptp(curve.values):
            return f"{largest_change_in_words(curve.values)} in transmission"
    return ""
