"""One value for each time, where the file has several rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, count, listing, option, quote, quoted
from fitting.cases._layout import (
    COUNT_ROWS,
    NUMBER,
    column_kind,
    describes_patients,
)
from fitting.cases._names import find_column
from fitting.cases._options import ReadOptions
from fitting.cases._repeats import overlapping, several_rows, version_column, versions_advice
from fitting.cases._select import Observations
from fitting.cases._table import joint_codes, text_of
from fitting.cases._times import read_times

# Publishers' totals miss the sum of their parts by the few cases that no part claims.
_TOTAL_MISMATCH = 0.02
_NEAR_TOTAL_MISMATCH = 0.25


def combine(
    found: Observations, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending, distinct times and their values, with NaN where a value is missing."""
    times, first, slots = np.unique(found.times, return_index=True, return_inverse=True)
    if len(times) == len(slots):
        if (np.diff(first) < 0).any():
            notes.append("Sorted the values by time.")
        return times, found.values[first]
    if options.combine in ("first", "last"):
        if options.combine == "last":
            first = len(slots) - 1 - np.unique(slots[::-1], return_index=True)[1]
        notes.append(
            f"Kept the {options.combine} row of each time, and left out "
            f"{count(len(slots) - len(times), 'other')}."
        )
        return times, found.values[first]
    labels = _varying_labels(found, slots)
    keys = _identifying(found, labels, slots)
    versions = version_column(found, labels)
    if options.combine == "latest":
        return times, _latest(found, slots, labels, versions, options, notes)
    named = versions is not None and _words.names_versions(found.table.names[versions])
    if options.combine is None or named:
        raise several_rows(found, slots, labels, keys)
    if describes_patients(found.name):
        notes.append(f"A sum of {quote(found.name)} may count nothing. {COUNT_ROWS}")
    kept = np.ones(len(slots), dtype=bool)
    for index in labels:
        kept &= ~_total_rows(found, index, slots, kept, options, notes)
    for index in labels:
        if pair := overlapping(found.table.cells[np.unique(_codes(found, index)[kept])]):
            what = f"The groups {quoted(pair)} in {quote(found.table.names[index])} overlap"
            if not any(find_column(found.table, x, "where") == index for x in options.where or {}):
                raise CaseFileError(
                    f"{what}, so a sum would count cases twice. List those to add up with "
                    f"{option('where')}."
                )
            notes.append(f"{what}, so the sum counts some cases twice.")
    return times, _sum(found, times, slots, kept, keys, options, notes)


