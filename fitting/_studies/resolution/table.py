"""The slots and formulas that all regions share."""

from collections.abc import Mapping
from typing import Any

from fitting._clock import origin, to_clock
from fitting._plan import Formula, Ref
from fitting._slots import Slot, read_slot
from fitting._study import Study, StudyError
from fracjax.models import Expression
from fracjax.models._names import quoted


class Ledger:
    """Gives each number of a study its place, once."""

    def __init__(self, study: Study, operator_names: Mapping[str, tuple[str, float | None]]):
        self.study, self.operator_names = study, operator_names
        self.defaults = study.model.parameters
        self.slots: list[Slot] = []
        self.places: dict[str, Ref] = {}
        self.formulas: list[Formula] = []
        self.formula_checks: list[tuple[str, str]] = []
        self.fixed_breaks: dict[float, Ref] = {}
        self.used: set[str] = set()
        self.weight: Expression | None = None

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
