"""A table of named columns of numbers and dates, such as a sweep's, read as case files are."""

import datetime
import functools
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, quote
from fitting.cases._header import find_header
from fitting.cases._numbers import declared_missing, is_number, read_numbers, readings
from fitting.cases._options import ReadOptions
from fitting.cases._sources import load_file
from fitting.cases._table import Column, Table, clean, text_of
from fitting.cases._times import read_times

#: The options that say how a file is written, and not which series to take from it.
FORMAT_OPTIONS = (
    "sheet",
    "header_line",
    "encoding",
    "separator",
    "decimal",
    "time_format",
    "missing",
)
_HEADER_SEARCH = 200
# The two readings of 1.125 are 1,000 times apart, so only one can be this near a typical value.
_NEAR_TYPICAL = 10


def read_columns(
    path: str | os.PathLike[str],
    options: ReadOptions,
    typical: Mapping[str, float],
    dated: Collection[str],
    label: str,
    notes: list[str],
) -> dict[str, list[Any]]:
    """Each column by its name: numbers, or None for an empty cell.

    Args:
        typical: The names that the header may hold, each with a value of the size to expect.
        dated: Those whose cells may be dates too.
        label: The name, in any case, of a column of text.
    """
    known = {text_of(clean(name)): name for name in typical}

    def search(table: Table, _: ReadOptions) -> int:
        rows = [table.row(index) for index in range(min(len(table), _HEADER_SEARCH))]
        named = [
            sum(cell in known or text_of(cell).lower() == label for cell in row) for row in rows
        ]
        return int(np.argmax(named))

    named = functools.partial(find_header, search=search)
    table = load_file(path, options, remarks := list[str](), named)
    if table.header_length == 1 and options.separator is None:
        # One column has no separator, whatever its decimal mark.
        table = load_file(path, replace(options, separator="\t"), remarks := [], named)
    notes += remarks
    table = _without_footnotes(table, label, notes)
    columns: dict[str, list[Any]] = {}
    for index, name in enumerate(table.names):
        column, name = table.column(index), known.get(name, name)
        if name == f"column {index + 1}":
            if (filled := np.flatnonzero(column.cells != "")).size:
                raise CaseFileError(f"{column.cite(filled[0])} is in a column that has no name.")
        elif name in columns or (name.lower() == label and label in columns):
            raise CaseFileError(f"Two columns are named {quote(name)}.")
        elif name.lower() == label:
            columns[label] = list(map(text_of, column.cells[column.codes]))
        elif name not in typical:
            columns[name] = []
        else:
            columns[name] = _values(table, index, options, typical[name], name in dated, notes)
    return columns


def _without_footnotes(table: Table, label: str, notes: list[str]) -> Table:
    """Take off the last rows if they hold only a remark or sums. A label alone is a row."""
    end = len(table) - _ends_with_sums(table)
    while end > 1 and not table.codes[end - 1, 1:].any():
        text = text_of(table.row(end - 1)[0])
        short = table.lengths is not None and table.lengths[end - 1] < table.header_length
        apart = table.lines[end - 1] > table.lines[end - 2] + 1
        if table.names[0].lower() == label:
            remark = short or apart or ": " in text
        else:
            remark = len(text.split()) > 1 and sum(map(str.isalpha, text)) > 9
        if not remark:
            break
        end -= 1
    if end < len(table):
        notes.append(f"Left out {table.places(np.arange(end, len(table)))}, below the table.")
    return table.take(slice(end))


def _ends_with_sums(table: Table) -> bool:
    if len(table) < 3 or not any(map(_words.is_total, table.row(len(table) - 1))):
        return False
    values = np.array([readings(cell) for cell in table.cells])[table.codes]
    return bool(np.isclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0).any())


def _values(
    table: Table, index: int, options: ReadOptions, typical: float, dated: bool, notes: list[str]
) -> list[Any]:
    column = table.column(index)
    empty = (column.cells == "") | declared_missing(column.cells, options)
    column = replace(column, cells=np.where(empty, "", column.cells))
    numeric = np.fromiter(map(is_number, column.cells), bool)
    values = np.full(len(column.codes), None)
    if dated and not empty.all():
        # Days on the clock may stand among dates; numbers alone may be dates such as 20200315.
        mixed = (~numeric & ~empty).any()
        cells = np.where(numeric & mixed, "", column.cells)
        times, clock = read_times(replace(column, cells=cells), [index], table, options, notes)
        for row in np.flatnonzero(~np.isnan(times) & clock.dated).tolist():
            values[row] = datetime.date.fromordinal(int(times[row]))
        column = replace(
            column, cells=np.where(numeric & (mixed or not clock.dated), column.cells, "")
        )
    numbers = _numbers(column, index, table, options, typical, notes)
    values[~np.isnan(numbers)] = numbers[~np.isnan(numbers)]
    if (lost := np.equal(values, np.array(None)) & ~empty[column.codes]).any():
        cited = table.column(index).cite(column.codes[np.argmax(lost)])
        wanted = "a date with its year, or a number" if dated else "a number"
        raise CaseFileError(f"{cited} is not {wanted}. An empty cell changes nothing.")
    return values.tolist()


def _numbers(
    column: Column, index: int, table: Table, options: ReadOptions, typical: float, notes: list[str]
) -> np.ndarray:
    """Where nothing in the file shows the decimal mark, the size to expect may."""
    try:
        return read_numbers(column, [index], table, options, notes)
    except CaseFileError:
        both = np.abs(np.array([readings(cell) for cell in column.cells]))
        doubtful = both[~np.isnan(both).any(axis=1) & (both[:, 0] != both[:, 1])]
        if options.decimal is not None or not len(doubtful) or not typical:
            raise
        ratios = np.median(doubtful, axis=0) / abs(typical)
        near = (ratios >= 1 / _NEAR_TYPICAL) & (ratios <= _NEAR_TYPICAL)
        if near.sum() != 1:
            raise
    mark = ".,"[int(near.argmax())]
    notes.append(
        f"Took {mark!r} for the decimal mark in {quote(column.name)}, which puts its values near "
        f"{typical:g}."
    )
    return read_numbers(column, [index], table, replace(options, decimal=mark), notes)
