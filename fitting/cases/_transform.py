"""Steps on a series with one value for each time, in which NaN is a missing value."""

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, count, listing, option, quote
from fitting.cases._options import ReadOptions
from fitting.cases._times import UNIX_EPOCH, Clock, as_dates

# Times that were printed with six digits still keep their step.
_STEP_TOLERANCE = 1e-4


def months_of(times: np.ndarray) -> np.ndarray:
    return as_dates(times).astype("datetime64[M]").astype(np.int64)


def listed_times(times: np.ndarray, clock: Clock) -> str:
    return listing([clock.show(time) for time in times[:6]], total=len(times))


def find_interval(times: np.ndarray, clock: Clock) -> float | None:
    """The shortest step, if it is also the usual one and all others are multiples of it."""
    if clock.period:
        return 7.0 if clock.period == "week" else None
    if len(times) < 2:
        return None
    steps = np.diff(times)
    ratios = steps / steps.min()
    multiples = np.round(ratios)
    if not (np.abs(ratios - multiples) <= _STEP_TOLERANCE * multiples).all():
        return None
    shortest, *longer = np.unique(multiples, return_counts=True)[1]
    if 2 * shortest < len(steps) and shortest <= max(longer):
        return None
    return float(f"{(steps / multiples.sum()).sum():.12g}")


def skipped_steps(times: np.ndarray, interval: float | None, clock: Clock) -> np.ndarray:
    """How many reporting intervals are absent between each time and the next."""
    if clock.period == "month":
        return np.diff(months_of(times)) - 1
    if interval is None:
        return np.zeros(len(times) - 1)
    return np.round(np.diff(times) / interval) - 1


def date_by_last_day(
    times: np.ndarray, clock: Clock, name: str, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, Clock]:
    """Recognise dates that stand for weeks or months, and move first days to last days."""
    distinct = np.unique(times)
    period = None
    if clock.dated and not clock.period and len(distinct) > 1:
        if find_interval(distinct, clock) == 7:
            period = "week"
        elif (len(distinct) > 2 or options.dated_by) and any(
            (months_of(distinct + shift) > months_of(distinct + shift - 1)).all()
            for shift in (0, 1)
        ):
            period = "month" if np.diff(months_of(distinct)).min() == 1 else None
    if period is None:
        if options.dated_by == "first_day":
            raise CaseFileError(
                f"{option('dated_by', 'first_day')} needs dates that are a week or a month apart."
            )
        return times, clock
    said = bool(_words.words(name) & _words.START)
    if options.dated_by == "first_day" or options.dated_by is None and said:
        why = "asked" if options.dated_by else f"{quote(name)} says"
        notes.append(f"Each date opens a {period}, as {why}; moved it to the {period}'s last day.")
        ends = (months_of(times) + 1).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        times = times + 6 if period == "week" else ends + UNIX_EPOCH - 1
    elif options.dated_by is None:
        notes.append(
            f"Took each date for the end of its reporting interval. If it opens a {period}, set "
            f"{option('dated_by', 'first_day')}."
        )
    return times, Clock(dated=True, period=period, stated=said or options.dated_by is not None)


def treat_negatives(
    times: np.ndarray, values: np.ndarray, clock: Clock, choice: str, notes: list[str]
) -> np.ndarray:
    negative = values < 0
    if not negative.any():
        return values
    shown = [f"{values[i]:.10g} at {clock.show(times[i])}" for i in np.flatnonzero(negative)[:20]]
    which = f"{count(negative.sum(), 'negative value')} ({listing(shown, 20, negative.sum())})"
    if choice == "keep":
        notes.append(f"Kept {which}. {option('negatives')} can be 'drop', 'zero' or 'spread'.")
        return values
    if choice == "drop":
        notes.append(f"Left out {which}.")
        return np.where(negative, np.nan, values)
    if choice == "zero":
        notes.append(
            f"Set {which} to zero, which adds {-values[negative].sum():.10g} to the total."
        )
        return np.where(negative, 0.0, values)
    known = np.nan_to_num(values)
    running = np.cumsum(known)
    if (running < 0).any():
        raise CaseFileError(
            f"The negative value at {clock.show(times[np.argmax(running < 0)])} is larger than all "
            "counts before it, so it cannot be spread. "
            f"Set {option('negatives', 'drop')} or 'zero'."
        )
    # Each revision shrinks all earlier counts by one factor.
    factors = np.divide(running, running - known, out=np.ones(len(known)), where=negative)
    spread = np.maximum(known, 0) * np.cumprod(factors[::-1])[::-1]
    if (known % 1 == 0).all():
        spread = np.diff(np.round(np.cumsum(spread)), prepend=0)
    notes.append(f"Set {which} to zero and took as much off the earlier counts, in proportion.")
    return np.where(np.isnan(values), np.nan, spread)
