"""A column of times, with its format settled by the evidence in all of it."""

import datetime
from dataclasses import dataclass

import numpy as np

from fitting.cases import _words
from fitting.cases._dates import CERTAIN, Readings, date_readings, day_readings, period_readings
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._numbers import is_number, read_numbers
from fitting.cases._options import ReadOptions
from fitting.cases._table import Column, Table, text_of

UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
# Spreadsheet day numbers from 1954 to 2064. No outbreak is timed by such numbers by chance.
DAY_NUMBERS = (20_000, 60_000)
_FORMATS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "iso_week": "ISO weeks, dated by their Sunday",
    "mmwr_week": "MMWR weeks, dated by their Saturday",
    "month": "months, dated by their last day",
}
ISO_INSTEAD = (
    "If they are ISO weeks, which end on Sunday and which the WHO uses, set "
    f"{option('time_format', 'iso_week')}."
)


@dataclass(frozen=True)
class Clock:
    """What times mean: plain numbers, or ordinals of days that may stand for weeks or months."""

    dated: bool
    period: str | None = None
    #: Whether the file or an option says so. Dates a week apart may also be single days.
    stated: bool = True

    def show(self, time: float) -> str:
        return str(datetime.date.fromordinal(int(time))) if self.dated else text_of(float(time))


def as_dates(times: np.ndarray) -> np.ndarray:
    return (times - UNIX_EPOCH).astype(np.int64).astype("datetime64[D]")


def read_times(
    column: Column, related: list[int], table: Table, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, Clock]:
    """The time in each cell, or NaN for one that holds none."""
    numeric = np.fromiter(map(is_number, column.cells), bool, len(column.cells))
    found: dict[int, Readings] = {}
    for code in np.flatnonzero(~numeric).tolist():
        if readings := date_readings(column.cells[code]):
            found[code] = readings
    times = np.full(len(column.cells), np.nan)
    wanted = options.time_format
    if wanted in ("number", "spreadsheet") or numeric.sum() > len(found):
        codes = np.flatnonzero(numeric)
        blanked = np.where(numeric, column.cells, "")
        numbers = Column(column.name, blanked, column.codes, column.lines, column.unit)
        times[column.codes] = read_numbers(numbers, related, table, options, notes)
        if wanted == "number":
            return times[column.codes], Clock(dated=False)
        if wanted != "spreadsheet" and (packed := _packed_dates(times[codes], wanted)):
            found = dict(zip(codes.tolist(), packed, strict=True))
        elif wanted == "spreadsheet" or _are_day_numbers(column, times, options):
            times = np.floor(np.where((times > 60) & (times < 2e6), times, np.nan))
            times += table.epoch.toordinal()
            notes.append(f"Read {quote(column.name)} as a spreadsheet's day numbers.")
        else:
            return times[column.codes], Clock(dated=False)
    chosen = _settle_format(column, found, related, table, options, notes)
    for code, readings in found.items():
        times[code] = readings.get(CERTAIN) or readings.get(chosen) or np.nan
    if any(":" in text_of(column.cells[code]) for code in found):
        notes.append("Kept the dates as written, without their time of day.")
    period = "week" if chosen.endswith("week") else "month" if chosen == "month" else None
    return times[column.codes], Clock(dated=True, period=period)


