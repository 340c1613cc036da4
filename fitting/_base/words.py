"""Numbers, times and lists as they stand in a sentence."""

import datetime
import math
from collections.abc import Sequence

NONE = "–"
_MOST_LISTED = 4


def number(value: float | None, digits: int = 4) -> str:
    """A number to so many significant digits; in full from a thousand to a billion."""
    if value is None or math.isnan(value):
        return NONE
    if 10 ** min(digits, 3) - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    if value == round(value, 0) and abs(value) < 1e9:
        return f"{value + 0.0:g}"
    return f"{value:#.{digits}g}".removesuffix(".")


def moment(time: float, start: datetime.date | float, digits: int = 4) -> str:
    """A reading of the model's clock, as the nearest date if the study has dates."""
    if isinstance(start, datetime.date):
        try:
            return (start + datetime.timedelta(days=round(time))).isoformat()
        except (OverflowError, ValueError):
            return f"day {number(time)}"
    # On a clock of years, four digits would leave nothing after the point.
    return f"{time:.{digits + len(str(abs(int(start)))) - 1}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """Names as they stand in a sentence; of many, only the first few."""
    if len(names) > _MOST_LISTED + 1:
        names = [*names[:_MOST_LISTED], f"{len(names) - _MOST_LISTED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
