"""Parameters by name, as one region sees them."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from fitting._studies.checks import as_list
from fitting._studies.covariates import rows_of
from fitting._studies.data import Covariate, Fitted, Piecewise, Region, Spline, StudyError, Walk
from fitting._studies.parameters import read_time
from fitting._studies.plan import Formula, LogSpline, Ref, Steps
from fitting._studies.resolution.table import ParameterTable
from fracjax.models import Expression, ExpressionError, quoted, suggestion

MAX_PIECES = 1_000
_MAX_NESTING = 50


@functools.lru_cache(maxsize=256)
def _parse(text: str, names: tuple[str, ...]) -> Expression:
    return Expression(text, names)


def read_expression(key: str, text: Any, names: Collection[str]) -> Expression:
    if not isinstance(text, str):
        raise StudyError(f"{key}: must be an expression in quotes, got {quoted(text)}.")
    try:
        return _parse(text, tuple(names))
    except ExpressionError as error:
        raise StudyError(f"{key}: {error}") from None


class Scope:
    """Resolves names on demand, and notes those that the right-hand side needs."""

    def __init__(self, table: ParameterTable, region_name: str, region: Region):
        self.table, self.study = table, table.study
        self.region_name, self.region = region_name, region
        self.declared = {**self.study.parameters, **region.parameters}
        self.names = tuple({**table.defaults, **self.declared})
        #: None for a name that changes with time.
        self.refs: dict[str, Ref | None] = {}
        self.pending: list[str] = []
        self.constants: dict[str, Ref] = {}
        self.varying: dict[str, Any] = {}
        self.breaks: dict[Ref, None] = {}
        self.ascending: list[tuple[str, list[Ref]]] = []
        self._streams_own: dict[str, tuple[str, str]] = {}

    def changes(self, key: str, given: Any) -> bool:
        """Whether something that is given for a number changes with time."""
        if isinstance(given, str):
            return self._varies(read_expression(key, given, self.names))
        return isinstance(given, Piecewise | Spline | Covariate | Walk)

    def declare(self, full_name: str, key: str, given: Any) -> str:
        """A name by which expressions can read what a stream gives under this key."""
        name = f"reporting{len(self._streams_own) + 1}"
        while name in (*self.names, *self.study.model.states, *self.study.model.flows):
            name += "x"
        self.declared[name], self._streams_own[name] = given, (full_name, key)
        self.names += (name,)
        return name

    def source(self, name: str) -> tuple[str, str]:
        """A parameter's full name, and its key in the study."""
        if name in self.region.parameters:
            return f"{self.region_name}.{name}", f"regions.{self.region_name}.parameters.{name}"
        if name in self._streams_own:
            return self._streams_own[name]
        local = name in self.study.local or name in self.study.pooled
        return (f"{self.region_name}.{name}" if local else name), f"parameters.{name}"

    def _resolve(self, name: str) -> Ref | None:
        if name in self.refs:
            return self.refs[name]
        full_name, key = self.source(name)
        if name in self.pending or len(self.pending) > _MAX_NESTING:
            problem = "depends on itself" if name in self.pending else "is nested too deep"
            raise StudyError(f"{key}: {problem}, through {quoted(' → '.join(self.pending))}.")
        defaults = self.table.defaults
        kind, default = self.table.operator_names.get(
            name, ("rate" if name in defaults else "any", defaults.get(name))
        )
        kind = "not negative" if name in self.study.model.lags else kind
        given = self.declared.get(name, default)
        if given is None:
            unknown = [other for other in self.declared if other not in defaults]
            hint = suggestion(name, unknown).startswith("Did") and " Check the spelling."
            raise StudyError(f"{key}: is missing, and has no default.{hint or ''}")
        self.table.used.add(name)
        self.pending.append(name)
        ref = None
        if isinstance(given, Piecewise):
            self.varying[name] = self._piecewise(full_name, key, given, default)
        elif isinstance(given, Spline):
            self.varying[name] = self._spline(full_name, key, given, default)
        elif isinstance(given, Walk):
            first = self.value(full_name, f"{key}.walk", "positive", given.walk, default)
            shared = name if key == f"parameters.{name}" else full_name
            self.varying[name] = self.table.effects.walk(full_name, key, shared, given, first)
        elif isinstance(given, Covariate):
            self.varying[name] = rows_of(key, given, self.study)
        elif isinstance(given, str) and self._varies(
            formula := read_expression(key, given, self.names)
        ):
            for other in sorted(formula.names - {"t"}):
                self.supply(other)
            self.varying[name] = formula
        else:
            ref = self.value(full_name, key, kind, given, default)
        self.pending.pop()
        self.refs[name] = ref
        return ref

    def _varies(self, expression: Expression) -> bool:
        return any(name == "t" or self._resolve(name) is None for name in sorted(expression.names))

    def supply(self, name: str) -> None:
        """Make a parameter available to the right-hand side."""
        if (ref := self._resolve(name)) is not None:
            self.constants[name] = ref

    def constant(self, name: str, key: str) -> Ref:
        if name == "t" or (ref := self._resolve(name)) is None:
            raise StudyError(f"{key}: must be constant, but {name} changes with time.")
        return ref

    def value(self, name: str, key: str, kind: str, given: Any, default: Any = None) -> Ref:
        if not isinstance(given, str):
            return self.table.parameter(name, key, kind, given, default)
        expression = read_expression(key, given, self.names)
        inputs = tuple((other, self.constant(other, key)) for other in sorted(expression.names))
        if expression.names == {given.strip()} and kind in ("time", "rate", "any"):
            return inputs[0][1]
        self.table.formulas.append(Formula(expression, inputs))
        self.table.formula_checks.append((key, kind))
        return ~(len(self.table.formulas) - 1)

    def _pieces(self, name: str, key: str, kind: str, values: Any, default: Any) -> list[Ref]:
        values = as_list(f"{key}.values", values)
        if not 2 <= len(values) <= MAX_PIECES:
            raise StudyError(f"{key}.values: needs 2 to {MAX_PIECES:,}, got {len(values):,}.")
        return [
            self.value(f"{name}[{index}]", f"{key}.values[{index}]", kind, value, default)
            for index, value in enumerate(values)
        ]

    def _piecewise(self, name: str, key: str, given: Piecewise, default: Any) -> tuple[Any, ...]:
        values = self._pieces(name, key, "rate", given.values, default)
        times = as_list(f"{key}.breaks", given.breaks)
        if len(times) != len(values) - 1:
            raise StudyError(
                f"{key}: needs one more value than breaks, got {len(values)} and {len(times)}."
            )
        breaks = []
        for index, time in enumerate(times):
            ref = self.value(f"{name}.breaks[{index}]", f"{key}.breaks[{index}]", "time", time)
            breaks.append(ref)
            if ref >= 0:
                self.table.mark_time(ref)
            if not isinstance(time, Fitted | str):
                ref = self.table.fixed_breaks.setdefault(self.table.parameters[ref].value, ref)
            self.breaks[ref] = None
        self.ascending.append((f"{key}.breaks", breaks))
        return functools.partial(Steps, count=len(values)), values + breaks

    def _spline(self, name: str, key: str, given: Spline, default: Any) -> tuple[Any, ...]:
        values = self._pieces(name, key, "positive", given.values, default)
        at = f"{key}.knots"
        knots = tuple(read_time(at, knot, self.study) for knot in as_list(at, given.knots))
        if len(knots) != len(values) or (np.diff(knots) <= 0).any():
            raise StudyError(f"{at}: must ascend, with one for each of the {len(values)} values.")
        return functools.partial(LogSpline, knots=knots), values
