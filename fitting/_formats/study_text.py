"""A study written out as a study file, which reads its data from the saved `fit.csv`."""

import dataclasses
import datetime
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fitting._base.files import csv_cell
from fitting._formats.study_file.events import ENDS
from fitting._studies.data import Covariate, FitOptions, Observation
from fitting._studies.study import Study
from fitting.cases import read_cases
from fitting.cases._intervals import lengths_of
from fracjax.models import BUILT_IN, Expression, Flow, Model

_SETTINGS: tuple[str, ...] = ("units", "weight", "phases", "local", "pooled")
_SETTINGS += ("method", "method_options", "rtol", "max_steps")
_WIDTH = 88


def study_text(study: Study) -> str | None:
    """The study in TOML; None if it can only be written in Python."""
    model = study.model
    built_in = BUILT_IN.get(model.name) == model
    if not built_in and (has_python_rates(model) or model.changes or study.phases):
        return None
    own: dict[str, Any] = {}
    initial, parameters = study.initial, study.parameters
    if not built_in:
        own = {"states": model.compartments, "infected": model.infected, "citation": model.citation}
        initial = {**model.initial, **initial}
        parameters = {k: v for k, v in model.parameters.items() if v is not None} | {**parameters}
    name = f"{model.name}_changed" if model.name in BUILT_IN and not built_in else model.name
    settings = {"name": name, "operator": study.operator, "start": _start(study)}
    settings |= {key: value for key, value in own.items() if value}
    settings |= _changed(study, _SETTINGS)
    flows = {} if built_in else model.arguments["flows"]
    tables: list[tuple[str, Mapping[str, Any]]] = [
        ("", {"format": 1} | _changed(study, ["title"])),
        ("[model]", settings),
        *((f"[strata.{_key(k)}]", _changed(own)) for k, own in model.groups.strata.items()),
        ("[flows]", {k: _flow(flow) for k, flow in flows.items() if model.compartmental}),
        ("[equations]", {f.target: str(f.rate) for f in flows.values() if not model.compartmental}),
        ("[initial]", initial),
        ("[parameters]", parameters),
    ]
    blocks = [_table(*table) for table in tables if table[1]]
    blocks += _regions(study)
    keys = {field: key for key, field in ENDS.items()}
    for event in study.events:
        blocks.append(_table("[[event]]", {keys.get(k, k): x for k, x in _changed(event).items()}))
    blocks += [_table("[[observe]]", _stream(each)) for each in study.observations]
    if study.options != FitOptions():
        blocks.append(_table("[fit]", _changed(study.options)))
    return "\n\n".join(blocks) + "\n"


def has_python_rates(model: Model) -> bool:
    rates = [flow.rate for flow in model.flows.values()]
    return any(callable(rate) and not isinstance(rate, Expression) for rate in rates)


def _start(study: Study) -> Any:
    fitted = study.fitted_start
    return study.start if fitted is None else dataclasses.replace(fitted, start=study.start)


def _timing(observation: Observation) -> dict[str, Any]:
    """The options with which `fit.csv` gives back the same times and intervals."""
    data = observation.data
    options: dict[str, Any] = {} if data.times.dtype.kind == "M" else {"time_format": "number"}
    if observation.incidence is not None:
        implied = lengths_of(read_cases((data.times, data.values), **options))
        if not np.allclose(implied, lengths_of(data), 1e-12, equal_nan=True):
            options["covers"] = "length"
    return options


def _flow(flow: Flow) -> dict[str, Any]:
    fields = {"from": flow.source, "to": flow.target, "rate": None if flow.dwell else str(flow)}
    return fields | {"dwell": flow.dwell, "share": flow.share, "new_infection": flow.new_infection}


def _regions(study: Study) -> Iterator[str]:
    for name, region in study.regions.items():
        yield _table(f"[regions.{_key(name)}.parameters]", region.parameters)
        if region.initial:
            yield _table(f"[regions.{_key(name)}.initial]", region.initial)


def _stream(observation: Observation) -> dict[str, Any]:
    source = {"file": "fit.csv", "column": "observed", "time": "time", "decimal": "."}
    source |= _timing(observation)
    fields = _changed(observation) | {"name": observation.label}
    del fields["data"]
    return source | {"where": {"stream": csv_cell(observation.label)}} | fields


def _changed(record: Any, names: Any = None) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    changed = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        default = field.default_factory() if callable(field.default_factory) else field.default
        differs = isinstance(value, np.ndarray) or value != default
        if (names is None or field.name in names) and differs:
            changed[field.name] = value
    return changed


def _table(heading: str, entries: Mapping[str, Any]) -> str:
    lines = [heading] if heading else []
    for key, value in entries.items():
        line = f"{_key(key)} = {_value(value)}"
        lines.append(line if len(line) <= _WIDTH else f"{_key(key)} = {_value(value, True)}")
    return "\n".join(lines)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any, spread: bool = False) -> str:
    """A value in TOML. With `spread`, a list of tables takes a line for each."""
    if isinstance(value, Covariate):
        rows = {"times": value.data.times.tolist(), "values": value.data.values.tolist()}
        rows |= {"covers": lengths_of(value.data).tolist()} if value.data.periods else {}
        value = rows | _changed(value, ("between", "gaps", "beyond"))
    if dataclasses.is_dataclass(value):
        value = _changed(value)
    if isinstance(value, Mapping):
        pairs = [f"{_key(k)} = {_value(v, spread)}" for k, v in value.items() if v is not None]
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list | tuple | np.ndarray):
        items = [_value(item) for item in value]
        if spread and any(item.startswith("{") for item in items):
            return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, datetime.date):
        return datetime.date.isoformat(value)
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return str(value)
