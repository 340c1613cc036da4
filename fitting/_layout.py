"""From a study to its slots and its plan, with every name resolved and checked."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from fitting._clock import origin, to_clock
from fitting._plan import (
    Formula,
    LogSpline,
    Plan,
    Ref,
    RegionPlan,
    Steps,
    StreamPlan,
    System,
    with_formulas,
)
from fitting._slots import RANGES, Slot, read_slot, read_time
from fitting._study import Fitted, Observation, Piecewise, Region, Spline, Study, StudyError
from fitting._study_checks import as_list
from fracjax.models import SIDARTHE_CHANGES, Expression, ExpressionError, Model
from fracjax.models._names import quoted, suggestion

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MAX_PIECES = 1_000
_MAX_NESTING = 50
_PHASES = {"sidarthe": SIDARTHE_CHANGES}
_PRABHAKAR = {"operator_rho": ("order", 1.0), "operator_gamma": ("any", 0.0)} | {
    "operator_omega": ("any", 0.0)
}


class Layout(NamedTuple):
    """A study's numbers, and the structure that they fill."""

    slots: tuple[Slot, ...]
    plan: Plan
    #: Each piecewise rate's key, and its breaks.
    ascending: tuple[tuple[str, tuple[Ref, ...]], ...]

    @property
    def values(self) -> np.ndarray:
        """The fixed values and the starts."""
        return np.array([slot.value for slot in self.slots])

    @property
    def fitted(self) -> np.ndarray:
        """The places of the fitted slots."""
        return np.flatnonzero([slot.fitted for slot in self.slots])


def lay_out(study: Study) -> Layout:
    """Read a study's parameters. Raises a `StudyError` at the first mistake."""
    return _Reader(study).layout()


def used_names(study: Study) -> set[str]:
    """The parameters that the model, the operator or an expression uses."""
    reader = _Reader(study)
    reader.read()
    return reader.used


def operator_parameters(study: Study) -> dict[str, tuple[str, float | None]]:
    """The names that the study's operator takes, each with its kind and its default."""
    names: dict[str, tuple[str, float | None]] = {"time_scale": ("positive", 1.0)}
    if study.operator == "multi_term":
        tables = [study.parameters, *(region.parameters for region in study.regions.values())]
        declared = {name for table in tables for name in table}
        term = 1
        while term == 1 or {f"order_{term}", f"coefficient_{term}"} & declared:
            names[f"order_{term}"] = ("term order", None)
            names[f"coefficient_{term}"] = ("not negative", 1.0)
            term += 1
    elif study.operator != "distributed_order":
        kind = "caputo order" if study.operator == "caputo" else "order"
        names["order"] = (kind, 1.0)
        names |= {f"order_{state}": (kind, 1.0) for state in study.model.states}
    if study.operator == "atangana_baleanu":
        names["operator_normalization"] = ("positive", 1.0)
    if study.operator in ("prabhakar", "distributed_order"):
        names |= _PRABHAKAR
    return names


@functools.lru_cache(maxsize=256)
def _parse(text: str, names: tuple[str, ...]) -> Expression:
    return Expression(text, names)


def _expression(key: str, text: Any, names: Collection[str]) -> Expression:
    if not isinstance(text, str):
        raise StudyError(f"{key}: must be an expression in quotes, got {quoted(text)}.")
    try:
        return _parse(text, tuple(names))
    except ExpressionError as error:
        raise StudyError(f"{key}: {error}") from None


