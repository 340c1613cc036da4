"""Times written without their year: days, weeks or months, alone or beside a season."""

import datetime
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fitting.cases import _words
from fitting.cases._dates import date_readings, with_year
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._numbers import is_number
from fitting.cases._options import ReadOptions
from fitting.cases._table import Cell, Column, text_of
from fitting.cases._times import ISO_INSTEAD

# A leap year with 53 weeks, in which every day and week exists.
FULL_YEAR = 2020
_PERIODS = {"week": 53, "month": 12}


def season_year(cell: Cell) -> int | None:
    """The first year of a season such as 2019/20, 2019-2020 or 19/20."""
    match = re.fullmatch(r"(\d\d(?:\d\d)?) ?[-/_\u2013] ?(\d\d(?:\d\d)?)", text_of(cell))
    if not match or (int(match[1]) + 1 - int(match[2])) % 100:
        return None
    year = int(match[1])
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def period_named(name: str) -> str | None:
    said = _words.words(name)
    return "week" if said & _words.WEEK else "month" if said & _words.MONTH else None


def lacks_year(cell: Cell) -> bool:
    """Whether a cell would be a date, a week or a month if it had its year."""
    undated = isinstance(cell, str) and not cell.isdigit() and not date_readings(cell)
    return undated and bool(date_readings(with_year(cell, FULL_YEAR)))


def ask_for_year(cited: str) -> CaseFileError:
    return CaseFileError(
        f"{cited} needs its year. Give that of the earliest row with {option('year')}; later "
        "rows run on into the next."
    )


def check_no_wrap(column: Column, rows: np.ndarray, numbers: np.ndarray) -> None:
    """Refuse plain numbers that are really days of a month, or that begin again at New Year."""
    texts = [text_of(column[row]) for row in rows[:400]]
    if _words.words(column.name) & _words.DATE and all(
        re.fullmatch(r"\d\d?\.\d\d", text) and lacks_year(text) for text in texts
    ):
        raise ask_for_year(column.cite(column.codes[rows[0]]))
    order = pd.unique(numbers)
    steps = np.diff(order)
    period = period_named(column.name)
    last = {"week": 40, "month": 9}.get(period or "", 52)
    rising = len(steps) < 2 or 2 * (steps > 0).sum() >= len(steps)
    against = np.flatnonzero(steps < 0 if rising else steps > 0)
    if len(against) != 1 or (order % 1).any() or order.min() < 0:
        return
    before, after = order[against[0]], order[against[0] + 1]
    ends = {before, after} == {order.min(), order.max()}
    daily = bool(_words.words(column.name) & _words.DAY) and order.max() in (
        *range(28, 32),
        365,
        366,
    )
    if ends and (last <= order.max() <= _PERIODS.get(period or "", 53) or daily):
        place = column.place(rows[np.argmax(numbers == after)])
        cure = (
            f"Give the earliest row's year with {option('year')}, or a column of years to "
            f"{option('time')}, the year first."
        )
        if daily:
            cure = f"Give the date of the first row with {option('first_time')}, or write dates."
        raise CaseFileError(
            f"{quote(column.name)} goes from {before:g} to {after:g} on {place}, as at the turn of "
            f"a year or a month, so sorting would put the rows out of order. {cure} If they are "
            "only unsorted, sort them in the file."
        )


def add_years(
    column: Column, rows: np.ndarray, groups: np.ndarray, options: ReadOptions, notes: list[str]
) -> tuple[Column, ReadOptions]:
    """The column with a year in each of these rows: whichever puts it nearest the row before.

    A time that recurs as the rows' `groups` change begins the same span again, for another place.
    """
    period = period_named(column.name)
    readings = {
        code: date_readings(with_year(column.cells[code], FULL_YEAR)) or {}
        for code in pd.unique(column.codes[rows]).tolist()
        if not date_readings(column.cells[code])
    }
    if not (readings := {code: read for code, read in readings.items() if read}):
        raise CaseFileError(
            f"No time in {quote(column.name)} lacks only its year. Leave out {option('year')}."
        )
    formats = set.intersection(*map(set, readings.values())) - {"ymd"}
    if {"iso_week", "month"} & formats and is_number(column.cells[min(readings)]):
        if period is None and options.time_format is None:
            raise CaseFileError(
                f"{quote(column.name)} may hold weeks or months. Set {option('time_format')}."
            )
        options = weeks_or_months(period, options, column.name, notes)
    elif "iso_week" in formats:
        options = weeks_or_months("week", options, column.name, notes)
    chosen = options.time_format if options.time_format in formats else min(formats, default="")
    new_year = datetime.date(FULL_YEAR, 1, 1).toordinal()
    shares = {
        code: (read.get(chosen, min(read.values())) - new_year) / 366
        for code, read in readings.items()
    }
    years: dict[int, int] = {}
    first_seen: dict[int, int] = {}
    position, group = None, None
    for row in rows.tolist():
        if (code := int(column.codes[row])) in shares:
            year = 0 if position is None else round(position - shares[code])
            year = first_seen[code] if code in first_seen and groups[row] != group else year
            years[row], position, group = year, year + shares[code], groups[row]
            first_seen.setdefault(code, year)
    shift = (options.year or 0) - min(years.values())
    last = max(years.values()) + shift
    span = f"{options.year}" if last == options.year else f"{options.year} to {last}"
    notes.append(f"Took the times to lie in {span}, by {option('year')} and the order of the rows.")
    texts = {row: with_year(column[row], year + shift) for row, year in years.items()}
    return _rewritten(column, texts), options


