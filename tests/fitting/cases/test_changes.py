"""Sums, differences, windows and negative counts never invent a count."""

import dataclasses
import datetime

import numpy as np
import pytest

from fitting.cases import CaseFileError, CaseSeries, ReadOptions, read_cases

MONDAY = np.datetime64("2020-03-02")


def pairs(series):
    return dict(zip(series.times.tolist(), series.values.tolist(), strict=True))


def regions(**columns):
    rows = (f"{t},{name},{v}" for name, values in columns.items() for t, v in enumerate(values))
    return "\n".join(["t,region,cases", *rows])


def test_window_keeps_its_first_count_and_ignores_faults_outside(read):
    series = read("t,n\n0,?!\n1,1\n2,3\n3,6\n4,7\n4,8", cumulative=True, since=2, until=3)
    assert pairs(series) == {2: 2, 3: 3}


@pytest.mark.parametrize(
    ("day", "expected"), [("sunday", {8: 21, 22: 119}), ("Saturday", {21: 112})]
)
def test_only_whole_weeks_are_summed(day, expected):
    days = np.delete(np.arange(23), 9)
    series = read_cases((MONDAY + days, days), weekly=True, week_ends=day)
    assert pairs(series) == {datetime.date(2020, 3, end): total for end, total in expected.items()}
    assert series.interval == 7
    assert "fewer than seven" in series.notes[-1]


@pytest.mark.parametrize(
    ("choice", "values"),
    [
        ("keep", [10, 30, -20, 5]),
        ("drop", [10, 30, 5]),
        ("zero", [10, 30, 0, 5]),
        ("spread", [5, 15, 0, 5]),
    ],
)
def test_negatives(choice, values):
    series = read_cases([10, 30, -20, 5], negatives=choice)
    assert series.values.tolist() == values
    assert "-20 at 3" in series.notes[-1]


def test_spreading_keeps_the_total_in_whole_counts():
    counts = np.append(500, np.random.default_rng(0).integers(-9, 30, 200))
    values = read_cases(counts, negatives="spread").values
    assert values.sum() == counts.sum()
    assert (values >= 0).all() and (values % 1 == 0).all()


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("sum", {0: 11, 2: 33, 3: 44}),
        ("sum_present", {0: 11, 1: 2, 2: 33, 3: 44, 4: 5}),
        ("first", {0: 1, 1: 2, 2: 3, 3: 4, 4: 5}),
        ("last", {0: 10, 2: 30, 3: 40, 4: 5}),
    ],
)
def test_combine(read, how, expected):
    assert pairs(read(regions(A=[1, 2, 3, 4, 5], B=[10, "", 30, 40]), combine=how)) == expected


def test_totals_are_not_counted_twice(read):
    series = read(regions(A=[1, 2], B=[3, 9], Total=[4, 11]), combine="sum")
    assert series.values.tolist() == [4, 11]
    assert "'Total'" in series.notes[0]
    unnamed = regions(A=[1, 2], B=[3, 9], Italy=[4, 11])
    with pytest.raises(CaseFileError, match=r"'Italy' in 'region' \(line 6\).*twice"):
        read(unnamed, combine="sum")
    assert read(unnamed, combine="sum", where={"region": ["A", "B"]}).values.tolist() == [4, 11]
    assert read(unnamed, combine="sum", where={"region": ["A", "B", "Italy"]}).values[0] == 8
    with pytest.raises(CaseFileError, match="named like a total"):
        read(regions(A=[1, 2], All=[4, 11]), combine="sum")
    with pytest.raises(CaseFileError, match="lines 2 and 6.*twice"):
        read(regions(A=[1, 2], B=[3, 9]) + "\n0,A,1", combine="sum")


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, -2], {"negatives": "spread"}, "cannot be spread"),
        ([1, 2], {"weekly": True}, "a day apart"),
        ([1, 2], {"since": "2020-01-01"}, "must be a number"),
        ([1, 2], {"since": 3}, "run from 1 to 2"),
        ([1], {"cumulative": True}, "has no values"),
    ],
)
def test_impossible_changes(values, options, message):
    with pytest.raises(CaseFileError, match=message):
        read_cases(values, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"cumulative": "no"},
        {"negatives": None},
        {"where": "a=b"},
        {"where": {"a": []}},
        {"time": []},
        {"header_line": True},
        {"encoding": "rot13"},
        {"encoding": "punycode"},
        {"separator": ";;"},
        {"since": "01/02/2020"},
        {"since": 2, "until": 1},
        {"since": 2, "until": "2020-01-01"},
        {"week_ends": "friday"},
        {"cumulativ": True},
    ],
    ids=str,
)
def test_options_are_checked(options):
    with pytest.raises(CaseFileError, match=next(iter(options))):
        read_cases([1, 2], **options)


def test_options_survive_a_round_trip():
    options = ReadOptions(where={"a": [1, "b"]}, since="2020-03-01", separator="tab", missing=-9)
    assert ReadOptions(**dataclasses.asdict(options)) == options


def test_series_is_ordered_and_read_only():
    with pytest.raises(CaseFileError, match="ascend"):
        CaseSeries("n", [2, 1], [1, 1])
    with pytest.raises(ValueError, match="read-only"):
        read_cases([1, 2]).values[0] = 3
