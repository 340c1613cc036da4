"""A study's events, as one region has them."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from fitting._studies.checks import check_choice
from fitting._studies.data import Event, Fitted, StudyError
from fitting._studies.groups import summed
from fitting._studies.plan import EventPlan
from fitting._studies.resolution.scope import Scope, read_expression
from fracjax.models import Expression, quoted

MAX_TIMES = 1_000
_MOST_REPEATED = 20


def read_events(scope: Scope) -> Iterator[EventPlan]:
    for number, event in enumerate(scope.study.events, 1):
        yield from _Reader(scope, f"event[{number}]", event).plans()


class _Reader:
    def __init__(self, scope: Scope, key: str, event: Event):
        if not isinstance(event, Event):
            raise StudyError(f"{key}: must be an Event, got {quoted(event)}.")
        if event.name is not None and (not isinstance(event.name, str) or not event.name):
            raise StudyError(f"{key}.name: must be text, got {quoted(event.name)}.")
        self.scope, self.key, self.event, self.model = scope, key, event, scope.study.model

    def plans(self) -> list[EventPlan]:
        event, key, changes = self.event, self.key, self._changes()
        if (event.at is None) == (event.when is None):
            raise StudyError(f"{key}: give either `at`, its times, or `when`, its condition.")
        if (
            type(event.direction) is not int
            or event.direction not in (-1, 0, 1)
            or (event.direction and not event.when)
        ):
            raise StudyError(f"{key}.direction: is 1, -1 or 0, and needs `when`.")
        if event.when is not None:
            if event.every is not None:
                raise StudyError(f"{key}.every: repeats a time, so it needs `at`.")
            text = summed(f"{key}.when", event.when, self.scope.study, self.scope.names)
            return [
                EventPlan(changes, when=self._expression("when", text), direction=event.direction)
            ]
        listed = isinstance(event.at, list | tuple | np.ndarray)
        times: Any = event.at if listed else [event.at]
        if not 1 <= len(times) <= (most := MAX_TIMES if event.every is None else _MOST_REPEATED):
            raise StudyError(f"{key}.at: needs 1 to {most:,} times, got {len(times):,}.")
        at = tuple(
            self._number(f"at[{k}]" if listed else "at", "time", x) for k, x in enumerate(times)
        )
        if event.every is None:
            return [EventPlan(changes, at)]
        every = self._number("every", "positive", event.every)
        return [EventPlan(changes, (first,), every) for first in at]

    def _number(self, field: str, kind: str, given: Any) -> str:
        """The name under which the right-hand side holds one of the event's numbers."""
        table, key = self.scope.table, f"{self.key}.{field}"
        ref = self.scope.value(f"{self.event.name or self.key}.{field}", key, kind, given)
        if kind == "time" and ref >= 0:
            table.mark_time(ref)
        name = "_" + "".join(c if f"_{c}".isidentifier() else "_" for c in key)
        self.scope.constants[name] = ref
        return name

    def _expression(self, field: str, text: Any) -> Expression:
        names = [*self.model.states, *self.scope.names, *self.scope.constants]
        expression = read_expression(f"{self.key}.{field}", text, names)
        for name in sorted(expression.names & set(self.scope.names)):
            self.scope.supply(name)
        return expression

    def _text(self, field: str, given: Any) -> str:
        if isinstance(given, datetime.date):
            raise StudyError(f"{self.key}.{field}: must be a number or an expression, got {given}.")
        kind = "rate" if isinstance(given, Fitted) else "any"
        return given if isinstance(given, str) else self._number(field, kind, given)

    def _each_group(
        self, field: str, states: dict[str, str], text: str
    ) -> Iterator[tuple[list[str], str]]:
        """The states that an entry names, by their keys, and its text for each of their groups."""
        groups = self.model.groups
        counted = groups.families(self.model.states)
        for end, state in states.items():
            check_choice(f"{self.key}.{end}", state, [*counted, *self.model.states])
        if len(axes := {counted.get(state, ()) for state in states.values()}) > 1:
            raise StudyError(f"{self.key}: name the group in both `from` and `to`, or in neither.")
        (own,), families = axes, counted | groups.families(self.scope.names)
        group_of = {
            groups.name(compartment, groups.axes, member): member
            for compartment in self.model.compartments
            for member in groups.members(groups.axes)
        }
        for member in groups.members(own):
            names = [groups.name(state, own, member) for state in states.values()]
            # Within one group's entry, S means that group's S.
            written = groups.written(text, families, group_of[names[0]])
            self._expression(field, written)
            yield names, written

    def _changes(self) -> tuple[tuple[int, Expression], ...]:
        event, new = self.event, dict[str, str]()
        ends = {k: x for k, x in (("from", event.source), ("to", event.target)) if x is not None}
        if (
            not isinstance(event.set, dict)
            or bool(event.set) == bool(ends)
            or bool(ends) != (event.amount is not None)
        ):
            raise StudyError(
                f"{self.key}: give an `amount` with `from`, `to` or both; or else `set`, "
                'as in set = { v = "0" }.'
            )
        if len(ends) == 2 and event.source == event.target:
            raise StudyError(f"{self.key}: `from` and `to` must differ.")
        for state, value in event.set.items():
            field = f"set.{state}"
            for (name,), text in self._each_group(field, {field: state}, self._text(field, value)):
                new[name] = text
        if ends:
            for names, text in self._each_group("amount", ends, self._text("amount", event.amount)):
                signs = ({"from": "-", "to": "+"}[end] for end in ends)
                new |= {
                    name: f"{name} {sign} ({text})" for name, sign in zip(names, signs, strict=True)
                }
        return tuple(
            (self.model.states.index(name), self._expression("amount", text))
            for name, text in new.items()
        )
