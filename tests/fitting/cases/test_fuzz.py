"""Whatever comes in, a sound series or our own error comes out."""

import contextlib
import csv
import dataclasses
import datetime
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fitting.cases import CaseFileError, ReadOptions, read_cases
from fitting.cases._options import CHOICES
from tests.fitting.cases.test_sources import ROWS, edited, workbook

pytestmark = pytest.mark.filterwarnings("error")
fuzz = settings(
    max_examples=150, derandomize=True, deadline=None, suppress_health_check=HealthCheck
)

TIMES = [
    ["2020-03-01", "2020-03-02", "2020-03-03", "2020-03-08", "2020-03-15", "9000-12-31"],
    ["01/02/2020", "13/02/20", "02/13/2020", "1/3/20", "31/02/2020"],
    ["2020-W01", "2020-W53", "2021-W53", "2020-10", "Mar 2020", "1000-W01", "9000-52"],
    ["0", "1", "2", "3", "0.5", "1e308", "-1e308", "5e-324"],
    ["43900", "43901", "20200301", "202010", "202011"],
]
NUMBERS = ["0", "1", "2", "3", "-2", "1.336", "2,5", "1e308", "-1e308", "", "NA"]
NAMES = ["date", "g", "n", "t", "week", "year", "Total", "a", ""]
cells = st.sampled_from(sum(TIMES, NUMBERS + NAMES)) | st.text(max_size=4)
options = st.lists(
    st.sampled_from(
        [(name, value) for name, values in CHOICES.items() for value in values[:8]]
        + [("column", "n"), ("column", "a"), ("time", "date"), ("time", ["date", "g"])]
        + [("where", {"g": "a"}), ("missing", ["", "1"]), ("since", 1), ("until", "2020-03-02")]
        + [("cumulative", True), ("weekly", True), ("combine", "sum"), ("separator", "space")]
        + [("header_line", 0), ("header_line", 2), ("encoding", "utf-16")]
    ),
    max_size=3,
).map(dict)


@st.composite
def tables(draw):
    """A long or wide table with a few cells spoiled."""
    times, numbers = st.sampled_from(draw(st.sampled_from(TIMES))), st.sampled_from(NUMBERS)
    labels = st.sampled_from(["a", "b", "c", "Total"])
    if draw(st.booleans()):
        header, row = ["date", "g", "n"], st.tuples(times, labels, numbers)
    else:
        header, row = ["g", *draw(st.tuples(*[times] * 3))], st.tuples(labels, *[numbers] * 3)
    rows = [header, *map(list, draw(st.lists(row, max_size=6)))]
    for line, start, new in draw(
        st.lists(
            st.tuples(st.integers(0, 6), st.integers(0, 3), st.lists(cells, max_size=2)), max_size=2
        )
    ):
        rows[line % len(rows)][start : start + 1] = new
    return rows


def as_text(rows, separator=","):
    csv.writer(file := io.StringIO(), delimiter=separator).writerows(rows)
    return file.getvalue()


def check(read, source, **options):
    with contextlib.suppress(CaseFileError):
        series = read(source, **options)
        assert len(series) and np.isfinite(series.values).all()
        assert series.interval is None or 0 < series.interval < np.inf


@settings(fuzz, max_examples=500)
@given(tables(), st.sampled_from(",;\t"), options)
def test_spoiled_tables(read, rows, separator, options):
    check(read, as_text(rows, separator), **options)


@fuzz
@given(st.binary(max_size=40) | st.text('01,;"\n\r -/.W\0', max_size=40), options)
def test_arbitrary_content(read, content, options):
    check(read, content, **options)


BOOK = workbook(A=ROWS)


@settings(fuzz, max_examples=60)
@given(
    st.sampled_from([b"1.336", b"43891", b"B2", b'"n"', b"sheet1", b"row"]), cells, st.integers(0)
)
def test_damaged_workbooks(read, old, new, position):
    check(read, edited(BOOK, old, new.encode()))
    position %= len(BOOK)
    check(read, BOOK[:position] + b"\xff" + BOOK[position + 1 :])


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.dates() | st.datetimes() | cells,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(cells, inner, max_size=3),
    max_leaves=6,
)


@fuzz
@given(anything.filter(lambda source: not isinstance(source, str)), anything)
def test_arbitrary_objects(source, values):
    check(read_cases, source)
    check(read_cases, (source, values))


@fuzz
@given(st.sampled_from([field.name for field in dataclasses.fields(ReadOptions)]), anything)
def test_arbitrary_options(read, name, value):
    check(read, "date,g,n\n2020-03-01,a,1\n2020-03-02,a,2", **{name: value})


@fuzz
@given(
    st.dictionaries(
        st.integers(0, 40), st.integers(-999, 10**8).map(lambda n: n / 4), min_size=1, max_size=8
    ),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%d %B %Y"]),
    st.sampled_from([",.", ".,", "\u00a0,", "'."]),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_a_series_is_read_rightly_or_called_ambiguous(read, data, form, marks, separator, encoding):
    data = {datetime.date(2020, 3, 1) + datetime.timedelta(day): n for day, n in data.items()}
    local = str.maketrans(",.", marks)
    rows = [[day.strftime(form), f"{n:,.12g}".translate(local)] for day, n in data.items()]
    try:
        series = read(as_text([["Datum", "Fälle"], *rows], separator).encode(encoding))
    except CaseFileError as error:
        assert "is ambiguous" in str(error) or "does not show which" in str(error)
    else:
        assert dict(zip(series.times.tolist(), series.values.tolist(), strict=True)) == data
