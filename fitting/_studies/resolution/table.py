"""The parameters and formulas that all regions share."""

from collections.abc import Mapping
from typing import Any

from fitting._base.clock import origin, to_clock
from fitting._studies.data import StudyData, StudyError
from fitting._studies.parameters import Parameter, read_parameter
from fitting._studies.plan import Formula, Ref
from fracjax.models import Expression, quoted


class ParameterTable:
    """Gives each number of a study its place, once."""

    def __init__(self, study: StudyData, operator_names: Mapping[str, tuple[str, float | None]]):
        self.study, self.operator_names = study, operator_names
        self.defaults = study.model.parameters
        self.parameters: list[Parameter] = []
        self.places: dict[str, Ref] = {}
        self.formulas: list[Formula] = []
        self.formula_checks: list[tuple[str, str]] = []
        self.fixed_breaks: dict[float, Ref] = {}
        self.used: set[str] = set()
        self.weight: Expression | None = None

    def parameter(self, name: str, key: str, kind: str, given: Any, default: Any) -> Ref:
        if name not in self.places:
            self.places[name] = len(self.parameters)
            self.parameters.append(read_parameter(name, key, kind, given, default, self.study))
        elif (other := self.parameters[self.places[name]].key) != key:
            raise StudyError(f"{key}: would be named {quoted(name)}, as {other} is. Rename one.")
        return self.places[name]

    def mark_time(self, ref: Ref) -> None:
        """Note that a parameter is a break, which has an effect only within the data's span."""
        parameter = self.parameters[ref]._replace(kind="time")
        if parameter.fitted and self.study.observations:
            start = self.study.start
            last = max(float(to_clock(start, o.data.times[-1])) for o in self.study.observations)
            lower = min(parameter.value, max(parameter.lower, origin(start)))
            upper = max(parameter.value, min(parameter.upper, last))
            parameter = parameter._replace(lower=lower, upper=upper) if lower < upper else parameter
        self.parameters[ref] = parameter
