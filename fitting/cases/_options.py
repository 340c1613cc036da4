"""The options of the reader, checked as they come from TOML, flags or Python."""

import codecs
import datetime
import difflib
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from fitting.cases._errors import CaseFileError, option, quote, quoted

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
CHOICES = {
    "decimal": (".", ","),
    "time_format": ("dmy", "mdy", "ymd", "iso_week", "mmwr_week", "month", "spreadsheet", "number"),
    "dated_by": ("last_day", "first_day"),
    "combine": ("sum", "sum_present", "first", "last", "latest", "count"),
    "absent": ("missing", "zero"),
    "negatives": ("keep", "drop", "zero", "spread"),
    "week_ends": WEEKDAYS,
}
SINCE_LAST = "since_last"
_EXCLUSIVE = (
    ("first_time", "time"),
    ("first_time", "year"),
    ("covers", "cumulative"),
    ("absent", "cumulative"),
    ("absent", "covers"),
    ("versions", "combine"),
    ("versions", "first_time"),
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a series.

    The fields are the keywords of `read_cases`, keys of a study's `[[observe]]` table and, with
    dashes, the flags of `fracjax data`. `None` means: tell from the file, or refuse.

    Attributes:
        column: The column of values. Where dates run along the header, the row's label.
        time: The column of times, or a list of the columns of year and week, or of year, month
            and day.
        where: Keeps the rows in which each named column has the value, or one of a list.
        sheet: The name of a workbook's sheet, or of a file in a zip archive.
        header_line: The line, from 1, that names the columns; 0 if there is none.
        encoding: The text encoding, such as `"cp1250"`.
        separator: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`. The other one marks thousands.
        time_format: `"dmy"`, `"mdy"`, `"ymd"`, `"iso_week"`, `"mmwr_week"`, `"month"`,
            `"spreadsheet"` (day numbers) or `"number"`.
        dated_by: Whether weekly or monthly dates are each period's `"last_day"` or `"first_day"`.
        missing: Further cell texts that stand for a missing value, such as `"-99"` or `"<5"`.
        combine: For several rows of one time, take their `"sum"`, which is missing where a part is;
            `"sum_present"`, the sum of what there is; the `"first"`; the `"last"`; or the
            `"latest"`, by a column of the dates of publication. Or
            `"count"` the rows, as in a line list, with 0 for the times between that have none.
        cumulative: The values are running totals; turn them into new counts. A rise across a
            gap is one count that covers the gap.
        negatives: `"keep"` negative values, `"drop"` them as missing, set them to `"zero"`, or
            `"spread"` each over the earlier counts in proportion, which keeps the total.
        since: The first time to keep, a date or a number.
        until: The last time to keep.
        weekly: Sum counts over whole weeks.
        week_ends: The last weekday of those weeks. Where no count ends on it, a week ends with its
            last report.
        covers: How long an interval each count covers, if not the step between reports: a number,
            a column of numbers or of first days, or `"since_last"` for all the time since the
            value before.
        year: The year of the earliest row, where dates, weeks or months are written without one.
        first_time: The time of the first row, a date or a number, where no column holds times.
        time_step: From one such row to the next: a number, `"day"`, `"week"` or `"month"`; else 1.
        absent: With `"zero"`, an empty cell, a dash, and a time between two rows that has none,
            each count 0.
        versions: The column of dates of publication, where counts were revised. The series is the
            latest version, and keeps the earlier ones for backtests.
    """

    column: str | None = None
    time: str | tuple[str, ...] | None = None
    where: Mapping[str, Any] | None = None
    sheet: str | None = None
    header_line: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    dated_by: str | None = None
    missing: tuple[str, ...] = ()
    combine: str | None = None
    cumulative: bool = False
    negatives: str = "keep"
    since: datetime.date | float | None = None
    until: datetime.date | float | None = None
    weekly: bool = False
    week_ends: str = "sunday"
    covers: float | str | None = None
    year: int | None = None
    first_time: datetime.date | float | None = None
    time_step: float | str | None = None
    absent: str = "missing"
    versions: str | None = None

    def __post_init__(self) -> None:
        # Values are stored in plain forms, so `dataclasses.asdict` gives them back as options.
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                check = _choice if field.name in CHOICES else _CHECKS[field.name]
                object.__setattr__(self, field.name, check(field.name, value))
        since: Any = self.since
        until: Any = self.until
        if since is not None and until is not None:
            if type(since) is not type(until):
                raise CaseFileError("`since` and `until` must both be dates or both be numbers.")
            if since > until:
                raise CaseFileError(f"`since` ({since}) is later than `until` ({until}).")
        given = {f.name for f in fields(self) if getattr(self, f.name) != f.default}
        for name, needed in (("week_ends", "weekly"), ("time_step", "first_time")):
            if name in given and needed not in given:
                raise CaseFileError(f"{option(name)} has no effect without {option(needed)}.")
        for name, other in _EXCLUSIVE:
            if {name, other} <= given:
                raise CaseFileError(f"Give {option(name)} or {option(other)}, not both.")
        if self.combine == "count" and (clash := given & {"cumulative", "covers", "first_time"}):
            raise CaseFileError(
                f"{option('combine', 'count')} counts the rows of each time. Leave out "
                f"{option(min(clash))}."
            )

    @classmethod
    def _from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        names = [field.name for field in fields(cls)]
        for key in keywords:
            if key not in names:
                close = difflib.get_close_matches(key, names, 1)
                hint = f"Did you mean `{close[0]}`?" if close else f"Use {', '.join(names)}."
                raise CaseFileError(f"{quote(key)} is not an option for case files. {hint}")
        return cls(**keywords)


def names_in(options: ReadOptions, *, values: bool = False) -> list[str]:
    """The columns that the options name and, with `values`, the labels in `where` too."""
    where = options.where or {}
    named = [
        options.column,
        options.time,
        options.versions,
        *where,
        *(where.values() if values else ()),
    ]
    return [name for item in named if item is not None for name in _texts("", item)]


def _wrong(name: str, value: object, wanted: str) -> CaseFileError:
    return CaseFileError(f"{option(name)} must be {wanted}, not {value!r:.80}.")


def _choice(name: str, value: object) -> str:
    if isinstance(value, str) and value.lower() in CHOICES[name]:
        return value.lower()
    raise _wrong(name, value, "one of " + quoted(CHOICES[name], 10))


def _switch(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise _wrong(name, value, "true or false")


def _text(name: str, value: object) -> str:
    if isinstance(value, str | numbers.Real | datetime.date | np.bool_):
        return str(value)
    raise _wrong(name, value, "text")


def _texts(name: str, value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(_text(name, item) for item in items)


def _time(name: str, value: object) -> str | tuple[str, ...]:
    columns = _texts(name, value)
    if not 1 <= len(columns) <= 3:
        raise _wrong(name, value, "a column, or those of year and week, or of year, month and day")
    return columns[0] if len(columns) == 1 else columns


def _where(name: str, value: object) -> dict[str, str | tuple[str, ...]]:
    if not isinstance(value, Mapping):
        raise _wrong(name, value, 'a table of columns and values, such as {region = "North"}')
    wanted = {_text(name, key): _texts(name, item) for key, item in value.items()}
    if not all(wanted.values()):
        raise _wrong(name, value, "a table with at least one value for each column")
    return {key: items[0] if len(items) == 1 else items for key, items in wanted.items()}


def _line(name: str, value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and 0 <= value < 2**31:
        return int(value)
    raise _wrong(name, value, "a line number from 1, or 0 for no header")


def _encoding(name: str, value: Any) -> str:
    try:
        name_in_python = codecs.lookup(value).name
        # Python's own codecs are no file encodings, and punycode takes quadratic time.
        if "a".encode(value) and not re.search("escape|idna|punycode", name_in_python):
            return value
    except (LookupError, TypeError, ValueError):
        pass
    raise _wrong(name, value, 'a text encoding, such as "utf-8", "cp1252" or "utf-16"')


def _separator(name: str, value: object) -> str:
    if isinstance(value, str):
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
        if len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n\0':
            return mark
    raise _wrong(name, value, 'one punctuation mark, "tab" or "space"')


def _moment(name: str, value: Any) -> datetime.date | float:
    try:
        if isinstance(value, np.datetime64):
            value = str(value.astype("datetime64[D]"))
        if isinstance(value, datetime.date):
            return datetime.date(value.year, value.month, value.day)
        if isinstance(value, str) and value.count("-") == 2:
            return datetime.date.fromisoformat(value.strip())
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise _wrong(name, value, "a date as YYYY-MM-DD, or a number")


def _positive(value: Any) -> float | None:
    try:
        return float(value) if not isinstance(value, bool) and 0 < float(value) < 1e15 else None
    except (TypeError, ValueError, OverflowError):
        return None


def _covers(name: str, value: object) -> float | str:
    if length := _positive(value):
        return length
    if isinstance(value, str) and not re.fullmatch(r"[-\d.]*", value):
        return value
    raise _wrong(name, value, f'a positive number, a column, or "{SINCE_LAST}"')


def _year(name: str, value: object) -> int:
    if (year := _positive(value)) and year.is_integer() and 1000 <= year <= 3000:
        return int(year)
    raise _wrong(name, value, "a year of four digits")


def _step(name: str, value: object) -> float | str:
    if isinstance(value, str) and value.lower() in ("day", "week", "month"):
        return value.lower()
    if step := _positive(value):
        return step
    raise _wrong(name, value, 'a positive number, "day", "week" or "month"')


_CHECKS = {
    "column": _text,
    "time": _time,
    "where": _where,
    "sheet": _text,
    "versions": _text,
    "header_line": _line,
    "encoding": _encoding,
    "separator": _separator,
    "missing": _texts,
    "cumulative": _switch,
    "since": _moment,
    "until": _moment,
    "weekly": _switch,
    "covers": _covers,
    "year": _year,
    "first_time": _moment,
    "time_step": _step,
}
