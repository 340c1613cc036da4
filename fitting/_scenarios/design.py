"""The scenarios of a sweep: a grid, a random design or a table."""

import datetime
import hashlib
import math
import os
from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from fitting._scenarios.run import Run
from fitting._studies.checks import as_list, check_choice, whole_number
from fitting._studies.data import StudyError
from fitting.cases import CaseFileError, ReadOptions
from fitting.cases._columns import FORMAT_OPTIONS, read_columns
from fitting.cases._errors import without_flags
from fracjax.models import quoted

MAX_SCENARIOS = 2_000_000
MAX_NUMBERS = 50_000_000
LABEL = "scenario"


class Design(NamedTuple):
    """`rows[k, j]` is what scenario k gives to the study's number at `places[j]`."""

    places: list[int]
    rows: np.ndarray
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: What the rows were computed from, if that can differ in its last bit between processors.
    recipe: tuple[Any, ...] | None = None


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
    columns, recipe = [], [count, seed]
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
        recipe += [float(low), float(high), log, hashlib.sha256(share.tobytes()).hexdigest()]
    return Design(places, np.stack(columns, axis=1), recipe=tuple(recipe))


def table_design(run: Run, table: Any, options: Mapping[str, Any]) -> Design:
    """A scenario for each row of a file, a frame or a dictionary of columns."""
    key, notes = "sweep.table", list[str]()
    if isinstance(table, str | os.PathLike):
        columns = _read_table(run, table, options, notes)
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
    return Design(places, np.stack(values, axis=1), labels, tuple(map(without_flags, notes)))


def _read_table(run: Run, path: Any, options: Any, notes: list[str]) -> dict[str, Any]:
    """The columns of a file. An empty cell leaves the study's value."""
    for name in options:
        check_choice("sweep", name, FORMAT_OPTIONS)
    values = run.named_values
    has_dates = isinstance(run.study.start, datetime.date)
    dated = [each.name for each in run.parameters if each.kind == "time" and has_dates]
    try:
        columns = read_columns(path, ReadOptions(**options), values, dated, LABEL, notes)
    except CaseFileError as error:
        name = os.fsdecode(path)[:300]
        raise StudyError(f"sweep.table: {name}: {without_flags(str(error))}") from None
    return {
        name: [values[name] if cell is None else cell for cell in cells]
        for name, cells in columns.items()
    }
