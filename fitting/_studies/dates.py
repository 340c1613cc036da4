"""Dates that would pass for arithmetic or for a number: 15/03/20 is not 0.25."""

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fitting._studies.data import Fitted, Piecewise, Spline, StudyData, StudyError, Walk
from fitting._studies.parameters import read_time
from fitting.cases._dates import date_readings
from fracjax.models import Expression, quoted

_FIGURES = re.compile(
    r"(?<![\w.])(?:\d{1,4} ?([-/.]) ?\d\d? ?\1 ?\d{1,4}|\d{1,4}[-/]\d{1,4}|\d{5,8})(?![\w.])",
    re.ASCII,
)
_AFTER_TIME = re.compile(r"(?<![\w.])t\s*-[\s(]*$|\b(?:min|max)\(\s*t\s*,\s*$")
_BEFORE_TIME = re.compile(r"[\s)]*-\s*t(?![\w.])")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
# A reading this many days from the study's start is no coincidence.
_NEAR = range(-366, 3660)


def refuse_disguised_dates(study: StudyData) -> None:
    """Raise a `StudyError` if any number or expression of the study is a date in disguise."""
    entries = list(_entries(study))
    times: set[str] = set()
    # A name is a time if it is a break, is set against `t`, or defines a name that is one.
    while (found := _time_names(entries, times)) != times:
        times = found
    for key, name, value, is_time in entries:
        refuse_date(key, value, study.start, is_time or name in times)
    if not isinstance(study.start, datetime.date):
        refuse_date("model.start", study.start, 0.0, True)


def typed_time(key: str, value: Any, study: StudyData) -> float:
    """A date or a number that a user gave as a time, on the model's clock."""
    refuse_date(key, value, study.start, True)
    return read_time(key, value, study)


def refuse_date(key: str, value: Any, start: Any, is_time: bool = False, cure: str = "") -> None:
    """Refuse a number or an expression that holds a date. `is_time` if it stands for a time.

    `cure` replaces the advice, where the study itself can no longer be edited.
    """
    if isinstance(value, int | float) and is_time and abs(value) < 1e9 and value % 1 == 0:
        if _is_packed_date(str(int(value)), start):
            raise _mistake(key, str(int(value)), start, alone=True)
    elif isinstance(value, str):
        text = value.strip()
        worded = re.search("[a-zA-Z]", text) and not re.search(r"[-/] | [-/]", text)
        if worded and date_readings(text) and (is_time or " " in text):
            raise _mistake(key, text, start, alone=True)
        for match in _FIGURES.finditer(text):
            if _is_date(match[0], start, is_time or _set_against_time(text, *match.span())):
                raise _mistake(key, match[0], start, alone=match[0] == text, instead=cure)


def _entries(study: StudyData) -> Iterator[tuple[str, str, Any, bool]]:
    """Every number and expression: its key, its name if it has one, and whether it is a time."""
    tables: dict[str, Mapping[str, Any]] = {
        "parameters": study.parameters,
        "initial": study.initial,
    }
    for name, region in study.regions.items():
        tables[f"regions.{name}.parameters"] = region.parameters
        tables[f"regions.{name}.initial"] = region.initial
    for prefix, table in tables.items():
        for name, value in table.items():
            yield from _parts(f"{prefix}.{name}", name, value, False)
    for name, flow in study.model.arguments["flows"].items():
        yield f"flows.{name}.rate", "", getattr(flow.rate, "text", flow.rate), False
    for number, observation in enumerate(study.observations, 1):
        for field in ("level", "incidence", "delay"):
            yield f"observe[{number}].{field}", "", getattr(observation, field), False
    for number, event in enumerate(study.events, 1):
        for field in ("at", "when", "amount"):
            given = getattr(event, field, None)
            for item in given if isinstance(given, list | tuple) else [given]:
                yield from _parts(f"event[{number}].{field}", "", item, field == "at")
    yield from _parts("model.start", "", study.fitted_start, True)


def _parts(key: str, name: str, value: Any, is_time: bool) -> Iterator[tuple[str, str, Any, bool]]:
    if isinstance(value, Fitted):
        for field in ("start", "min", "max"):
            yield f"{key}.{field}", name, getattr(value, field), is_time
    elif isinstance(value, Walk):
        yield from _parts(f"{key}.walk", "", value.walk, False)
    elif isinstance(value, Piecewise | Spline):
        for field, items in vars(value).items():
            for index, item in enumerate(items if isinstance(items, list | tuple) else ()):
                yield from _parts(f"{key}.{field}[{index}]", "", item, field != "values")
    else:
        yield key, name, value, is_time


