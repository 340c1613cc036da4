"""The scenarios of a sweep: a grid, a random design or a table."""

import contextlib
import datetime
import math
import os
from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitting._scenarios.run import Run
from fitting._studies.checks import as_list, whole_number
from fitting._studies.data import StudyError
from fitting.cases import CaseFileError, ReadOptions
from fitting.cases._numbers import read_numbers
from fitting.cases._sources import read_bytes
from fitting.cases._table import Table, text_of
from fitting.cases._text import read_text
from fracjax.models import quoted

MAX_SCENARIOS = 2_000_000
MAX_NUMBERS = 50_000_000
LABEL = "scenario"


class Design(NamedTuple):
    """`rows[k, j]` is what scenario k gives to the study's number at `places[j]`."""

    places: list[int]
    rows: np.ndarray
    labels: tuple[str, ...] = ()


def _places(run: Run, key: str, given: Any) -> list[int]:
    if not isinstance(given, Mapping) or not given:
        raise StudyError(f"{key}: must be a table with at least one name, got {quoted(given)}.")
    return run.places(key, given)


def _check_size(run: Run, key: str, count: int, inputs: int) -> None:
    if count > MAX_SCENARIOS:
        shown = f"{count:,}" if count < 10**15 else "too many"
        raise StudyError(f"{key}: has {shown} scenarios, and the limit is {MAX_SCENARIOS:,}.")
    if count * (inputs + 3 * len(run.outputs)) > MAX_NUMBERS:
        raise StudyError(
            f"{key}: the results would pass the limit of {MAX_NUMBERS:,} numbers. "
            "Name fewer in simulate.outputs, or run fewer scenarios."
        )


def grid_design(run: Run, grid: Mapping[str, Any]) -> Design:
    """Every combination, with the last name changing fastest."""
    places = _places(run, "sweep.grid", grid)
    count = math.prod(len(axis) if isinstance(axis, Sized) else 1 for axis in grid.values())
    _check_size(run, "sweep.grid", count, len(places))
    axes = [
        run.checked(f"sweep.grid.{name}", place, axis)
        for place, (name, axis) in zip(places, grid.items(), strict=True)
    ]
    rows, repeats = np.empty((count, len(axes))), count
    for column, axis in enumerate(axes):
        repeats //= len(axis)
        rows[:, column] = axis[np.arange(count) // repeats % len(axis)]
    return Design(places, rows)


def random_design(run: Run, ranges: Mapping[str, Any], samples: Any, seed: Any) -> Design:
    """A Latin hypercube: each range is cut into `samples` parts, and each part is used once."""
    places = _places(run, "sweep.random", ranges)
    count = whole_number("sweep.samples", samples, 1, MAX_SCENARIOS)
    _check_size(run, "sweep.samples", count, len(places))
    random = np.random.default_rng(whole_number("sweep.seed", seed, 0, 2**63 - 1))
    columns = []
    for place, (name, given) in zip(places, ranges.items(), strict=True):
        key = f"sweep.random.{name}"
        parts = as_list(key, given)
        if len(parts) < 2 or (log := parts[2:]) not in ((), ("log",)):
            raise StudyError(
                f'{key}: must be (min, max) or (min, max, "log"), got {quoted(given)}.'
            )
        low, high = run.checked(key, place, parts[:2])
        if not low < high or (log and low <= 0):
            raise StudyError(
                f"{key}: needs {'0 < ' * len(log)}min < max, got {low:g} and {high:g}."
            )
        share = (random.permutation(count) + random.random(count)) / count
        columns.append(low ** (1 - share) * high**share if log else low + share * (high - low))
    return Design(places, np.stack(columns, axis=1))


def table_design(run: Run, table: Any) -> Design:
    """A scenario for each row of a CSV file, a frame or a dictionary of columns."""
    key = "sweep.table"
    if isinstance(table, str | os.PathLike):
        try:
            columns = _read_columns(run, table)
        except CaseFileError as error:
            raise StudyError(f"{key}: {os.fsdecode(table)[:300]}: {error}") from None
    elif hasattr(table, "items"):
        columns = dict(table.items())
    else:
        raise StudyError(f"{key}: must be a path, or columns by name, got {quoted(table)}.")
    labels = tuple(map(str, columns.pop(LABEL, ())))
    places = _places(run, key, columns)
    values = [
        run.checked(f"{key}: {name}", place, column)
        for place, (name, column) in zip(places, columns.items(), strict=True)
    ]
    if len(lengths := {*map(len, values), len(labels)} - {0}) > 1:
        raise StudyError(f"{key}: its columns differ in length, {min(lengths)} and {max(lengths)}.")
    _check_size(run, key, len(values[0]), len(places))
    return Design(places, np.stack(values, axis=1), labels)


def _read_columns(run: Run, path: Any) -> dict[str, Any]:
    whole = read_text(read_bytes(path), ReadOptions(), [])
    if len(whole) < 2:
        raise CaseFileError("It needs a header of names, and a row for each scenario.")
    table = replace(whole.take(slice(1, None)), names=list(map(text_of, whole.row(0))))
    columns: dict[str, Any] = {}
    for index, name in enumerate(table.names):
        column = table.column(index)
        if name in columns:
            raise CaseFileError(f"Two columns are named {quoted(name)}.")
        if not name and (filled := np.flatnonzero(column.cells != "")).size:
            raise CaseFileError(f"{column.cite(filled[0])} is in a column that has no name.")
        if name.lower() == LABEL:
            columns[LABEL] = list(map(text_of, column.cells[column.codes]))
        elif name:
            columns[name] = _read_column(run, table, index)
    return columns


def _read_column(run: Run, table: Table, index: int) -> np.ndarray:
    """Numbers, or dates as YYYY-MM-DD. An empty cell leaves the study's value."""
    column = table.column(index)
    (place,) = run.places("sweep.table", [column.name])
    cells = column.cells.copy()
    for code, cell in enumerate(cells):
        if cell == "":
            cells[code] = float(run.values[place])
        elif run.parameters[place].kind == "time" and cell.count("-") == 2:
            with contextlib.suppress(ValueError):
                day = datetime.date.fromisoformat(cell)
                cells[code] = float(run.checked(f"sweep.table: {column.name}", place, [day])[0])
    # Rates such as 1.125 are common here, so a point marks thousands only beside decimal commas.
    options = ReadOptions(decimal=None if any("," in text_of(cell) for cell in cells) else ".")
    try:
        values = read_numbers(replace(column, cells=cells), [index], table, options, [])
    except CaseFileError as error:
        cause = str(error).partition(". Correct")[0].partition(". Set")[0]
        raise CaseFileError(f"{cause}. Write numbers as 1234.5, and dates as YYYY-MM-DD.") from None
    if np.isnan(values).any():
        code = column.codes[np.argmax(np.isnan(values))]
        raise CaseFileError(f"{column.cite(code)} is not a number. An empty cell changes nothing.")
    return values
