"""The rows that `where` keeps."""

import re

import numpy as np
import pandas as pd

from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._names import find_column, matches, suggest
from fitting.cases._options import ReadOptions
from fitting.cases._table import Column, Table, text_of


def chosen_rows(table: Table, options: ReadOptions, notes: list[str]) -> np.ndarray:
    chosen = np.ones(len(table), dtype=bool)
    conditions: list[str] = []
    for name, wanted in (options.where or {}).items():
        column = table.column(find_column(table, name, "where"))
        codes: list[int] = []
        for value in [wanted] if isinstance(wanted, str) else wanted:
            found = matches(value, column.cells)
            present = pd.unique(column.codes[chosen])
            if not np.isin(found, present).any():
                among = f" among those where {' and '.join(conditions)}" if conditions else ""
                raise CaseFileError(
                    f"No row{among} has {quote(value)} in {quote(column.name)}, as "
                    f"{option('where')} asks. {suggest(value, column.cells[present], label=True)}"
                )
            if others := _look_alikes(column, found):
                notes.append(
                    f"Left out the rows with {quoted(column.cells[others].tolist())}, which is "
                    f"not spelled as {quote(value)} is."
                )
            codes += found
        chosen &= np.isin(column.codes, codes)
        shown = " or ".join(quote(text_of(cell)) for cell in column.cells[codes[:20]])
        conditions.append(f"{quote(column.name)} is {shown}")
    if conditions:
        notes.append(f"Kept the rows where {' and '.join(conditions)}.")
    return chosen


def _look_alikes(column: Column, found: list[int]) -> list[int]:
    """Labels that may be the one found, typed otherwise: "NORTH", or now and then "North*"."""
    spelling = text_of(column.cells[found[0]]).casefold()
    within = re.compile(rf"(?<!\w){re.escape(spelling)}(?!\w)").search
    rows = np.bincount(column.codes)
    rare = (2 * rows < rows[found].sum()) & any(map(str.isalpha, spelling))
    labels = (text_of(cell).casefold() for cell in column.cells)
    return [
        code
        for code, label in enumerate(labels)
        if (label == spelling or (rare[code] and within(label))) and code not in found
    ]


def check_labels_repeat(table: Table, options: ReadOptions) -> None:
    """Merged cells leave a label on the first row of its group alone, and `where` the rest out."""
    for name in options.where or {}:
        codes = table.codes[:, find_column(table, name, "where")]
        labelled = np.flatnonzero(codes)
        each_once = 1 < len(labelled) == len(pd.unique(codes[labelled]))
        if each_once and codes[0] and not codes[1] and 2 * len(labelled) <= len(codes):
            raise CaseFileError(
                f"{quote(name)} is filled on the first row of each group only, as merged cells "
                f"are: see {table.places(np.array([1]))}. Repeat the label on every row."
            )
