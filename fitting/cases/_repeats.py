"""What to advise where a time has several rows. A sum is right only for parts of one whole."""

import itertools
import re

import numpy as np
import pandas as pd

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, listing, option, quote, quoted
from fitting.cases._layout import (
    COUNT_ROWS,
    DATE,
    NUMBER,
    column_kind,
    describes_patients,
    holds_seasons,
)
from fitting.cases._select import Observations
from fitting.cases._table import fold, joint_codes, text_of
from fitting.cases._years import period_named


def several_rows(
    found: Observations, slots: np.ndarray, labels: list[int], keys: list[int]
) -> CaseFileError:
    """`labels` are the columns that vary within a time, and `keys` those that tell rows apart."""
    clash = np.flatnonzero(slots == np.argmax(np.bincount(slots) > 1))
    table, rows = found.table, pd.unique(found.rows[clash])
    start = (
        f"There are {len(clash)} values for {found.clock.show(found.times[clash[0]])}, on "
        f"{table.places(rows)}."
    )
    versions = version_column(found, labels)
    advice = (
        (
            versions is not None
            and _words.names_versions(name := table.names[versions])
            and versions_advice(name)
        )
        or _part_of_the_time(found, slots, labels)
        or _line_list(found)
        or (_labelled(found, slots, keys) if keys else _unlabelled(found, slots))
    )
    return CaseFileError(f"{start} {advice}")


def version_column(found: Observations, labels: list[int]) -> int | None:
    """The one among these that may say when each count was published."""
    table = found.table
    named = [index for index in labels if _words.names_versions(table.names[index])]
    dated = [index for index in labels if column_kind(table, index) == DATE]
    dated = [index for index in dated if not _words.words(table.names[index]) & _words.ENDS]
    return (named or dated)[0] if len(named or dated) == 1 else None


def versions_advice(name: str) -> str:
    return (
        f"If {quote(name)} tells versions of one count apart, they must not be added. Take the "
        f"latest version with {option('combine', 'latest')}, or choose one with {option('where')}. "
        f"To keep them all, name that column in {option('versions')}."
    )


def overlapping(labels: np.ndarray) -> tuple[str, str] | None:
    """Two labels that are ranges of ages with more than an end in common, such as 65+ and 80+."""
    ranges = []
    for label in map(text_of, labels[:200]):
        text = re.sub(
            r"(?<![a-z])a(?=\d)|\b(?:age[sd]?|years?|yrs?|y|jahre|anni)\b| ", "", fold(label)
        )
        if match := re.fullmatch(r"(\d\d?)(?:[-\u2013]|to)(\d{1,3})", text):
            ranges.append((int(match[1]), int(match[2]), label))
        elif match := re.fullmatch(r"(?:>=?|\u2265|over)(\d\d?)|(\d\d?)(?:\+|plus|andover)", text):
            ranges.append((int(match[1] or match[2]), 999, label))
        elif match := re.fullmatch(r"(?:<=?|\u2264|under)(\d\d?)", text):
            ranges.append((0, int(match[1]), label))
    pairs = itertools.pairwise(sorted(each for each in ranges if each[0] < each[1]))
    return next(((a[2], b[2]) for a, b in pairs if b[0] < a[1]), None)


def _part_of_the_time(found: Observations, slots: np.ndarray, labels: list[int]) -> str | None:
    """Advice where the times are years or weeks, and another column holds the rest of them."""
    table = found.table
    if (found.clock.dated and not found.clock.period) or not found.time_name:
        return None
    years = bool(_words.words(found.time_name) & _words.YEAR) and not found.clock.dated
    for index in found.labels:
        name, codes = table.names[index], table.codes[found.rows, index]
        if joint_codes([slots, codes]).max() == slots.max():
            continue
        said = set(fold(name).split()) - _words.QUALIFIERS
        named = bool(said) and said <= _words.TIME | _words.SEASON
        numbered = years and column_kind(table, index) == NUMBER
        if named or numbered or holds_seasons(table, index):
            cure = "give the columns of year and week, or of year, month and day, to"
            cure = f"{cure} {option('time')}, in that order"
            if named:
                return f"{quote(name)} holds another part of the time: {cure}."
            return (
                f"The rows differ in {quote(name)}. If that is part of the time, {cure}. "
                f"Otherwise choose among them with {option('where')}."
            )
    if period_named(found.time_name) and not found.clock.dated and not labels:
        return f"If they are of different years, give the earliest with {option('year')}."
    return None


def _line_list(found: Observations) -> str | None:
    serial = len(found.values) > 2 and (np.diff(np.sort(found.values)) == 1).all()
    if describes_patients(found.name) or serial:
        return f"The numbers in {quote(found.name)} seem to count nothing. {COUNT_ROWS}"
    return None


def _labelled(found: Observations, slots: np.ndarray, keys: list[int]) -> str:
    table = found.table
    shown = {index: list(map(text_of, table.column(index).cells)) for index in keys}
    differences = [f"{quote(table.names[i])} ({quoted(cells, 4)})" for i, cells in shown.items()]
    advice = f"The rows differ in {listing(differences)}. Choose among them with {option('where')}"
    for cells in (table.cells[np.unique(table.codes[found.rows, index])] for index in keys):
        if pair := overlapping(cells):
            return f"{advice}. The groups {quoted(pair)} overlap, so they must not all be added."
    if (versions := version_column(found, keys)) is not None:
        return f"{advice}. {versions_advice(table.names[versions])}"
    groups = joint_codes([slots, *(table.codes[found.rows, index] for index in keys)])
    alike = groups.max() + 1 < len(groups)
    if alike or any(describes_patients(table.names[index]) for index in found.labels):
        return (
            f"{advice}. {COUNT_ROWS} Only if {quote(found.name)} counts cases, add it up with "
            f"{option('combine', 'sum')}."
        )
    said = {fold(name) for index in keys for name in [table.names[index], *shown[index][:20]]}
    if said & _words.MEASURES or any(column_kind(table, index) == DATE for index in keys):
        return f"{advice}."
    return (
        f"{advice} or, if they are parts of one whole, add them up with {option('combine', 'sum')}."
    )


def _unlabelled(found: Observations, slots: np.ndarray) -> str:
    repeated = joint_codes([slots, pd.factorize(found.values)[0] + 1]).max() == slots.max()
    if repeated and not (found.values == 1).all():
        return f"They repeat each other. Keep one with {option('combine', 'first')}."
    return (
        f"No label tells them apart. If a later row corrects an earlier one, set "
        f"{option('combine', 'last')}; if they are parts of one count, {option('combine', 'sum')}. "
        f"{COUNT_ROWS}"
    )
