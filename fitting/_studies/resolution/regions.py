"""One region's equation: its rates, its operator and its initial state."""

from typing import Any

import numpy as np

from fitting._base.clock import origin
from fitting._studies.checks import check_choice
from fitting._studies.data import Region, StudyError
from fitting._studies.plan import DelayPlan, Ref, RegionPlan, RightHandSide
from fitting._studies.resolution.dwell import bound_dwell_times, refuse_operator
from fitting._studies.resolution.events import read_events
from fitting._studies.resolution.operators import read_operator
from fitting._studies.resolution.scope import Scope
from fitting._studies.resolution.table import ParameterTable
from fitting._studies.units import UNITS
from fracjax.models import SIDARTHE_CHANGES, Expression, Model, suggestion

_PHASES = {"sidarthe": SIDARTHE_CHANGES}


class RegionReader:
    """Reads the model when built. Streams then add their integrands, before `plan` is called."""

    def __init__(self, table: ParameterTable, region_name: str, region: Region):
        self.table, self.study = table, table.study
        self.region_name, self.region = region_name, region
        self.scope = Scope(table, region_name, region)
        self.integrands: list[str | Expression] = []
        self.delayed: list[DelayPlan] = []
        for name in self.scope.declared:
            if name in self.study.model.states or name == "t":
                taken = "the time" if name == "t" else "a state; set it under [initial]"
                raise StudyError(f"{self.scope.source(name)[1]}: {name} is {taken}.")
        for name in self.table.defaults:
            self.scope.supply(name)
        if self.study.units is not None:
            check_choice("model.units", self.study.units, UNITS)
        # The size of the population tells how many people a share stands for.
        if (
            "N" in self.scope.declared
            and self.study.model.compartmental
            and (
                self.study.units == "shares"
                or any(
                    "N" in Expression.names_in(x)
                    for x in self.study.initial.values()
                    if isinstance(x, str)
                )
            )
        ):
            self.scope.supply("N")
        timeless = self.study.model.timeless
        if changing := sorted(timeless.keys() & self.scope.varying.keys()):
            within = timeless[changing[0]].replace("a lag", "a lag(...)")
            raise StudyError(
                f"{self.scope.source(changing[0])[1]}: stands within {within}, so it cannot "
                "change with time." + " Move it outside the lag." * ("lag" in within)
            )
        self.operator = () if self.study.model.dwells else read_operator(self.scope)
        if self.study.model.dwells:
            refuse_operator(self.scope)
            bound_dwell_times(self.scope)
        self.events = tuple(read_events(self.scope))
        self.initial = tuple(self._initial(state) for state in self.study.model.states)

    def _initial(self, state: str) -> Ref:
        name = key = f"initial.{state}"
        defaults = self.study.model.initial
        default = defaults.get(state, 0.0)
        if state in self.region.initial:
            name, key = f"{self.region_name}.{name}", f"regions.{self.region_name}.{key}"
        elif not (defaults or self.study.initial or self.region.initial):
            raise StudyError(f"initial: is missing, and {self.study.model.name} has no default.")
        given = {**self.study.initial, **self.region.initial}.get(state, default)
        return self.scope.value(
            name, key, "rate", given, None if isinstance(default, str) else default
        )

    def plan(self) -> RegionPlan:
        numbers, varying = list(self.scope.constants.values()), []
        for name, rule in self.scope.varying.items():
            if isinstance(rule, tuple):
                make, refs = rule
                rule = make(len(numbers))
                numbers += refs
            varying.append((name, rule))
        rhs = RightHandSide(
            self._model(),
            tuple(self.scope.constants),
            tuple(varying),
            tuple(self.integrands),
            events=self.events,
            delayed=tuple(self.delayed),
        )
        if rhs.dwelling and self.study.method not in (None, "radau"):
            raise StudyError("model.method: only the default takes a dwell time or a random delay.")
        return RegionPlan(
            rhs, tuple(numbers), self.initial, tuple(self.scope.breaks), self.operator
        )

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
            time: {name: value for name, value in values.items() if name not in self.scope.varying}
            for time, values in changes.items()
        }
        kept = {time: values for time, values in kept.items() if values}
        return model if kept == model.changes else model.replace(changes=kept)

    def check_all_used(self) -> None:
        for name in self.scope.declared:
            if name in self.table.used:
                continue
            key, taken = self.scope.source(name)[1], self.table.operator_names
            if name == "order" and name in taken:
                raise StudyError(f"{key}: is not used, since every state has its own order.")
            known = [*self.table.defaults, *taken]
            hint = f"operator_{name}" if f"operator_{name}" in taken else name
            raise StudyError(
                f"{key}: is not a parameter of {self.study.model.name} or of the operator "
                f"{self.study.operator}, and no expression uses it. {suggestion(hint, known)}"
            )

    def check_values(self, extended: np.ndarray) -> None:
        constants = {name: extended[ref] for name, ref in self.scope.constants.items()}
        for text in self.study.model.lags:
            if not 0 <= (lag := Expression(text, constants)(constants)) < np.inf:
                raise StudyError(f"model: a lag cannot be negative, but {text} is {lag:g}.")
        for key, refs in self.scope.ascending:
            if (np.diff(extended[refs]) <= 0).any():
                raise StudyError(f"{key}: must ascend.")
        if (weight := self.table.weight) is not None:
            inputs = extended[list(dict(self.operator)["weight"])]
            scope = dict(zip(sorted(weight.names - {"order"}), inputs, strict=True))
            weights = weight(scope | {"order": np.linspace(0.005, 0.995, 100)})
            if not (np.all(weights >= 0) and 0 < np.sum(weights) < np.inf):
                raise StudyError("model.weight: must be finite, not negative and not all 0.")