def _time_names(entries: Iterable[tuple[str, str, Any, bool]], known: set[str]) -> set[str]:
    return known | {
        found
        for _, name, text, is_time in entries
        if isinstance(text, str)
        for found in Expression.names_in(text)
        if is_time or name in known or _is_set_against_time(text, found)
    }


def _is_set_against_time(text: str, name: str) -> bool:
    places = re.finditer(rf"(?<![\w.]){re.escape(name)}(?!\w)", text)
    return any(_set_against_time(text, *place.span()) for place in places)


def _set_against_time(text: str, begin: int, end: int) -> bool:
    return bool(
        _AFTER_TIME.search(text[max(0, begin - 40) : begin]) or _BEFORE_TIME.match(text, end)
    )


def _is_date(text: str, start: Any, is_time: bool) -> bool:
    """Whether figures are a date, where 1/70/365 and 1000-10 may well be the sums they seem."""
    parts = re.findall(r"\d+", text)
    if len(parts) == 1:
        return is_time and _is_packed_date(text, start)
    if any(len(part) == 2 and part[0] == "0" for part in parts) or text.count(".") == 2:
        return True
    days = (date_readings(text.replace(" ", "")) or {}).values()
    if " " in text:
        return is_time and len(parts[0]) == 4 and _any_near(days, start)
    if len(parts) == 3:
        iso = re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", text) is not None
        return bool(days) and (is_time or iso or (parts[0] != "1" and _any_near(days, start)))
    if not is_time:
        return False
    low, high = sorted(map(int, parts))
    day_and_month = "/" in text and parts[0] != "1" and 1 <= low <= 12 and high <= 31
    with_year = bool(days) and 1900 <= high <= 2100
    return with_year or (day_and_month and isinstance(start, datetime.date))


def _is_packed_date(digits: str, start: Any) -> bool:
    """Whether a whole number is 20200315, 15032020, 200315, 202003 or a spreadsheet's day."""
    if not digits.isdigit() or not 5 <= len(digits) <= 8:
        return False
    long, short = digits.zfill(8), digits.zfill(6)
    year_first = f"{long[:4]}-{long[4:6]}-{long[6:]}"
    if not isinstance(start, datetime.date):
        return start < 1e6 and long[:2] in ("19", "20") and bool(date_readings(year_first))
    spellings = [year_first, f"{long[:2]}/{long[2:4]}/{long[4:]}"]
    if len(digits) == 6:
        spellings += [f"{short[:2]}/{short[2:4]}/{short[4:]}", f"{short[:4]}-{short[4:]}"]
    days = [day for text in spellings for day in (date_readings(text) or {}).values()]
    # A round number of days, such as 45000, is more likely meant as it stands.
    serial = [_SPREADSHEET_EPOCH + int(digits)] * (int(digits) % 100 != 0)
    return _any_near([*days, *serial], start) and int(digits) % 10_000 != 0


def _any_near(days: Iterable[int], start: Any) -> bool:
    return isinstance(start, datetime.date) and any(
        day - start.toordinal() in _NEAR for day in days
    )


def _mistake(key: str, text: str, start: Any, alone: bool, instead: str = "") -> StudyError:
    days = set((date_readings(text.replace(" ", "")) or {}).values())
    days = {day for day in days if _any_near([day], start)} or days
    date = datetime.date.fromordinal(min(days)) if len(days) == 1 else "YYYY-MM-DD"
    cure = "Write a date as YYYY-MM-DD, without quotes."
    if not alone:
        cure = (
            f"An expression cannot hold one: declare it under [parameters], as in `day = {date}` "
            "(YYYY-MM-DD, without quotes), and write `day` here."
        )
    cure = instead or cure
    if not isinstance(start, datetime.date) and key != "model.start":
        cure += " Dates need a model.start that is a date."
    if re.fullmatch(r"[\d /-]+", text) and not text.isdigit():
        first = re.split("[ /-]", text)[0]
        cure += f" If it is arithmetic, write its first number as {int(first)}.0."
    return StudyError(f"{key}: {quoted(text)} looks like a date, and is not read as one. {cure}")