class _Reader:
    """Gathers the slots and formulas of all regions."""

    def __init__(self, study: Study):
        self.study = study
        self.defaults = study.model.parameters
        self.operator_names = operator_parameters(study)
        self.slots: list[Slot] = []
        self.places: dict[str, Ref] = {}
        self.formulas: list[Formula] = []
        self.formula_checks: list[tuple[str, str]] = []
        self.fixed_breaks: dict[float, Ref] = {}
        self.used: set[str] = set()
        self.weight: Expression | None = None

    def read(self) -> tuple[list["_Scope"], list[StreamPlan]]:
        study = self.study
        scopes = [_Scope(self, *item) for item in (study.regions or {"": Region()}).items()]
        for scope in scopes:
            scope.read_model()
        places = {scope.region_name: place for place, scope in enumerate(scopes)}
        streams = []
        for index, observation in enumerate(study.observations):
            place = places[observation.region or ""]
            streams.append(scopes[place].stream(f"observe[{index + 1}]", observation, place))
        return scopes, streams

    def layout(self) -> Layout:
        study = self.study
        scopes, streams = self.read()
        regions = tuple(scope.plan() for scope in scopes)
        for scope in scopes:
            scope.check_all_used()
        plan = Plan(
            tuple(self.formulas),
            regions,
            tuple(streams),
            study.operator,
            self.weight,
            origin(study.start),
            study.method,
            tuple(sorted(study.method_options.items())),
            study.rtol,
        )
        ascending = {(key, tuple(refs)): None for scope in scopes for key, refs in scope.ascending}
        layout = Layout(tuple(self.slots), plan, tuple(ascending))
        extended = with_formulas(self.formulas, layout.values)
        for number, (key, kind) in enumerate(self.formula_checks):
            RANGES[kind].check(key, extended[~number])
        for scope in scopes:
            scope.check_values(extended)
        return layout

    def slot(self, name: str, key: str, kind: str, given: Any, default: Any) -> Ref:
        if name not in self.places:
            self.places[name] = len(self.slots)
            self.slots.append(read_slot(name, key, kind, given, default, self.study))
        elif (other := self.slots[self.places[name]].key) != key:
            raise StudyError(f"{key}: would be named {quoted(name)}, as {other} is. Rename one.")
        return self.places[name]

    def mark_time(self, ref: Ref) -> None:
        """Note that a slot is a break, which has an effect only within the data's span."""
        slot = self.slots[ref]._replace(kind="time")
        if slot.fitted and self.study.observations:
            start = self.study.start
            last = max(float(to_clock(start, o.data.times[-1])) for o in self.study.observations)
            lower = min(slot.value, max(slot.lower, origin(start)))
            upper = max(slot.value, min(slot.upper, last))
            slot = slot._replace(lower=lower, upper=upper) if lower < upper else slot
        self.slots[ref] = slot


