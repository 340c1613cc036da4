"""The model of a study file: a built-in one by name, or the user's own flows or equations."""

import copy
import dataclasses
import datetime
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fitting._formats.study_file.parameters import read_value
from fitting._formats.study_file.toml import as_table, as_text
from fitting._studies.checks import as_list, check_choice
from fitting._studies.data import StudyError
from fitting._studies.dates import refuse_date
from fracjax.models import (
    BUILT_IN,
    MAX_FLOWS,
    MAX_STATES,
    Dwell,
    Expression,
    ExpressionError,
    Flow,
    Groups,
    Model,
    quoted,
    suggestion,
)

MODEL_KEYS = ("name", "states", "infected", "citation")
_DWELL_KEYS = tuple(field.name for field in dataclasses.fields(Dwell))


def read_model(
    table: Mapping[str, Any],
    document: Mapping[str, Any],
    groups: Groups,
    states: Collection[str],
    parameters: Collection[str],
    start: Any,
) -> Model:
    """The model, given the names that the study declares under [initial] and [parameters]."""
    name = as_text("model.name", table.get("name", "model"))
    own = [kind for kind in ("flows", "equations") if kind in document]
    if len(own) > 1:
        raise StudyError("equations: give [flows] or [equations], not both.")
    # Studies had models of their own by the name `renewal` before it was built in.
    if own and name in BUILT_IN.keys() - {"renewal"}:
        raise StudyError(
            f"model.name: {quoted(name)} is a built-in model, but there are [{own[0]}] too. "
            "Leave out one of them, or give your model another name."
        )
    try:
        if not own:
            model = _built_in(table)
            model = model.replace(strata=groups.strata) if groups.strata else model
        else:
            model = _own(table, own[0], document[own[0]], groups, states, parameters, start)
    except StudyError:
        raise
    except ValueError as error:
        raise StudyError(f"{own[0] if own else 'strata'}: {error}") from None
    if "citation" in table:
        model = model.replace(citation=as_text("model.citation", table["citation"]))
    if "infected" in table:
        infected = as_list("model.infected", table["infected"])
        for state in infected:
            check_choice("model.infected", state, model.compartments)
        model = model.replace(infected=tuple(dict.fromkeys(infected)))
    return model


def with_dwell_parameters(document: Mapping[str, Any]) -> dict[str, Any]:
    """A table or a list within a dwell flow becomes a parameter, named such as `onset_mean`."""
    flows = copy.deepcopy(as_table("flows", document.get("flows", {})))
    parameters = as_table("parameters", document.get("parameters", {})).copy()
    for label, flow in flows.items():
        if not (isinstance(flow, dict) and isinstance(flow.get("dwell"), dict)):
            continue
        places = [(flow["dwell"], "dwell.", key) for key in _DWELL_KEYS[1:]]
        for table, within, key in [*places, (flow, "", "share")]:
            if not isinstance(given := table.get(key), dict | list):
                continue
            name, at = f"{label}_{key}", f"flows.{label}.{within}{key}"
            if name in parameters or not name.isidentifier():
                raise StudyError(
                    f"{at}: cannot become a parameter named {quoted(name)}. Declare one under "
                    "[parameters], and write its name here."
                )
            read_value(at, given)
            parameters[name], table[key] = given, name
    return {**document, "parameters": parameters} | ({"flows": flows} if flows else {})


def _built_in(table: Mapping[str, Any]) -> Model:
    if "name" not in table:
        raise StudyError(
            f"model.name: is missing. {suggestion('', BUILT_IN)} Or give [flows] for your own."
        )
    check_choice("model.name", table["name"], BUILT_IN)
    if "states" in table:
        raise StudyError("model.states: only for a model of your own, with [flows].")
    return BUILT_IN[table["name"]]


def _states(table: Mapping[str, Any], initial: Collection[str], home: str) -> tuple[str, ...]:
    key = "model.states" if "states" in table else home
    states = as_list(key, table.get("states", list(initial)))
    if not 1 <= len(states) <= MAX_STATES:
        raise StudyError(f"{key}: needs 1 to {MAX_STATES:,} states, got {len(states):,}.")
    for state in states:
        if not as_text(key, state).isidentifier() or state == "t":
            raise StudyError(
                f"{key}: {quoted(state)} cannot name a state. Use letters, digits and _, "
                "do not begin with a digit, and leave `t` for the time."
            )
        if states.count(state) > 1:
            raise StudyError(f"{key}: {quoted(state)} appears twice.")
    return states