def add_seasons(
    seasons: Column, column: Column, options: ReadOptions, notes: list[str]
) -> tuple[Column, ReadOptions]:
    """A column of weeks or months, with the year that each has within its season."""
    first_years = np.array([season_year(cell) or 0 for cell in seasons.cells])[seasons.codes]
    numbers = np.array([_period_number(cell) for cell in column.cells])[column.codes]
    rows = np.flatnonzero((first_years > 0) & (numbers > 0))
    named = any(text_of(cell).isalpha() for cell in column.cells[column.codes[rows[:1]]])
    period = "month" if named or options.time_format == "month" else period_named(column.name)
    most = _PERIODS[period or "week"]
    orders = {
        year: pd.unique(numbers[rows][first_years[rows] == year])
        for year in pd.unique(first_years[rows]).tolist()
    }
    openings = {year: _opening(order, most) for year, order in orders.items()}
    usual = min(filter(None, openings.values()), default=None)
    for year, order in orders.items():
        if openings[year] is None and usual is None and len(order) > 0.75 * most:
            raise CaseFileError(
                f"The rows do not show where in {quote(column.name)} the season of {year} begins. "
                "Put them in order of time, or write the year in place of the season."
            )
        late = order.min() > most / 2 and (usual is None or order.max() >= usual)
        openings[year] = openings[year] or (order.min() if late else usual or most + 1)
    notes.append(f"Took each year from the season in {quote(seasons.name)}.")
    texts = {
        row: with_year(column[row], year + int(numbers[row] < openings[year]))
        for row, year in zip(rows.tolist(), first_years[rows].tolist(), strict=True)
    }
    return _rewritten(column, texts), weeks_or_months(period, options, column.name, notes)


def _period_number(cell: Cell) -> int:
    text = text_of(cell).lower().removesuffix(".0")
    digits = re.fullmatch(r"[a-z .-]{0,6}(\d\d?)", text)
    return int(digits[1]) if digits else _words.MONTHS.get(text, 0)


def _opening(order: np.ndarray, most: int) -> int | None:
    """The week or month with which a season begins, if it runs across New Year."""
    for run in (order, order[::-1]):
        if (np.diff(run) < 0).sum() == 1 and run[-1] < run[0] and len(run) > 2:
            return int(run[0])
    ascending = np.sort(order)
    gaps = np.diff(ascending)
    if len(gaps) and gaps.max() > ascending[0] + most - ascending[-1]:
        return int(ascending[gaps.argmax() + 1])
    return None


def weeks_or_months(
    period: str | None, options: ReadOptions, name: str, notes: list[str]
) -> ReadOptions:
    if options.time_format is not None:
        return options
    said = _words.words(name)
    if period == "month" or said & _words.MMWR_WEEK or "epi" in said:
        if period != "month":
            notes.append(ISO_INSTEAD)
        return replace(options, time_format="month" if period == "month" else "mmwr_week")
    notes.append(f"If the weeks run from Sunday, set {option('time_format', 'mmwr_week')}.")
    return replace(options, time_format="iso_week")


def _rewritten(column: Column, texts: dict[int, str]) -> Column:
    cells = column.cells[column.codes]
    cells[list(texts)] = list(texts.values())
    codes, distinct = pd.factorize(cells)
    return replace(column, cells=distinct, codes=codes)
