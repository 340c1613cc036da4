"""The model of a study file: a built-in one by name, or the user's own from `[flows]`."""

import datetime
from collections.abc import Collection, Mapping
from typing import Any

from fitting._formats.study_file.toml import as_table, as_text
from fitting._studies.checks import as_list, check_choice
from fitting._studies.data import StudyError
from fitting._studies.dates import refuse_date
from fracjax.models import (
    BUILT_IN,
    MAX_FLOWS,
    MAX_STATES,
    Expression,
    ExpressionError,
    Flow,
    Model,
    quoted,
    suggestion,
)

MODEL_KEYS = ("name", "states", "infected", "citation")


def read_model(
    table: Mapping[str, Any],
    flows: Any,
    states: Collection[str],
    parameters: Collection[str],
    start: Any,
) -> Model:
    """The model, given the names that the study declares under [initial] and [parameters]."""
    name = as_text("model.name", table.get("name", "model"))
    if flows is None:
        model = _built_in(table)
    elif name in BUILT_IN:
        raise StudyError(
            f"model.name: {quoted(name)} is a built-in model, but there are [flows] too. "
            "Leave out one of them, or give your model another name."
        )
    else:
        model = _own(name, flows, _states(table, states), parameters, start)
    if "citation" in table:
        model = model.replace(citation=as_text("model.citation", table["citation"]))
    if "infected" in table:
        infected = as_list("model.infected", table["infected"])
        for state in infected:
            check_choice("model.infected", state, model.states)
        model = model.replace(infected=tuple(dict.fromkeys(infected)))
    return model


def _built_in(table: Mapping[str, Any]) -> Model:
    if "name" not in table:
        raise StudyError(
            f"model.name: is missing. {suggestion('', BUILT_IN)} Or give [flows] for your own."
        )
    check_choice("model.name", table["name"], BUILT_IN)
    if "states" in table:
        raise StudyError("model.states: only for a model of your own, with [flows].")
    return BUILT_IN[table["name"]]


def _states(table: Mapping[str, Any], initial: Collection[str]) -> tuple[str, ...]:
    key = "model.states" if "states" in table else "initial"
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


def _own(
    name: str, given: Any, states: tuple[str, ...], parameters: Collection[str], start: Any
) -> Model:
    tables = as_table("flows", given)
    if not 1 <= len(tables) <= MAX_FLOWS:
        raise StudyError(f"flows: needs 1 to {MAX_FLOWS:,} flows, got {len(tables):,}.")
    names = dict.fromkeys([*states, *parameters])
    flows, used = {}, set[str]()
    for label, table in tables.items():
        key = f"flows.{label}"
        if label in names:
            raise StudyError(f"{key}: is also the name of a state or a parameter. Rename one.")
        flows[label] = flow = _flow(key, table, states)
        try:
            used |= Expression(str(flow.rate), names).names
        except ExpressionError as error:
            if isinstance(start, datetime.date):
                refuse_date(f"{key}.rate", flow.rate, start)
            raise StudyError(f"{key}.rate: {error}") from None
    used -= {*states, "t"}
    return Model(states, flows, [other for other in parameters if other in used], name=name)


def _flow(key: str, given: Any, states: tuple[str, ...]) -> Flow:
    table = as_table(key, given, ("from", "to", "rate", "new_infection"), ["rate"])
    for end in ("from", "to"):
        if end in table and as_text(f"{key}.{end}", table[end]) not in states:
            raise StudyError(
                f"{key}.{end}: {quoted(table[end])} is not a state. "
                f"{suggestion(table[end], states)} Declare every state under [initial], "
                "or in model.states."
            )
    try:
        return Flow(
            table["rate"],
            table.get("from"),
            table.get("to"),
            new_infection=table.get("new_infection"),
        )
    except (TypeError, ValueError) as error:
        raise StudyError(f"{key}: {error}") from None