def _compartment(state: str, groups: Groups) -> str:
    """I, for `I_young`."""
    for stratum in reversed(groups.strata.values()):
        ends = [f"_{group}" for group in stratum.groups if state.endswith(f"_{group}")]
        state = state.removesuffix(max(ends, key=len, default=""))
    return state


def _own(
    table: Mapping[str, Any],
    kind: str,
    given: Any,
    groups: Groups,
    initial: Collection[str],
    parameters: Collection[str],
    start: Any,
) -> Model:
    tables = as_table(kind, given)
    if not 1 <= len(tables) <= MAX_FLOWS:
        raise StudyError(f"{kind}: needs 1 to {MAX_FLOWS:,} {kind}, got {len(tables):,}.")
    declared = (
        tables if kind == "equations" else dict.fromkeys(_compartment(x, groups) for x in initial)
    )
    compartments = _states(table, declared, "initial" if kind == "flows" else kind)
    states = tuple(
        dict.fromkeys([*compartments, *(x for each in compartments for x in groups.names(each))])
    )
    families = groups.families([*parameters, *(states[len(compartments) :])])
    names = dict.fromkeys([*states, *parameters, *families])
    flows, used = {}, set[str]()
    for label, entry in tables.items():
        if kind == "flows" and label in names:
            raise StudyError(
                f"{kind}.{label}: is also the name of a state or a parameter. Rename one."
            )
        entry = entry if kind == "flows" else {"to": label, "rate": entry}
        flows[label] = _flow(f"{kind}.{label}", entry, states)
    outflows = [
        x for label, own in flows.items() if own.dwell for x in (label, *groups.names(label))
    ]
    for label, flow in flows.items():
        texts: dict[str, Any] = {".rate" * (kind == "flows"): flow.rate}
        known = [*names, *outflows]
        if flow.dwell is not None:
            texts = {f".dwell.{key}": value for key, value in flow.dwell.numbers.items()}
            texts, known = (
                texts | {".share": flow.share or 1},
                [*parameters, *groups.families(parameters)],
            )
        for part, text in texts.items():
            try:
                used |= Expression(str(text), known, ["lag", *groups.functions]).names
            except ExpressionError as error:
                if isinstance(start, datetime.date):
                    refuse_date(f"{kind}.{label}{part}", text, start)
                raise StudyError(f"{kind}.{label}{part}: {error}") from None
    used |= {own for name in used & families.keys() for own in groups.names(name, families[name])}
    needed = [other for other in parameters if other in used - {*states, "t"}]
    others: dict[str, Any] = {"name": table.get("name", "model"), "strata": groups.strata}
    if kind == "flows":
        model = Model(compartments, flows, needed, **others)
    else:
        rates = {state: flow.rate for state, flow in flows.items()}
        model = Model.from_equations(rates, needed, states=compartments, **others)
    if groups.strata:
        # A rate of the wrong shape shows only once it is worked out.
        y = np.ones(len(model.states))
        model.steady_rates(0.0, y, dict.fromkeys(needed, 1.0))
    return model


def _flow(key: str, given: Any, states: tuple[str, ...]) -> Flow:
    needed = [] if isinstance(given, dict) and "dwell" in given else ["rate"]
    table = as_table(key, given, ("from", "to", "rate", "dwell", "share", "new_infection"), needed)
    if "dwell" in table:
        as_table(f"{key}.dwell", table["dwell"], _DWELL_KEYS, ["distribution"])
    for end in ("from", "to"):
        if end in table and as_text(f"{key}.{end}", table[end]) not in states:
            raise StudyError(
                f"{key}.{end}: {quoted(table[end])} is not a state. "
                f"{suggestion(table[end], states)} Declare every state under [initial], "
                "or in model.states."
            )
    try:
        return Flow(
            table.get("rate"),
            table.get("from"),
            table.get("to"),
            new_infection=table.get("new_infection"),
            dwell=table.get("dwell"),
            share=table.get("share"),
        )
    except (TypeError, ValueError) as error:
        raise StudyError(f"{key}: {error}") from None