def _packed_dates(numbers: np.ndarray, wanted: str | None) -> list[Readings]:
    """Readings of numbers such as 20200305 or 202010, if the whole column is of that kind."""
    if (numbers % 1 == 0).all():
        first, last = (1000, 3000) if wanted else (1800, 2200)
        if ((numbers > first * 10_000) & (numbers < last * 10_000)).all():
            return [day_readings(n // 10_000, n // 100 % 100, n % 100) for n in map(int, numbers)]
        if ((numbers > first * 100) & (numbers < last * 100) & (numbers % 100 <= 53)).all():
            return [period_readings(*divmod(n, 100)) for n in map(int, numbers)]
    return []


def _are_day_numbers(column: Column, numbers: np.ndarray, options: ReadOptions) -> bool:
    wanted, counting = options.time_format, options.combine == "count"
    code = int(np.argmax(~np.isnan(numbers)))
    if wanted:
        raise CaseFileError(
            f"{column.cite(code)} is a plain number, which does not fit "
            f"{option('time_format', wanted)}. If the year has a column of its own, give both "
            f"columns to {option('time')}, the year first."
        )
    if not DAY_NUMBERS[0] <= np.nanmin(numbers) <= np.nanmax(numbers) <= DAY_NUMBERS[1]:
        return False
    if _words.words(column.name) & (_words.DATED if counting else _words.DATE):
        return True
    raise CaseFileError(
        f"{column.cite(code)} may be a spreadsheet's number for a date, or a plain time. "
        f"Set {option('time_format', 'spreadsheet')} or {option('time_format', 'number')}."
    )


def _settle_format(
    column: Column,
    found: dict[int, Readings],
    related: list[int],
    table: Table,
    options: ReadOptions,
    notes: list[str],
) -> str:
    """The one format that fits every cell whose reading depends on a format."""
    found = {code: read for code, read in found.items() if read and CERTAIN not in read}
    if not found:
        return CERTAIN
    if (chosen := options.time_format) in _FORMATS:
        notes.append(f"Read the times as {_FORMATS[chosen]}.")
        return chosen
    formats, reason = list(_FORMATS), ""
    witness = example = next(iter(found))
    for code, readings in found.items():
        fitting = [name for name in formats if name in readings]
        if not fitting:
            raise CaseFileError(
                f"The times are written in two ways: {column.cite(witness)} is read as "
                f"{_FORMATS[formats[0]]}, but {column.cite(code)} as "
                f"{_FORMATS[next(iter(readings))]}. Correct one of them."
            )
        if set(formats) - set(fitting) - {"ymd"}:
            witness, reason = code, f"{column.cite(code)} shows"
        formats = fitting
    if "ymd" in formats and len(formats) > 1:
        # Nearly every dd/mm/yy is also a yy/mm/dd, but one that is scattered over the years.
        spans = {name: np.ptp([read[name] for read in found.values()]) for name in formats}
        if spans.pop("ymd") >= min(spans.values()):
            formats.remove("ymd")
    if len(formats) > 1:
        named = _named_formats(column.name, text_of(column.cells[example]), formats)
        if named != formats:
            formats, reason = named, f"{quote(column.name)} and {column.cite(example)} show"
    if formats == ["dmy", "mdy"]:
        others = [index for index in range(len(table.names)) if index not in related]
        if len(shown := _orders_in(table.block(others, ""))) == 1:
            ((order, cell),) = shown.items()
            formats, reason = [order], f"{cell} shows"
    for code, readings in found.items() if len(formats) > 1 else ():
        if len({readings[name] for name in formats}) > 1:
            choices = [
                f"{option('time_format', name)} for {datetime.date.fromordinal(readings[name])}"
                for name in formats
            ]
            meanings = " or ".join(_FORMATS[name].split(",")[0] for name in formats)
            raise CaseFileError(
                f"{column.cite(code)} is ambiguous: nothing in the file shows whether the "
                f"dates are {meanings}. Set {', or '.join(choices)}."
            )
    notes.append(f"Read the times as {_FORMATS[formats[0]]}, as {reason}.")
    if formats[0] == "mmwr_week" and "mmwr" not in column.name.lower():
        notes.append(ISO_INSTEAD)
    return formats[0]


def _named_formats(name: str, example: str, formats: list[str]) -> list[str]:
    """Narrow weeks and months down by the column's name and by the W of ISO 8601."""
    said = _words.words(name)
    if said & _words.MMWR_WEEK or {"epi", "week"} <= said:
        meant = ["mmwr_week"]
    elif said & {"iso", *_words.ISO_WEEK} or (
        "w" in example.lower() and not any(mark in example.lower() for mark in ("ew", "week", "wk"))
    ):
        meant = ["iso_week"]
    elif said & _words.WEEK:
        meant = ["iso_week", "mmwr_week"]
    elif said & _words.MONTH:
        meant = ["month"]
    else:
        meant = formats
    return [name for name in formats if name in meant] or formats


def _orders_in(block: Column) -> dict[str, str]:
    """For day first and month first, a cell that can only be read so."""
    shown: dict[str, str] = {}
    for code, cell in enumerate(block.cells):
        orders = set() if is_number(cell) else {"dmy", "mdy"} & set(date_readings(cell) or ())
        if len(orders) == 1 and (order := orders.pop()) not in shown:
            shown[order] = block.cite(code)
    return shown
