"""The parameters and formulas that all regions share."""

import math
from collections.abc import Mapping
from typing import Any

from fitting._base.clock import origin
from fitting._base.words import moment
from fitting._studies.data import Fitted, StudyData, StudyError
from fitting._studies.parameters import Parameter, Ratio, read_parameter
from fitting._studies.plan import Formula, Ref
from fitting._studies.reporting import last_time, latest_start
from fitting._studies.resolution.effects import EffectTable
from fracjax.models import Expression, quoted

_SPAN_WITHOUT_DATA = 100.0


class ParameterTable:
    """Gives each number of a study its place, once."""

    def __init__(
        self,
        study: StudyData,
        operator_names: Mapping[str, tuple[str, float | None]],
        until: float | None = None,
    ):
        self.study, self.operator_names = study, operator_names
        self.defaults = study.model.parameters
        self.parameters: list[Parameter] = []
        self.places: dict[str, Ref] = {}
        self.formulas: list[Formula] = []
        self.formula_checks: list[tuple[str, str]] = []
        self.fixed_breaks: dict[float, Ref] = {}
        self.ratios: dict[Ratio, None] = {}
        self.used: set[str] = set()
        self.weight: Expression | None = None
        self.start = None if study.fitted_start is None else self._start(study.fitted_start)
        self.earliest = (
            origin(study.start) if self.start is None else self.parameters[self.start].lower
        )
        self.effects = EffectTable(study, self.parameter, self.earliest, until)

    def _start(self, given: Fitted) -> Ref:
        """A fitted start: before the first cases, and by default within the data's span of it."""
        study = self.study
        ref = self.parameter("start", "model.start", "time", given, origin(study.start))
        start = self.parameters[ref]
        span = last_time(study) - start.value if study.observations else _SPAN_WITHOUT_DATA
        lower = start.lower if start.lower > -math.inf else start.value - max(span, 1.0)
        limits = [latest_start(study.start, each) for each in study.observations]
        upper = min([start.upper, *limits])
        if upper <= lower or (start.value > upper and start.value >= last_time(study)):
            raise StudyError(
                f"model.start: must be before the first cases, at {moment(upper, study.start)}. "
                "Give an earlier `start` and `min`, or leave out the earlier data with `since`."
            )
        self.parameters[ref] = start._replace(
            value=min(start.value, upper), lower=lower, upper=upper
        )
        return ref

    def parameter(self, name: str, key: str, kind: str, given: Any, default: Any) -> Ref:
        if name not in self.places:
            self.places[name] = len(self.parameters)
            self.parameters.append(read_parameter(name, key, kind, given, default, self.study))
        elif (other := self.parameters[self.places[name]].key) != key:
            raise StudyError(f"{key}: would be named {quoted(name)}, as {other} is. Rename one.")
        return self.places[name]

    def bound(self, ref: Ref, least: float, most: float) -> None:
        """Narrow a parameter's bounds, unless that would leave out its value."""
        parameter = self.parameters[ref]
        lower, upper = max(parameter.lower, least), min(parameter.upper, most)
        if lower <= parameter.value <= upper and lower < upper:
            self.parameters[ref] = parameter._replace(lower=lower, upper=upper)

    def mark_time(self, ref: Ref) -> None:
        """Note that a parameter is a break, which has an effect only within the data's span."""
        parameter = self.parameters[ref]._replace(kind="time")
        if parameter.fitted and self.study.observations:
            lower = min(parameter.value, max(parameter.lower, self.earliest))
            upper = max(parameter.value, min(parameter.upper, last_time(self.study)))
            parameter = parameter._replace(lower=lower, upper=upper) if lower < upper else parameter
        self.parameters[ref] = parameter
