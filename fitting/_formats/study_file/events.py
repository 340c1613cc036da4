"""The `[[event]]` tables of a study file. `Study` checks their values."""

from typing import Any

from fitting._formats.study_file.parameters import read_initial, read_value
from fitting._formats.study_file.toml import as_table
from fitting._studies.checks import as_list
from fitting._studies.data import Event, StudyError

MAX_EVENTS = 200
#: The fields that Python spells otherwise.
ENDS = {"from": "source", "to": "target"}
_KEYS = ("at", "when", "from", "to", "amount", "set", "every", "direction", "name")


def read_events(given: Any) -> tuple[Event, ...]:
    tables = [given] if isinstance(given, dict) else as_list("event", given)
    if len(tables) > MAX_EVENTS:
        raise StudyError(
            f"event: at most {MAX_EVENTS}, got {len(tables):,}. One can list many times."
        )
    return tuple(_event(f"event[{number}]", table) for number, table in enumerate(tables, 1))


def _event(key: str, given: Any) -> Event:
    fields = {ENDS.get(name, name): value for name, value in as_table(key, given, _KEYS).items()}
    for name in fields.keys() & {"at", "amount", "every"}:
        fields[name] = read_value(f"{key}.{name}", fields[name])
    fields["set"] = read_initial(f"{key}.set", fields.get("set", {}))
    return Event(**fields)
