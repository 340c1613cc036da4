"""Files as people type them give the right series, or a hint that leads to it."""

import pytest

from fitting.cases import CaseFileError, read_cases


def rows(series):
    return dict(zip(series.times.astype(str).tolist(), series.values.tolist(), strict=True))


def refusal(read, text, **options):
    with pytest.raises(CaseFileError) as caught:
        read(text, **options)
    return str(caught.value).partition("cases.csv: ")[2]


ONSETS = ["2021-05-03", "2021-05-04", "2021-05-04", "2021-05-06"]


def line_list(header, row):
    return "\n".join([header, *(row.format(n=n, day=day) for n, day in enumerate(ONSETS, 1))])


@pytest.mark.parametrize(
    "text",
    [
        line_list("id,onset", "{n},{day}"),
        line_list("serial,onset", "{n},{day}"),
        line_list("onset", "{day}"),
        line_list("case,onset,outcome", "{n},{day},type {n}"),
        line_list("Patient;sex;age;onset", "P{n};f;3{n};{day}"),
        line_list("case_id,age,onset", "{n},4{n},{day}"),
        line_list("Ward 7, May 2021\n\nname,onset", "A{n},{day}") + "\n\nSource: ward 7, as of May",
    ],
)
def test_a_line_list_is_counted_and_never_summed(read, text):
    message = refusal(read, text)
    assert "--combine count" in message and "sum" not in message
    series = read(text, combine="count")
    assert (series.values.tolist(), series.interval) == ([1, 2, 0, 1], 1)


def test_counting_with_unknown_onsets_a_filter_and_a_window(read):
    text = "onset,ward\n2021-05-06,A\n,A\n2021-05-01,A\n2021-05-05,B\nNA,A\n2021-05-09,A"
    series = read(
        text, combine="count", where={"ward": "A"}, since="2021-05-05", until="2021-05-07"
    )
    assert rows(series) == {"2021-05-05": 0, "2021-05-06": 1, "2021-05-07": 0}
    assert "lack 2 rows" in " ".join(series.notes)
    assert "not a valid time" in refusal(read, text.replace("05-01", "15-41"), combine="count")
    weeks = read("id,week\n1,2020-W52\n2,2021-W01\n3,2021-W01", combine="count")
    assert rows(weeks) == {"2020-12-27": 1, "2021-01-03": 0, "2021-01-10": 2}
    assert read_cases(ONSETS, combine="count").values.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize(
    ("text", "options", "hint"),
    [
        ("id,onset\n7,2021-05-03\n8,2021-05-04", {}, "--combine count"),
        ("year,sett,n\n2020,1,4\n2020,2,5\n2021,1,6", {"column": "n"}, "part of the time"),
        (
            "year,week,n\n2020,1,4\n2020,2,5\n2021,1,6",
            {"column": "n", "time": "week"},
            "part of the time",
        ),
        ("year,period,n\n2020,50,4\n2020,51,5\n2021,1,6", {"column": "n"}, "part of the time"),
        ("season,week,n\n2018/19,52,4\n2018/19,1,5", {"time": "season"}, "holds seasons"),
        ("name,onset\nAnn,2021-05-03\nBo,2021-05-04", {}, "--combine count"),
        ("week,n\n1,4\n2,5\n1,6\n2,7", {}, "--year"),
        ("t,type,n\n1,cases,4\n1,deaths,1", {}, "--where"),
        ("t,n\n1,4\n1,4\n2,5", {}, "--combine first"),
        ("week,n\n50,1\n51,5\n52,7\n1,9", {}, "--year"),
        ("week,n\n2,1\n1,5\n52,7\n51,9", {}, "--year"),
        ("month,n\n11,1\n12,5\n1,7", {}, "--year"),
        ("day,n\n30,1\n31,5\n1,7", {}, "--first-time"),
        ("date,n\n30.01,1\n31.01,5\n01.02,7", {}, "--year"),
        ("date,n\n30/01,1\n31/01,5", {}, "--year"),
        ("town,30 Jan,31 Jan\nA,1,5", {}, "--year"),
        ("York,Hull\n5,1\n9,0\n7,3", {}, "--first-time"),
        ("York,Hull\n5,1\n9,2\n17,3", {}, "--first-time"),
        ("cases\n5\n9", {}, "--first-time"),
        ("York,Hull\n-,-\n5,1", {"column": "York", "first_time": 1}, "units or missing"),
        ("cases\n5\n\n9\n7", {"first_time": 1}, "Write NA"),
    ],
)
def test_a_hint_does_not_lead_to_a_wrong_series(read, text, options, hint):
    message = refusal(read, text, **options)
    assert hint in message and "sum" not in message


