"""Results and studies as strict JSON values, and back.

A dataclass is a table of its fields. A new field needs a default, which older files then take;
any other change needs a migration. Reading follows the type annotations: nothing in a file chooses
what is imported or called.
"""

import dataclasses
import datetime
import functools
import math
import numbers
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from fitting._base.errors import InputError
from fitting._studies.data import Covariate, Delay, Fitted, Piecewise, Spline, StudyData, Walk
from fitting._studies.study import Study, as_saved
from fracjax.models import Dwell, Expression, Flow, Model, Stratum, quoted

#: These share a place in a study, so a `kind` tells them apart.
_KINDS = {
    Fitted: "fitted",
    Piecewise: "piecewise",
    Spline: "spline",
    Covariate: "covariate",
    Delay: "delay",
    Walk: "walk",
}
_NOT_FINITE = ("nan", "inf", "-inf")
_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    tuple: "a list",
    np.ndarray: "a list",
    type(None): "null",
}


class DamageError(ValueError):
    """A value that is not what its place calls for. The message begins with its key."""


@dataclasses.dataclass(frozen=True)
class UnsavedRate:
    """Stands in for a flow's Python function, which a file cannot hold."""

    flow: str

    def __call__(self, values: Mapping[str, Any]) -> Any:
        raise InputError(
            f"The rate of the flow {quoted(self.flow)} is a Python function, which a saved result "
            "does not hold. Give it back with load_result(path, model=your_model)."
        )


@dataclasses.dataclass(frozen=True)
class _SavedFlow:
    #: None for a Python function, and for a dwell time.
    rate: str | float | None
    source: str | None
    target: str | None
    new_infection: bool | None
    dwell: Dwell | None = None
    share: float | str | None = None


@dataclasses.dataclass(frozen=True)
class _SavedChange:
    time: float
    values: Mapping[str, float | str]


@dataclasses.dataclass(frozen=True)
class _SavedModel:
    name: str
    citation: str
    states: tuple[str, ...]
    flows: Mapping[str, _SavedFlow]
    parameters: Mapping[str, float | None]
    initial: Mapping[str, float | str]
    changes: tuple[_SavedChange, ...]
    infected: tuple[str, ...] | None
    strata: Mapping[str, Stratum] = dataclasses.field(default_factory=dict)
    compartmental: bool = True

    @classmethod
    def of(cls, model: Model) -> "_SavedModel":
        flows = {}
        for name, flow in model.arguments["flows"].items():
            rate = str(flow.rate) if isinstance(flow.rate, Expression) else flow.rate
            flows[name] = _SavedFlow(**vars(flow) | {"rate": None if callable(rate) else rate})
        changes = tuple(_SavedChange(*change) for change in model.changes.items())
        fields: dict[str, Any] = model.arguments | {"flows": flows, "changes": changes}
        return cls(**fields)

    def model(self) -> Model:
        flows = {}
        for name, flow in self.flows.items():
            rate: Any = UnsavedRate(name) if flow.rate is flow.dwell is None else flow.rate
            flows[name] = Flow(**vars(flow) | {"rate": rate})
        changes = {change.time: change.values for change in self.changes}
        fields: dict[str, Any] = {**vars(self), "flows": flows, "changes": changes}
        return Model(**fields)


def encode(value: Any) -> Any:
    """A result, or any part of one, as values that strict JSON can hold."""
    if isinstance(value, Model):
        return encode(_SavedModel.of(value))
    if dataclasses.is_dataclass(value):
        kind = {"kind": _KINDS[type(value)]} if type(value) in _KINDS else {}
        fields = dataclasses.fields(value)
        return kind | {field.name: encode(getattr(value, field.name)) for field in fields}
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, datetime.date):
        return {"date": datetime.date.isoformat(value)}
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else str(float(value))
    array = np.asarray(value)
    if array.ndim == 0:
        return encode(array.item())
    if array.dtype.kind == "M":
        return array.astype(str).tolist()
    return array.tolist() if np.isfinite(array).all() else _with_nulls(array.tolist())


