"""The tables that say how to run a study: `[simulate]`, `[fuzzy]`, `[sweep]` and `[analysis]`.

Each becomes keywords of `simulate`, `sweep` or `analyze`, which check the values.
"""

import decimal
import itertools
import operator
from pathlib import Path
from typing import Any

import numpy as np

from fitting._formats.study_file.toml import as_path, as_table, unquote_date
from fitting._scenarios.design import MAX_SCENARIOS
from fitting._studies.checks import as_list, as_number
from fitting._studies.data import StudyError
from fitting.cases._columns import FORMAT_OPTIONS
from fracjax.fuzzy import Interval, Trapezoidal, Triangular
from fracjax.models import quoted

_FUZZY = {2: Interval, 3: Triangular, 4: Trapezoidal}


def read_simulate(given: Any) -> dict[str, Any]:
    keys = ("until", "step", "times", "outputs", "levels", "ends", "runs", "seed")
    table = as_table("simulate", given, keys)
    if "times" in table:
        times = as_list("simulate.times", table["times"])
        table["times"] = [unquote_date("simulate.times", time) for time in times]
    return {name: unquote_date(f"simulate.{name}", value) for name, value in table.items()}


def read_fuzzy(given: Any) -> dict[str, Any]:
    numbers = {}
    for name, corners in _by_full_name("fuzzy", given).items():
        key = f"fuzzy.{name}"
        if not isinstance(corners, list) or len(corners) not in _FUZZY:
            raise StudyError(
                f"{key}: must be a list of 2 numbers (an interval), 3 (a triangle) or "
                f"4 (a trapezoid), got {quoted(corners)}."
            )
        values = [as_number(key, corner) for corner in corners]
        if values != sorted(values):
            raise StudyError(f"{key}: the numbers must ascend, got {corners}.")
        numbers[name] = _FUZZY[len(values)](*values)
    return numbers


def read_sweep(given: Any, folder: Path) -> dict[str, Any]:
    keys = ("grid", "random", "table", "samples", "seed", "chunk")
    table = as_table("sweep", given, keys + FORMAT_OPTIONS)
    if reading := {name: table.pop(name) for name in FORMAT_OPTIONS if name in table}:
        table["table_options"] = reading
    for design, read in (("grid", _axis), ("random", _range)):
        if design in table:
            entries = _by_full_name(f"sweep.{design}", table[design]).items()
            table[design] = {name: read(f"sweep.{design}.{name}", v) for name, v in entries}
    if sum(len(axis) for axis in table.get("grid", {}).values()) > MAX_SCENARIOS:
        raise StudyError(f"sweep.grid: has more than the limit of {MAX_SCENARIOS:,} scenarios.")
    if "table" in table:
        table["table"] = as_path("sweep.table", table["table"], folder)
    return table


def read_analysis(given: Any) -> dict[str, Any]:
    table = as_table("analysis", given, ("vary", "samples", "seed", "orders"))
    if "vary" in table:
        table["vary"] = {
            name: [unquote_date(key, end) for end in as_list(key, ends)]
            for name, ends in _by_full_name("analysis.vary", table["vary"]).items()
            for key in [f"analysis.vary.{name}"]
        }
    return table


def _by_full_name(key: str, given: Any) -> dict[str, Any]:
    """TOML reads `initial.I = ...` as a table within a table; here it is one name."""
    entries: dict[str, Any] = {}
    for name, value in as_table(key, given).items():
        inner = value.values() if isinstance(value, dict) else ()
        if inner and all(isinstance(item, list | dict) for item in inner):
            nested = _by_full_name(f"{key}.{name}", value)
            entries |= {f"{name}.{rest}": item for rest, item in nested.items()}
        else:
            entries[name] = value
    return entries


def _range(key: str, given: Any) -> tuple[Any, ...]:
    table = as_table(key, given, ("min", "max", "log"), ("min", "max"))
    ends = tuple(unquote_date(f"{key}.{end}", table[end]) for end in ("min", "max"))
    if not isinstance(log := table.get("log", False), bool):
        raise StudyError(f"{key}.log: must be true or false, got {quoted(log)}.")
    return (*ends, "log") if log else ends


class _Spaced:
    """Evenly spaced values, which take no memory until the grid's size has been checked."""

    def __init__(self, low: float, high: float, count: int, log: bool):
        self.low, self.high, self.count, self.log = low, high, count, log

    def __len__(self) -> int:
        return self.count

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if not self.log:
            return np.linspace(self.low, self.high, self.count)
        # In decimals, whose last digit is the same on every processor.
        with decimal.localcontext(decimal.Context(prec=34)):
            low, high = map(decimal.Decimal, (self.low, self.high))
            ratios = [(high / low) ** (decimal.Decimal(1) / max(self.count - 1, 1))] * (
                self.count - 1
            )
            return np.fromiter(itertools.accumulate(ratios, operator.mul, initial=low), float)


def _axis(key: str, given: Any) -> Any:
    if not isinstance(given, dict):
        return [unquote_date(key, value) for value in as_list(key, given)]
    table = as_table(key, given, ("min", "max", "count", "log"), ["count"])
    count = table.pop("count")
    if type(count) is not int or not 2 <= count <= MAX_SCENARIOS:
        raise StudyError(
            f"{key}.count: must be a whole number from 2 to {MAX_SCENARIOS:,}, got {quoted(count)}."
        )
    low, high, *log = _range(key, table)
    low, high = as_number(f"{key}.min", low), as_number(f"{key}.max", high)
    if not low < high or (log and low <= 0):
        raise StudyError(f"{key}: needs {'0 < ' * len(log)}min < max, got {low:g} and {high:g}.")
    return _Spaced(low, high, count, bool(log))
