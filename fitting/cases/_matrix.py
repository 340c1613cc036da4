"""A square table of numbers, such as a contact matrix, read as case files are."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting.cases._errors import CaseFileError, quote
from fitting.cases._numbers import is_number, read_numbers
from fitting.cases._options import ReadOptions
from fitting.cases._sources import load_file
from fitting.cases._table import Cell, Table, text_of


def read_matrix(
    path: str | os.PathLike[str], options: ReadOptions, groups: Sequence[str]
) -> np.ndarray:
    """A row and a column for each group. Labels, where there are any, must name the groups."""
    size = len(groups)

    def unnamed(table: Table, options: ReadOptions, notes: list[str]) -> Table:
        names = [f"column {index + 1}" for index in range(table.codes.shape[1])]
        return replace(table.take(table.lines >= (options.header_line or 0)), names=names)

    table = load_file(path, options, [], unnamed)
    rows, columns = table.codes.shape
    # A separator at the end of each line makes an empty column.
    if columns > size and not any(text_of(table.row(k)[-1]) for k in range(min(rows, size + 1))):
        columns -= 1
    if not {rows, columns} <= {size, size + 1}:
        raise CaseFileError(
            f"It has {rows} rows and {columns} columns, but there are {size} groups. It needs a "
            "row and a column for each, and may have labels above and to the left."
        )
    header, labelled = rows - size, columns - size
    body = table.take(slice(header, None))
    top = table.row(0)[:columns]
    # R writes no cell above the rows' labels.
    top = top[:size] if labelled and not text_of(top[-1]) else top[labelled:]
    across = _order(top, groups, "columns") if header else slice(None)
    down = _order([body.row(k)[0] for k in range(size)], groups, "rows") if labelled else across
    places = list(range(labelled, columns))
    matrix = np.column_stack(
        [read_numbers(body.column(k), places, body, options, []) for k in places]
    )
    if np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        raise CaseFileError(f"There is no number at {body.column(places[column]).place(row)}.")
    return matrix[down][:, across if header else down]


def _order(labels: Sequence[Cell], groups: Sequence[str], what: str) -> list[int] | slice:
    """Where each group stands. `0-4` names the group `0_4`, and `V1` or `1` only counts."""

    def key(text: str) -> str:
        return "".join(c for c in text.lower().replace("+", "plus") if c.isalnum())

    keys, wanted = [key(text_of(label)) for label in labels], list(map(key, groups))
    if sorted(keys) == sorted(wanted) and len(set(keys)) == len(keys):
        return [keys.index(group) for group in wanted]
    counts = ([str(k + first) for k in range(len(groups))] for first in (0, 1))
    if [label.lstrip("vx") for label in keys] in counts:
        return slice(None)
    odd = next((x for x, own in zip(labels, keys, strict=True) if own not in wanted), labels[0])
    if is_number(odd):
        raise CaseFileError(
            f"It has one more of its {'rows' if what == 'columns' else 'columns'} than the "
            f"{len(groups)} groups."
        )
    raise CaseFileError(
        f"Its {what} are labelled {quote(text_of(odd))} and so on, but the groups are "
        f"{', '.join(groups[:8])}. Give them the same names, or take the labels out."
    )
