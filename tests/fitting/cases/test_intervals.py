"""Every count keeps the interval that it covers, and no rise of a total is lost."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fitting.cases import CaseFileError, CaseSeries, read_cases
from fitting.cases._intervals import lengths_of

MONDAY = np.datetime64("2021-03-01")


def dates(days):
    return MONDAY + np.array(days, "timedelta64[D]")


def covered(series):
    """Each count as (begin, end, value), in days from MONDAY if it is dated."""
    ends = (series.times - MONDAY if series.times.dtype.kind == "M" else series.times).astype(float)
    return list(zip(ends - lengths_of(series), ends, series.values, strict=True))


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=4, max_size=30), st.booleans()
)
def test_each_count_is_the_rise_over_just_its_interval(reports, weekly):
    days = np.cumsum([step for step, _ in reports])
    known = np.array([True, *(kept for _, kept in reports[1:-1]), True])
    try:
        series = read_cases(
            (dates(days), np.where(known, days**2, np.nan)), cumulative=True, weekly=weekly
        )
    except CaseFileError:
        assert weekly
        return
    begins, ends, values = np.array(covered(series)).T
    assert values.tolist() == (ends**2 - begins**2).tolist()
    assert begins[1:].tolist() == ends[:-1].tolist()
    assert weekly or values.sum() == days[-1] ** 2 - days[0] ** 2


def test_a_rise_across_a_missing_month(read):
    series = read("month,n\n2020-01,1\n2020-02,3\n2020-04,9\n2020-05,10", cumulative=True)
    assert (series.values.tolist(), series.lengths.tolist()) == ([2, 6, 1], [29, 61, 31])


def test_a_window_reaches_back_to_the_last_known_total(read):
    series = read("t,n\n0,?!\n1,1\n2,\n3,NA\n4,7\n5,9", cumulative=True, since=4)
    assert covered(series) == [(1, 4, 6), (4, 5, 2)]
    assert covered(read("town,1,2,3,4\nA,1,,,7", cumulative=True, since=4)) == [(1, 4, 6)]


def test_an_irregular_count_does_not_take_in_a_missing_one_or_those_cut_off(read):
    text = "t,n\n2,1\n5,2\n9,\n14,4\n16,5"
    assert covered(read(text, since=5)) == [(2, 5, 2), (9, 14, 4), (14, 16, 5)]
    assert np.isnan(read(text).lengths[0])


WEEKDAYS = [day for day in range(4, 26) if day % 7 < 5]


@pytest.mark.parametrize(
    ("days", "options", "weeks"),
    [
        (WEEKDAYS, {}, [(4, 11), (11, 18), (18, 25)]),
        (WEEKDAYS, {"week_ends": "tuesday"}, [(8, 15), (15, 22)]),
        (WEEKDAYS[1:-1], {}, [(11, 18)]),
        ([day for day in WEEKDAYS if day != 18], {}, [(4, 11), (11, 17), (17, 25)]),
    ],
    ids=["Fridays", "Tuesdays", "parts of weeks", "a holiday"],
)
def test_weeks_from_totals_on_weekdays_only(days, options, weeks):
    series = read_cases((dates(days), 10 * np.array(days)), cumulative=True, weekly=True, **options)
    assert covered(series) == [(begin, end, 10 * (end - begin)) for begin, end in weeks]
    assert series.interval == 7


@pytest.mark.parametrize(
    ("covers", "lengths"),
    [(None, [1, 1, 1, 1]), ("since_last", [1, 1, 3, 1]), ("7", [7] * 4), ("span", [2, 1, 2, 1])],
)
def test_what_a_count_covers_can_be_said(read, covers, lengths):
    series = read("t,n,span\n1,5,2\n2,5,1\n5,9,2\n6,5,1", "n", covers=covers)
    assert lengths_of(series).tolist() == lengths


def test_lengths_are_checked(read):
    with pytest.raises(CaseFileError, match="one positive number at 2"):
        read("t,n,days\n1,5,2\n2,5,", covers="days")
    for lengths in ([1], [1, 0], [1, np.nan], 1):
        with pytest.raises(CaseFileError, match="lengths"):
            CaseSeries("n", [1, 2], [1, 1], lengths=lengths)