def _latest(
    found: Observations,
    slots: np.ndarray,
    labels: list[int],
    versions: int | None,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """Each time's value in the latest version that has one."""
    table = found.table
    if versions is None:
        raise CaseFileError(
            f"{option('combine', 'latest')} needs one column of the dates of publication. If the "
            f"rows are in that order, set {option('combine', 'last')}."
        )
    column = table.column(versions)
    published = read_times(column, [versions], table, replace(options, time_format=None), notes)[0]
    published = published[found.rows]
    if np.isnan(published).any():
        place = table.places(found.rows[np.isnan(published)][:1])
        raise CaseFileError(f"{quote(column.name)} has no date on {place}.")
    pairs = joint_codes([slots, column.codes[found.rows]])
    if pairs.max() + 1 < len(pairs):
        others = [index for index in labels if index != versions]
        names = quoted([table.names[index] for index in others]) or "nothing"
        raise CaseFileError(
            f"One version has several rows for a time, which differ in {names}. Choose among them "
            f"with {option('where')}."
        )
    order = np.lexsort((published, ~np.isnan(found.values), slots))
    notes.append(f"Kept each time's value from the latest {quote(column.name)} that has one.")
    return found.values[order[np.diff(slots[order], append=-1) != 0]]


def _codes(found: Observations, index: int) -> np.ndarray:
    return found.table.codes[found.rows, index]


def _varying_labels(found: Observations, slots: np.ndarray) -> list[int]:
    """Columns that differ within a time and name things, where other numbers measure them."""
    most = np.bincount(slots).max()
    order = np.argsort(slots, kind="stable")
    same_time = np.diff(slots[order]) == 0
    named, numbered = [], []
    for index in found.labels:
        codes = _codes(found, index)
        if (np.diff(codes[order]) != 0)[same_time].any():
            if column_kind(found.table, index) != NUMBER:
                named.append(index)
            elif len(pd.unique(codes)) <= most:
                numbered.append(index)
    return named + numbered


def _identifying(found: Observations, labels: list[int], slots: np.ndarray) -> list[int]:
    """A few of the labels that tell the rows of a time apart as well as all of them do."""
    keys: list[int] = []
    groups = slots
    while labels and groups.max() + 1 < len(slots):
        gains = [joint_codes([groups, _codes(found, index)]).max() for index in labels[:20]]
        if max(gains) == groups.max():
            break
        keys.append(best := labels[int(np.argmax(gains))])
        labels = [index for index in labels if index != best]
        groups = joint_codes([groups, _codes(found, best)])
    return keys


def _total_rows(
    found: Observations,
    index: int,
    slots: np.ndarray,
    kept: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """The rows that a label's name and values both show to be the total of the others.

    Where only one of the two says so, the user decides.
    """
    table = found.table
    column = table.column(index)
    codes = column.codes[found.rows]
    values = np.where(kept, np.nan_to_num(found.values), 0)
    present = pd.unique(codes[kept])
    named = [code for code in present if _words.is_total(column.cells[code])]
    none = np.zeros(len(slots), dtype=bool)
    if len(present) < (2 if named else 3):
        return none
    suspect = named[0] if named else np.argmax(np.bincount(codes, np.abs(values)))
    rows = codes == suspect
    own, rest = np.bincount(slots, values * rows), np.bincount(slots, values * ~rows)
    size = np.abs(own).sum()
    mismatch = np.abs(own - rest)[own != 0].sum() / size if size else np.inf
    label = (
        f"{quote(text_of(column.cells[suspect]))} in {quote(column.name)} "
        f"({column.place(column.first(suspect))})"
    )
    if named and mismatch <= _TOTAL_MISMATCH and len(named) == 1:
        notes.append(f"Left {label} out of the sum, since it is the total of the other rows.")
        return rows
    suspected = bool(named) or mismatch <= _TOTAL_MISMATCH
    listed = any(find_column(table, name, "where") == index for name in options.where or {})
    if suspected and not listed:
        cause = "is named like a total" if named else "matches the sum of the other rows"
        raise CaseFileError(
            f"{label} {cause}, so a sum would count cases twice. Choose it alone with "
            f"{option('where')}, or list there each value of {quote(column.name)} to add up."
        )
    if suspected or (mismatch <= _NEAR_TOTAL_MISMATCH and (own >= rest).all()):
        notes.append(f"The sum includes {label}, which looks like a total of the other rows.")
    return none


def _sum(
    found: Observations,
    times: np.ndarray,
    slots: np.ndarray,
    kept: np.ndarray,
    keys: list[int],
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    table, strict = found.table, options.combine == "sum"
    slots, values, rows = slots[kept], found.values[kept], found.rows[kept]
    known = ~np.isnan(values)
    sums = np.bincount(slots, np.where(known, values, 0), len(times)).astype(float)
    reported = np.bincount(slots[known], minlength=len(times))
    expected = np.bincount(slots, minlength=len(times))
    if keys and len(rows):
        parts = joint_codes([table.codes[rows, index] for index in keys])
        pairs = joint_codes([slots, parts])
        if strict and pairs.max() + 1 < len(pairs):
            twice = rows[pairs == np.argmax(np.bincount(pairs) > 1)]
            raise CaseFileError(
                f"The same time and labels stand on {table.places(twice)}, so a sum may count "
                f"cases twice. Remove one; or, if a later row corrects an earlier one, set "
                f"{option('combine', 'last')}. Only if they are separate cases, set "
                f"{option('combine', 'sum_present')}."
            )
        expected = np.maximum(expected, (parts.max() + 1) * (options.absent != "zero"))
        examples = table.cells[table.codes[rows[np.unique(parts, return_index=True)[1]]][:, keys]]
        shown = [quote(" / ".join(map(text_of, part))) for part in examples[:30]]
        notes.append(
            f"Summed {count(len(examples), 'part')} of {quoted([table.names[i] for i in keys])}: "
            f"{listing(shown, 30, len(examples))}."
        )
    else:
        notes.append("Summed the rows of each time.")
    partial = (reported < expected) & (reported > 0)
    when = listing([found.clock.show(time) for time in times[partial][:6]], total=partial.sum())
    cure = f"{option('combine', 'sum_present')} adds up what there is."
    if (dated := version_column(found, keys)) is not None:
        cure = versions_advice(table.names[dated])
        notes.append(f"The sum is over the dates in {quote(table.names[dated])}. {cure}")
    if strict and 2 * partial.sum() > len(times):
        raise CaseFileError(
            f"Most times lack a value for some part of the sum ({when}), and a missing value is "
            f"not zero. Narrow the parts with {option('where')}. {cure}"
        )
    if partial.any() and strict:
        notes.append(f"The sum is missing at {when}, where a part has no value. {cure}")
    elif partial.any():
        notes.append(f"At {when} a part has no value, and the sum is of the others.")
    return np.where((reported == 0) | (partial & strict), np.nan, sums)
