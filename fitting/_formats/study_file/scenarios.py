"""A file of what-if scenarios for a forecast."""

from pathlib import Path

from fitting._formats.study_file import naming
from fitting._formats.study_file.toml import as_table, read_toml, unquote_date
from fitting._scenarios.what_if import Scenario


def read_scenarios(path: Path) -> dict[str, Scenario]:
    with naming(path):
        document = as_table("", read_toml(path), ["scenarios"], ["scenarios"])
        scenarios = {}
        for name, given in as_table("scenarios", document["scenarios"]).items():
            key = f"scenarios.{name}"
            table = as_table(key, given, ("changes", "start", "end"), ["changes"])
            span = (unquote_date(f"{key}.{end}", table.get(end)) for end in ("start", "end"))
            scenarios[name] = Scenario(_changes(f"{key}.changes", table["changes"]), *span)
        return scenarios


def _changes(key: str, given: object) -> dict[str, float | str]:
    """TOML reads `north.beta = ...` as a table within a table; here it is one name."""
    changes: dict[str, float | str] = {}
    for name, value in as_table(key, given).items():
        if isinstance(value, dict):
            changes |= {f"{name}.{rest}": v for rest, v in _changes(f"{key}.{name}", value).items()}
        else:
            changes[name] = value
    return changes
