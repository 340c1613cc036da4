"""Every date that the text of one cell can mean."""

import calendar
import datetime
import re
from collections.abc import Callable

from fitting.cases._table import Cell, fold, text_of
from fitting.cases._words import MONTHS

# The key of a reading that no choice of format can change.
CERTAIN = "certain"

_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|uhr)? ?"
    r"(?:z|utc|gmt|[a-z]{1,2}[sd]?t)? ?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch)\.?,? "
)
_W = r"(?:w|wk|week|kw|cw|ew|se?|sem|woche|semana|semaine|settimana)[ .-]?"
_triple = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?", re.ASCII).fullmatch
_east_asian = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]").fullmatch
_year_week = re.compile(rf"(\d{{4}})[-/, ]{{0,2}}{_W}(\d\d?)(?:-([1-7]))?").fullmatch
_week_year = re.compile(rf"{_W}(\d\d?)[-/, ]{{1,2}}(\d{{4}})").fullmatch
_year_period = re.compile(r"(\d{4})[-/ ](\d\d?)").fullmatch
_period_year = re.compile(r"(\d\d?)[-/](\d{4})").fullmatch
_year_month = re.compile(r"(\d{4})-?m(\d\d?)").fullmatch
_FILLERS = frozenset(["st", "nd", "rd", "th", "er", "of", "de", "del"])

Readings = dict[str, int]


def date_readings(cell: Cell) -> Readings | None:
    """The day, as an ordinal, that a cell means under each `time_format` that fits it.

    Empty for a date that is impossible or lacks its year, and None for a cell that does not look
    like one. Numbers are not dates here: only their whole column can show that they are.
    """
    if not isinstance(cell, str) or not 5 <= len(cell) <= 60:
        return None
    text = cell.lower().replace("_", " ") if cell.isascii() else _fold_latin(cell)
    if ":" in text:
        text = _CLOCK.sub("", text)
    text = _WEEKDAY.sub("", text)
    if match := _triple(text):
        return _numeric_date(match[1], match[3], match[4])
    if match := _east_asian(text):
        return _numeric_date(*match.groups())
    if match := _year_week(text):
        if match[3]:
            week_date = int(match[1]), int(match[2]), int(match[3])
            return _possible({CERTAIN: _ordinal(datetime.date.fromisocalendar, *week_date)})
        return _weeks(int(match[1]), int(match[2]))
    if match := _week_year(text):
        return _weeks(int(match[2]), int(match[1]))
    if match := _year_month(text):
        return _possible({"month": _month_end(int(match[1]), int(match[2]))})
    if match := _year_period(text):
        return period_readings(int(match[1]), int(match[2]))
    if match := _period_year(text):
        return period_readings(int(match[2]), int(match[1]))
    if re.fullmatch(r"\d\d?/\d\d?|\d\d?\. ?\d\d?\.", text):
        return {}
    return _named_month(text)


def with_year(cell: Cell, year: int) -> str:
    """The text of a day, a week or a month that lacks its year, with that year added."""
    text = _WEEKDAY.sub("", _CLOCK.sub("", _fold_latin(text_of(cell)))).removesuffix(".0")
    if match := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\.?", text):
        return f"{match[1]}/{match[3]}/{year}"
    if match := re.fullmatch(rf"(?:{_W})?(\d\d?)", text):
        return f"{year}-{match[1]}" if text.isdigit() else f"{year} week {match[1]}"
    return f"{text} {year}"


def period_readings(year: int, number: int) -> Readings:
    """The last day of a year's week or month of that number."""
    return _weeks(year, number) | _possible({"month": _month_end(year, number)})


def day_readings(year: int, month: int, day: int) -> Readings:
    return _possible({CERTAIN: _ordinal(datetime.date, year, month, day)})


def _fold_latin(cell: str) -> str:
    return cell if _east_asian(cell) else fold(cell.replace("\u2013", "-").replace("\u2010", "-"))


def _ordinal(make: Callable[[int, int, int], datetime.date], *parts: int) -> int:
    """A day's ordinal, or 0 if there is no such day."""
    try:
        return make(*parts).toordinal() if 1000 <= parts[0] <= 9000 else 0
    except ValueError:
        return 0


def _possible(readings: Readings) -> Readings:
    return {name: day for name, day in readings.items() if day}


def _year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) != 2 else year + (2000 if year < 69 else 1900)


def _numeric_date(first: str, middle: str, last: str) -> Readings | None:
    if len(first) == 4:
        return day_readings(int(first), int(middle), int(last))
    if len(first) == 3 or len(last) in (1, 3):
        return None
    orders = {
        "dmy": _ordinal(datetime.date, _year(last), int(middle), int(first)),
        "mdy": _ordinal(datetime.date, _year(last), int(first), int(middle)),
        "ymd": _ordinal(datetime.date, _year(first), int(middle), int(last)),
    }
    return _possible(orders)


def _weeks(year: int, week: int) -> Readings:
    iso = _ordinal(datetime.date.fromisocalendar, year, week, 7)
    # An MMWR week runs from Sunday to Saturday, and week 1 is the one that holds 4 January.
    fourth, next_fourth = (_ordinal(datetime.date, y, 1, 4) for y in (year, year + 1))
    saturday = fourth - fourth % 7 + 7 * week - 1
    mmwr = saturday if fourth and week >= 1 and saturday < next_fourth else 0
    return _possible({"iso_week": iso, "mmwr_week": mmwr})


def _month_end(year: int, month: int) -> int:
    first = _ordinal(datetime.date, year, month, 1)
    return first and first + calendar.monthrange(year, month)[1] - 1


def _named_month(text: str) -> Readings | None:
    if not re.fullmatch(r"[a-z0-9 ,./'-]+", text):
        return None
    names = [word for word in re.findall(r"[a-z]+", text) if word not in _FILLERS]
    digits = re.findall(r"\d+", text)
    if len(names) != 1 or names[0] not in MONTHS or not digits or max(map(len, digits)) > 4:
        return None
    month = MONTHS[names[0]]
    if len(digits) == 1:
        # "Mar 20" lacks its year or its day, and nothing shows which.
        return _possible({"month": _month_end(int(digits[0]), month)})
    if len(digits) != 2:
        return None
    if len(digits[0]) == 4:
        digits.reverse()
    return day_readings(_year(digits[1]), month, int(digits[0]))
