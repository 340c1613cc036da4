"""A study with another distribution for its time to recovery."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from fitting._prediction.effects import members
from fitting._studies.data import Fitted, Region, StudyError
from fitting._studies.plan import infection_of
from fitting._studies.resolution import resolve, used_names
from fitting._studies.study import Study
from fracjax.models import Dwell, Flow, Model

#: What `compare` calls each, its distribution, and the number that is 1 for an exponential time.
RECOVERIES = {
    "gamma_recovery": ("gamma", "mean", "cv", Fitted(0.7)),
    "mittag_leffler_recovery": ("mittag_leffler", "scale", "order", Fitted(0.9)),
}


def recovery_flows(model: Model) -> list[str]:
    """Those that end infection: the ones named for recovery, or else a state's only one."""
    infected = infection.states if (infection := infection_of(model)) else ()
    ending: dict[str | None, list[str]] = {}
    for name, written in model.arguments["flows"].items():
        flow = model.flows[members(model, name)[0]]
        if flow.source in infected and flow.target not in (*infected, None):
            ending.setdefault(written.source, []).append(name)
    chosen = ([x for x in own if "recover" in x.lower()] or own for own in ending.values())
    return [own[0] for own in chosen if len(own) == 1]


def _mean_stay(study: Study, name: str) -> str:
    """Of a flow whose rate is a constant times its source."""
    model = study.model
    flow, rate = model.arguments["flows"][name], model.expressions[name]
    if flow.dwell is not None:
        return str(flow.dwell.mean or flow.dwell.scale)
    if rate is not None and not rate.lags:
        changing = {key for region in resolve(study).plan.regions for key, _ in region.rhs.varying}
        changing |= {key for values in model.changes.values() for key in values}
        constants = {*model.parameters, *model.groups.families(model.parameters)} - changing
        scope: dict[str, Any] = dict.fromkeys(rate.names, 0.7)
        scope[flow.source] = np.array([1.0, 3.0])
        scope |= {f"{key}()": lambda x: np.nan for key in model.groups.functions}
        one, three = np.broadcast_to(rate(scope), 2)
        if rate.names - {flow.source} <= constants and np.isclose(three, 3 * one, rtol=1e-12):
            per_person = rate.substituted({flow.source: "1"})
            return f"1 / ({per_person.removesuffix(' * 1')})"
    raise StudyError(
        f"flows.{name}: its rate is not a constant times {flow.source}, so it has no one mean stay."
    )


def can_recover(study: Study) -> bool:
    """Whether `with_recovery` has a flow to work on."""
    try:
        return bool([_mean_stay(study, name) for name in recovery_flows(study.model)])
    except StudyError:
        return False


def with_recovery(study: Study, kind: str) -> Study:
    """A study at order 1, with one more fitted number for the shape of its time to recovery."""
    (distribution, size, shape, fitted), model = RECOVERIES[kind], study.model
    flows, name = model.arguments["flows"], f"recovery_{shape}"
    if not (recoveries := recovery_flows(model)):
        raise StudyError("flows: cannot tell which is recovery. Put `recovery` in its name.")
    for key in recoveries:
        dwell = Dwell(distribution, **{size: _mean_stay(study, key), shape: name})
        flows[key] = dataclasses.replace(flows[key], rate=None, dwell=dwell)
    return _with_flows(study, flows, {name: fitted})


def with_exponential_recovery(study: Study) -> Study:
    """Its recovery has no memory. It is a plain rate where it can be, which operators take."""
    model, flows = study.model, study.model.arguments["flows"]
    named = {name for rate in model.expressions.values() if rate for name in rate.names}
    recoveries = [key for key in recovery_flows(model) if key in model.dwells]
    for key in recoveries:
        flow, mean = flows[key], _mean_stay(study, key)
        flows[key] = dataclasses.replace(flow, dwell=Dwell("exponential", mean=mean))
        if flow.share is None and not named & {key, *members(model, key)}:
            flows[key] = dataclasses.replace(flow, dwell=None, rate=f"{flow.source} / ({mean})")
    return _with_flows(study, flows, {}) if recoveries else study


def _with_flows(study: Study, flows: Mapping[str, Flow], added: Mapping[str, Any]) -> Study:
    """Parameters that only the earlier dwell times used must go, or the study would refuse them."""

    def in_dwells(model: Model) -> set[str]:
        return {key for key, within in model.timeless.items() if within == "a dwell time"}

    model = study.model.replace(
        flows=flows, parameters=study.model.parameters | dict.fromkeys(added)
    )
    in_rates = {name for rate in model.expressions.values() if rate for name in rate.names}
    dropped = in_dwells(study.model) - in_dwells(model)
    dropped = {key for key in dropped if not any(f"{key}_".startswith(f"{x}_") for x in in_rates)}
    kept = {key: value for key, value in model.parameters.items() if key not in dropped}
    unchecked = copy.copy(study)
    vars(unchecked).update(
        model=model.replace(parameters=kept), parameters={**study.parameters, **added}
    )
    used = used_names(unchecked)

    def pruned(table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if key in used}

    return dataclasses.replace(
        unchecked,
        parameters=pruned(unchecked.parameters),
        regions={key: Region(pruned(x.parameters), x.initial) for key, x in study.regions.items()},
        local=tuple(name for name in study.local if name in used),
    )