@pytest.mark.parametrize(
    ("header", "times", "options", "first", "last"),
    [
        ("week", "51 52 1 2", {"year": 2018}, "2018-12-23", "2019-01-13"),
        ("week", "51.0 52.0 1.0 2.0", {"year": 2018}, "2018-12-23", "2019-01-13"),
        ("month,day", "12,30 12,31 1,1 1,2", {"year": 2019}, "2019-12-30", "2020-01-02"),
        ("KW", "KW51 KW52 KW1 KW2", {"year": 2018}, "2018-12-23", "2019-01-13"),
        ("epiweek", "51 52 1 2", {"year": 2018}, "2018-12-22", "2019-01-12"),
        ("month", "Nov Dec Jan Feb", {"year": 2019}, "2019-11-30", "2020-02-29"),
        ("date", "30-Dec 31-Dec 1-Jan 2-Jan", {"year": 2019}, "2019-12-30", "2020-01-02"),
        ("date", "12/30 12/31 1/1 1/2", {"year": 2019}, "2019-12-30", "2020-01-02"),
        ("Datum", "27.02. 28.02. 29.02. 01.03.", {"year": 2020}, "2020-02-27", "2020-03-01"),
        (
            "season,week",
            "2018/19,51 2018/19,52 2018/19,1 2018/19,2",
            {},
            "2018-12-23",
            "2019-01-13",
        ),
        (
            "season,week",
            "2011-12,20 2011-12,39 2012-13,40 2012-13,1",
            {},
            "2012-05-20",
            "2013-01-06",
        ),
        ("winter,month", "18/19,11 18/19,12 18/19,1 18/19,2", {}, "2018-11-30", "2019-02-28"),
        ("year,weekofyear", "2020,51 2020,52 2020,53 2021,1", {}, "2020-12-20", "2021-01-10"),
        (
            "Year,Week of year",
            "2020,51 2020,52 2020,53 2021,1",
            {"time_format": "iso_week"},
            "2020-12-20",
            "2021-01-10",
        ),
    ],
)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_times_run_on_across_new_year(read, header, times, options, first, last, order):
    lines = [f"{time},{n}" for time, n in zip(times.split(), [5, 7, 9, 12], strict=True)]
    series = read("\n".join([f"{header},cases", *lines[::order]]), **options)
    assert series.values.tolist() == [5, 7, 9, 12]
    assert series.times[[0, -1]].astype(str).tolist() == [first, last]


def test_years_begin_again_for_each_place(read):
    lines = [f"{town},{day},1" for town in "AB" for day in ("15 Jan", "15 Jun", "15 Nov")]
    series = read("\n".join(["town,date,n", *lines]), year=2020, combine="sum")
    assert rows(series) == {"2020-01-15": 2, "2020-06-15": 2, "2020-11-15": 2}
    assert rows(read("town,31 Dec,1 Jan\nA,1,5", year=2020)) == {"2020-12-31": 1, "2021-01-01": 5}


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({"first_time": "2020-02-28"}, ["2020-02-28", "2020-03-01"]),
        ({"first_time": "2020-02-28", "time_step": "week"}, ["2020-02-28", "2020-03-13"]),
        ({"first_time": "2020-02-01", "time_step": "month"}, ["2020-02-29", "2020-04-30"]),
        ({"first_time": 0, "time_step": 0.5}, ["0.0", "1.0"]),
    ],
)
@pytest.mark.parametrize(
    "text", ["York,Hull\n5,1\n,0\n1.5,3\nTotal,4", "Notified\nYork\n5\nNA\n1,5"]
)
def test_rows_without_times_are_timed_by_their_place(read, text, options, times):
    assert rows(read(text, "York", **options)) == dict(zip(times, [5, 1.5], strict=True))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('t,n\n1,40\n2,"1,200"\nTotal,"1,240"', [40, 1200]),
        ('t,n\n1,40\n2,"1,200"\nTotal,"41,200"', [40, 1.2]),
        ("t;n;m;Gesamt\n1;40;2;42\n2;1.200;5;1.205", [40, 1200]),
    ],
)
def test_a_total_proves_the_decimal_mark(read, text, values):
    assert read(text, "n").values.tolist() == values


def test_a_total_that_fits_both_marks_proves_nothing(read):
    assert "--decimal" in refusal(read, "t;n\n1;1.100\n2;1.200\nTotal;2.300")


@pytest.mark.parametrize(
    ("wanted", "hint"),
    [
        ("Niger", "'Niger (Republic of)'?"),
        ("South Korea", "'Korea, South'?"),
        ("Iran", "asks. It has"),
    ],
)
def test_a_place_is_suggested_by_its_words_before_its_spelling(read, wanted, hint):
    text = 't,land,n\n1,Nigeria,1\n1,Niger (Republic of),2\n1,"Korea, South",3\n1,Iraq,4'
    assert hint in refusal(read, text, where={"land": wanted})