class _Scope:
    """Resolves names as one region sees them."""

    def __init__(self, reader: _Reader, region_name: str, region: Region):
        self.reader, self.study = reader, reader.study
        self.region_name, self.region = region_name, region
        self.declared = {**self.study.parameters, **region.parameters}
        self.names = tuple({**reader.defaults, **self.declared})
        #: None for a name that changes with time.
        self.refs: dict[str, Ref | None] = {}
        self.pending: list[str] = []
        self.constants: dict[str, Ref] = {}
        self.varying: dict[str, Any] = {}
        self.breaks: dict[Ref, None] = {}
        self.ascending: list[tuple[str, list[Ref]]] = []
        self.integrands: list[str | Expression] = []

    def read_model(self) -> None:
        for name in self.declared:
            if name in self.study.model.states or name == "t":
                taken = "the time" if name == "t" else "a state; set it under [initial]"
                raise StudyError(f"{self._source(name)[1]}: {name} is {taken}.")
        for name in self.reader.defaults:
            self._supply(name)
        self.operator = self._operator()
        self.initial = tuple(self._initial(state) for state in self.study.model.states)

    def _source(self, name: str) -> tuple[str, str]:
        """A parameter's full name, and its key in the study."""
        if name in self.region.parameters:
            return f"{self.region_name}.{name}", f"regions.{self.region_name}.parameters.{name}"
        local = name in self.study.local
        return (f"{self.region_name}.{name}" if local else name), f"parameters.{name}"

    def _resolve(self, name: str) -> Ref | None:
        if name in self.refs:
            return self.refs[name]
        full_name, key = self._source(name)
        if name in self.pending or len(self.pending) > _MAX_NESTING:
            problem = "depends on itself" if name in self.pending else "is nested too deep"
            raise StudyError(f"{key}: {problem}, through {quoted(' → '.join(self.pending))}.")
        defaults = self.reader.defaults
        kind, default = self.reader.operator_names.get(
            name, ("rate" if name in defaults else "any", defaults.get(name))
        )
        given = self.declared.get(name, default)
        if given is None:
            unknown = [other for other in self.declared if other not in defaults]
            hint = suggestion(name, unknown).startswith("Did") and " Check the spelling."
            raise StudyError(f"{key}: is missing, and has no default.{hint or ''}")
        self.reader.used.add(name)
        self.pending.append(name)
        ref = None
        if isinstance(given, Piecewise):
            self.varying[name] = self._piecewise(full_name, key, given, default)
        elif isinstance(given, Spline):
            self.varying[name] = self._spline(full_name, key, given, default)
        elif isinstance(given, str) and self._varies(
            formula := _expression(key, given, self.names)
        ):
            for other in sorted(formula.names - {"t"}):
                self._supply(other)
            self.varying[name] = formula
        else:
            ref = self._value(full_name, key, kind, given, default)
        self.pending.pop()
        self.refs[name] = ref
        return ref

    def _varies(self, expression: Expression) -> bool:
        return any(name == "t" or self._resolve(name) is None for name in sorted(expression.names))

    def _supply(self, name: str) -> None:
        """Make a parameter available to the right-hand side."""
        if (ref := self._resolve(name)) is not None:
            self.constants[name] = ref

    def _constant(self, name: str, key: str) -> Ref:
        if name == "t" or (ref := self._resolve(name)) is None:
            raise StudyError(f"{key}: must be constant, but {name} changes with time.")
        return ref

    def _value(self, name: str, key: str, kind: str, given: Any, default: Any = None) -> Ref:
        if not isinstance(given, str):
            return self.reader.slot(name, key, kind, given, default)
        expression = _expression(key, given, self.names)
        inputs = tuple((other, self._constant(other, key)) for other in sorted(expression.names))
        if expression.names == {given.strip()} and kind in ("time", "rate", "any"):
            return inputs[0][1]
        self.reader.formulas.append(Formula(expression, inputs))
        self.reader.formula_checks.append((key, kind))
        return ~(len(self.reader.formulas) - 1)

    def _pieces(self, name: str, key: str, kind: str, values: Any, default: Any) -> list[Ref]:
        values = as_list(f"{key}.values", values)
        if not 2 <= len(values) <= MAX_PIECES:
            raise StudyError(f"{key}.values: needs 2 to {MAX_PIECES:,}, got {len(values):,}.")
        return [
            self._value(f"{name}[{index}]", f"{key}.values[{index}]", kind, value, default)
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
            ref = self._value(f"{name}.breaks[{index}]", f"{key}.breaks[{index}]", "time", time)
            breaks.append(ref)
            if ref >= 0:
                self.reader.mark_time(ref)
            if not isinstance(time, Fitted | str):
                ref = self.reader.fixed_breaks.setdefault(self.reader.slots[ref].value, ref)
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

    def _initial(self, state: str) -> Ref:
        name = key = f"initial.{state}"
        defaults = self.study.model.initial
        default = defaults.get(state, 0.0)
        if state in self.region.initial:
            name, key = f"{self.region_name}.{name}", f"regions.{self.region_name}.{key}"
        elif not (defaults or self.study.initial or self.region.initial):
            raise StudyError(f"initial: is missing, and {self.study.model.name} has no default.")
        given = {**self.study.initial, **self.region.initial}.get(state, default)
        return self._value(name, key, "rate", given, None if isinstance(default, str) else default)

    def _operator(self) -> tuple[tuple[str, tuple[Ref, ...]], ...]:
        taken = self.reader.operator_names
        names: dict[str, list[str]] = {}
        if "order" in taken:
            own = [f"order_{state}" for state in self.study.model.states]
            orders = [name if name in self.declared else "order" for name in own]
            names["order"] = orders if set(orders) != {"order"} else ["order"]
        if self.study.operator == "multi_term":
            names["orders"] = [name for name in taken if name.startswith("order_")]
            names["coefficients"] = [name for name in taken if name.startswith("coefficient_")]
        for name in (name for name in _PRABHAKAR if name in taken):
            if self.study.operator == "prabhakar" and name not in self.declared:
                raise StudyError(f"parameters.{name}: is missing; the Prabhakar operator needs it.")
            names[name.removeprefix("operator_")] = [name]
        for name in ("operator_normalization", "time_scale"):
            if name in taken and name in self.declared:
                names[name.removeprefix("operator_")] = [name]
        if self.study.weight is not None:
            weight = _expression("model.weight", self.study.weight, [*self.names, "order"])
            if "t" in weight.names:
                raise StudyError("model.weight: cannot depend on the time.")
            self.reader.weight = weight
            names["weight"] = sorted(weight.names - {"order"})
        return tuple(
            (field, tuple(self._constant(name, self._source(name)[1]) for name in group))
            for field, group in names.items()
        )

    def stream(self, key: str, observation: Observation, region: int) -> StreamPlan:
        label = observation.label

        def value(name: str, kind: str, given: Any, default: Any = None) -> Ref:
            return self._value(f"{label}.{name}", f"{key}.{name}", kind, given, default)

        if observation.likelihood in ("normal", "lognormal"):
            size = float(np.abs(observation.data.values).max()) or 1.0
            guess = 0.1 * (size if observation.likelihood == "normal" else 1.0)
            given = Fitted() if observation.sigma is None else observation.sigma
            scale = value("sigma", "sigma", given, guess)
        else:
            given = 0.0 if observation.likelihood == "poisson" else observation.overdispersion
            scale = value(
                "overdispersion", "not negative", Fitted() if given is None else given, 0.1
            )
        reporting = value("reporting", "fraction", observation.reporting, 0.5)
        delay = None
        if not isinstance(observation.delay, list | tuple | np.ndarray) and observation.delay != 0:
            delay = value("delay", "not negative", observation.delay, 1.0)
        factors: Any = observation.weekday
        if isinstance(factors, bool):
            factors = [1.0 if day == "wednesday" else Fitted() for day in WEEKDAYS] * factors
        weekday = tuple(
            value(day, "not negative", factor, 1.0)
            for day, factor in zip(WEEKDAYS, factors, strict=False)
        )
        source = self._observed(key, observation)
        return StreamPlan(region, source, scale, reporting, delay, weekday)

    def _observed(self, key: str, observation: Observation) -> Expression | int:
        states, flows = self.study.model.states, self.study.model.flows
        source: str | Expression
        if observation.level is not None:
            if isinstance(observation.level, str) and observation.level in set(flows) - {*states}:
                raise StudyError(f"{key}.level: {observation.level} is a flow; use `incidence`.")
            source = _expression(f"{key}.level", observation.level, [*states, *self.names])
        elif isinstance(observation.incidence, str) and observation.incidence in flows:
            source = observation.incidence
        else:
            names = [*flows, *states, *self.names]
            source = _expression(f"{key}.incidence", observation.incidence, names)
            if source.text.strip() in states:
                raise StudyError(
                    f"{key}.incidence: {source} is a state. Use `level`, or name a flow. "
                    f"{suggestion('', flows)}"
                )
        if isinstance(source, Expression):
            for name in sorted(source.names & set(self.names)):
                self._supply(name)
            if observation.level is not None:
                return source
        if source not in self.integrands:
            self.integrands.append(source)
        return self.integrands.index(source)

    def plan(self) -> RegionPlan:
        numbers, varying = list(self.constants.values()), []
        for name, rule in self.varying.items():
            if not isinstance(rule, Expression):
                make, refs = rule
                rule = make(len(numbers))
                numbers += refs
            varying.append((name, rule))
        system = System(
            self._model(), tuple(self.constants), tuple(varying), tuple(self.integrands)
        )
        return RegionPlan(system, tuple(numbers), self.initial, tuple(self.breaks), self.operator)

    def _model(self) -> Model:
        """The model with its changes, but for those of the rates that the study varies."""
        model = self.study.model
        changes: Any = model.changes
        if self.study.phases and not changes:
            if model.name not in _PHASES:
                raise StudyError(f"model.phases: {model.name} has none; sidarthe has.")
            start = origin(self.study.start)
            changes = {start + day: values for day, values in _PHASES[model.name].items()}
        kept = {
            time: {name: value for name, value in values.items() if name not in self.varying}
            for time, values in changes.items()
        }
        kept = {time: values for time, values in kept.items() if values}
        return model if kept == model.changes else model.replace(changes=kept)

    def check_all_used(self) -> None:
        for name in self.declared:
            if name in self.reader.used:
                continue
            key, taken = self._source(name)[1], self.reader.operator_names
            if name == "order" and name in taken:
                raise StudyError(f"{key}: is not used, since every state has its own order.")
            known = [*self.reader.defaults, *taken]
            hint = f"operator_{name}" if f"operator_{name}" in taken else name
            raise StudyError(
                f"{key}: is not a parameter of {self.study.model.name} or of the operator "
                f"{self.study.operator}, and no expression uses it. {suggestion(hint, known)}"
            )

    def check_values(self, extended: np.ndarray) -> None:
        for key, refs in self.ascending:
            if (np.diff(extended[refs]) <= 0).any():
                raise StudyError(f"{key}: must ascend.")
        if (weight := self.reader.weight) is not None:
            inputs = extended[list(dict(self.operator)["weight"])]
            scope = dict(zip(sorted(weight.names - {"order"}), inputs, strict=True))
            weights = weight(scope | {"order": np.linspace(0.005, 0.995, 100)})
            if not (np.all(weights >= 0) and 0 < np.sum(weights) < np.inf):
                raise StudyError("model.weight: must be finite, not negative and not all 0.")
