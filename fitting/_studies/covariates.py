"""A rate from a file: its rows on the model's clock, and the times that they cover."""

from collections.abc import Iterator

import numpy as np

from fitting._base.clock import to_clock
from fitting._base.words import moment
from fitting._studies.checks import check_choice
from fitting._studies.data import Covariate, StudyData, StudyError
from fitting._studies.plan import Rows
from fitting.cases import CaseSeries
from fitting.cases._intervals import ends_months, lengths_of, usual_step
from fracjax.models import quoted

MAX_ROWS = 100_000


def rows_of(key: str, given: Covariate, study: StudyData) -> Rows:
    data = given.data
    if not isinstance(data, CaseSeries) or not 1 <= len(data) <= MAX_ROWS:
        raise StudyError(f"{key}: needs a series of 1 to {MAX_ROWS:,} rows, got {quoted(data)}.")
    check_choice(f"{key}.between", given.between, ("linear", "constant"))
    check_choice(f"{key}.gaps", given.gaps, ("refuse", "bridge"))
    check_choice(f"{key}.beyond", given.beyond, ("refuse", "hold"))
    try:
        (begins, ends), values = _spans(data, study), data.values
    except ValueError:
        raise StudyError(
            f"model.start: must be a date, since the rows of {key} are dated."
        ) from None
    linear = given.between == "linear"
    times = (begins + ends) / 2 if linear else begins
    if (np.diff(times) <= 0).any():
        raise StudyError(f"{key}: the intervals of its rows must follow one another.")
    # Each row costs the solver a few steps, so those that change nothing are left out.
    slopes = np.r_[0, np.diff(values) / np.diff(times), 0]
    kept = np.diff(slopes) != 0 if linear else slopes[:-1] != 0
    kept[0] = True
    return Rows(tuple(times[kept].tolist()), tuple(values[kept].tolist()), linear, data.periods)


def _spans(data: CaseSeries, study: StudyData) -> tuple[np.ndarray, np.ndarray]:
    """When each row's week or month begins and ends. Both are its time if it stands for none."""
    ends = to_clock(study.start, data.times)
    return ends - (np.nan_to_num(lengths_of(data)) if data.periods else 0), ends


def covariates(study: StudyData) -> Iterator[tuple[str, Covariate]]:
    tables = {"parameters": study.parameters}
    tables |= {f"regions.{name}.parameters": own.parameters for name, own in study.regions.items()}
    for number, each in enumerate(study.observations, 1):
        tables[f"observe[{number}]"] = {"reporting": each.reporting}
    for prefix, table in tables.items():
        yield from (
            (f"{prefix}.{name}", x) for name, x in table.items() if isinstance(x, Covariate)
        )


def check_covered(study: StudyData, first: float, last: float, hold: bool = False) -> None:
    """Refuse to solve over times at which a rate from a file would be a guess."""

    def shown(time: float) -> str:
        return moment(time, study.start)

    for key, given in covariates(study):
        begins, times = _spans(given.data, study)
        step = (
            31.0 if ends_months(given.data) else usual_step(given.data) if len(times) > 1 else 0.0
        )
        end = times[-1] + step * (given.between == "constant" and not given.data.periods)
        if (
            given.beyond == "refuse"
            and not hold
            and (first < begins[0] or last > end + 1e-9 * step)
        ):
            raise StudyError(
                f"{key}: its rows run from {shown(begins[0])} to {shown(times[-1])}, but it is "
                f"needed from {shown(first)} to {shown(last)}. Add rows, or give it beyond = "
                '"hold" to keep '
                "the nearest value."
            )
        apart = begins[1:] - times[:-1] > step * (1e-6 if given.data.periods else 1.5)
        gaps = np.flatnonzero(apart & (begins[1:] > first) & (times[:-1] < last))
        if given.gaps == "refuse" and gaps.size:
            how = "join its ends" if given.between == "linear" else "keep the value before it"
            raise StudyError(
                f"{key}: has no value between {shown(times[gaps[0]])} and "
                f"{shown(begins[gaps[0] + 1])} (gaps in all: {gaps.size:,}). Fill each gap, or "
                f'give it gaps = "bridge" to {how}.'
            )