def _with_nulls(values: Any) -> Any:
    if isinstance(values, list):
        return [_with_nulls(value) for value in values]
    return None if math.isnan(values) else encode(values)


def decode(hint: Any, value: Any, key: str = "") -> Any:
    """The object of type `hint` that `encode` turned into `value`."""
    is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
    # Text comes first, since an expression may be the name `inf`.
    choices = sorted(typing.get_args(hint) if is_union else [hint], key=lambda one: one is not str)
    for choice in choices:
        if _fits(choice, value):
            return _build(choice, value, key)
    wanted = dict.fromkeys(_WANTED.get(typing.get_origin(c) or c, "a table") for c in choices)
    raise DamageError(f"{key or 'the file'}: must be {' or '.join(wanted)}, got {quoted(value)}.")


def _fits(hint: Any, value: Any) -> bool:
    kind = typing.get_origin(hint) or hint
    if kind is float:
        return type(value) in (int, float) or value in _NOT_FINITE
    if kind in (tuple, np.ndarray):
        return isinstance(value, list)
    if kind in _WANTED:
        return type(value) is kind
    if not isinstance(value, dict):
        return False
    if kind is datetime.date:
        return list(value) == ["date"]
    return kind not in _KINDS or value.get("kind") == _KINDS[kind]


def _build(hint: Any, value: Any, key: str) -> Any:
    kind, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    try:
        if kind is Model:
            return _build(_SavedModel, value, key).model()
        if kind is Study:
            return as_saved(_build(StudyData, value, key))
        if dataclasses.is_dataclass(kind):
            return _build_dataclass(kind, value, key)
        if kind is Mapping:
            return {name: decode(inner[1], item, f"{key}.{name}") for name, item in value.items()}
        if kind is tuple:
            return _build_tuple(inner, value, key)
        if kind is np.ndarray:
            return _build_array(value, key)
        if kind is datetime.date:
            return datetime.date.fromisoformat(value["date"])
        if kind is float:
            # A whole number stays one, as a method's degree must; the conversion checks its size.
            return value if float(value) == value else float(value)
        return value
    except DamageError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise DamageError(f"{key}: {error}") from None


@functools.cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _build_dataclass(kind: Any, table: dict[str, Any], key: str) -> Any:
    hints, prefix = _hints(kind), f"{key}." if key else ""
    for name in table:
        if name not in hints and not (name == "kind" and kind in _KINDS):
            raise DamageError(f"{key or 'the file'}: the key {quoted(name)} is not known.")
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in table:
            raise DamageError(f"{prefix}{field.name}: is missing.")
    given = [name for name in hints if name in table]
    return kind(**{name: decode(hints[name], table[name], prefix + name) for name in given})


def _build_tuple(inner: tuple[Any, ...], items: list[Any], key: str) -> tuple[Any, ...]:
    hints = inner[:1] * len(items) if inner[-1] is ... else inner
    if len(hints) != len(items):
        raise DamageError(f"{key}: must hold {len(hints)} entries, got {len(items)}.")
    return tuple(decode(hints[at], item, f"{key}[{at}]") for at, item in enumerate(items))


def _build_array(items: list[Any], key: str) -> np.ndarray:
    if key.endswith(".data.times") and items and all(isinstance(item, str) for item in items):
        return np.array([datetime.date.fromisoformat(day) for day in items], "datetime64[D]")
    rows = items if items and all(isinstance(row, list) for row in items) else [items]
    for row in rows:
        for item in row:
            if item is not None and not _fits(float, item):
                raise DamageError(f"{key}: must hold numbers, got {quoted(item)}.")
    if len({len(row) for row in rows}) > 1:
        raise DamageError(f"{key}: its rows differ in length.")
    return np.array(items, dtype=object).astype(float)
