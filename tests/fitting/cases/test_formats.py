"""An ordinary file gives the series of a clean one, and an ambiguous one a message."""

import datetime

import pytest

from fitting.cases import CaseFileError

DAYS = [datetime.date(2020, 3, day) for day in (11, 12, 13)]
CLEAN = "date,région,cases\n2020-03-11,Zürich,3\n2020-03-12,Zürich,1336\n2020-03-13,Zürich,0\n"
HEADER, BODY = CLEAN.split("\n", 1)


def table(times, values=(3, 1336, 0), header="date;cases"):
    return "\n".join([header, *(f"{t};{v}" for t, v in zip(times, values, strict=False))])


ORDINARY = {
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "cp850": CLEAN.encode("cp850"),
    "stray byte": CLEAN.encode() + b"Caf\xe9\n",
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{repr(mark): CLEAN.replace(",", mark) for mark in [";", "\t", "|", ", ", "  "]},
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "capitals": CLEAN.upper(),
    "titles": 'Flu, by day\n"Weekly" report\nExported,2024-01-31\nRows,3\n\n' + CLEAN,
    "groups": "When,Where,What\n" + CLEAN,
    "units": f"{HEADER}\n(day),(name),(people)\n{BODY}",
    "footnotes": CLEAN + ",,\nSource: an agency, a lab, a school, a town\n1,provisional\n",
    "total": CLEAN + "Total,Zürich,1339\n",
    "bare total": CLEAN + ",Zürich,1339\n",
    "reversed": "\n".join([HEADER, *BODY.split()[::-1]]),
    "empty rows": CLEAN.replace("\n", "\n \n,,\n"),
    "spare separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "joined files": CLEAN.replace("2020-03-13", f"\ufeff{HEADER}\n2020-03-13"),
    "wide": "Flu\nrégion,lat,3/11/20,3/12/20,3/13/20,Total\n"
    "Zürich,47.4,3,1336,0,1339\nBern,1,1,1,1,3",
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_file(read, name):
    series = read(ORDINARY[name], "cases", where={"région": "Zürich"})
    assert (series.times.tolist(), series.values.tolist()) == (DAYS, [3, 1336, 0])
    assert series.interval == 1


def test_clean_file_needs_no_options_and_no_notes(read):
    series = read(CLEAN)
    assert (series.name, series.notes) == ("cases", ())


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d %b %Y",
        "%d-%b-%y",
        "%A, %B %dth, %Y",
        "%d. März %Y",
        "%d de marzo de %Y",
        "%Y年%m月%d日",
        "%Y-%m-%dT23:30:00-05:00",
        "%m/%d/%Y 6:00 PM",
        "%G-W%V-%u",
    ],
)
def test_spellings_of_dates(read, form):
    assert read(table(day.strftime(form) for day in DAYS)).times.tolist() == DAYS


@pytest.mark.parametrize(
    ("header", "times", "options", "last", "interval"),
    [
        ("date", [43901, 43902.75], {}, "2020-03-12", 1),
        ("t", [43901, 43902], {"time_format": "spreadsheet"}, "2020-03-12", 1),
        ("t", [43901, 43902], {"time_format": "number"}, "43902.0", 1),
        ("t", ["0,1", "0,2", "0,3"], {}, "0.3", 0.1),
        ("x", [0, 1.5, 4], {}, "4.0", None),
        ("week", ["2020-W52", "2020-W53", "2021-W01"], {}, "2021-01-10", 7),
        ("Woche", ["KW 9/2020", "KW 11/2020"], {}, "2020-03-15", 7),
        ("epiweek", [202053, 202101], {}, "2021-01-09", 7),
        ("week", ["2014-52", "2014-53"], {}, "2015-01-03", 7),  # ISO 2014 has no week 53
        ("week", ["2019-W52", "2020-W01"], {"time_format": "mmwr_week"}, "2020-01-04", 7),
        ("MMWR year;MMWR week", ["2021;52", "2022;1"], {}, "2022-01-08", 7),
        ("y;m;d", ["2020;2;28", "2020;2;29"], {"time": ["y", "m", "d"]}, "2020-02-29", 1),
        ("month", ["2020-01", "2020-02"], {}, "2020-02-29", None),
        ("date", ["Jan 2020", "Feb 2020"], {}, "2020-02-29", None),
        ("week_start", ["2020-03-02", "2020-03-09"], {}, "2020-03-15", 7),
        ("date", ["2020-03-02", "2020-03-09"], {}, "2020-03-09", 7),
        ("date", ["2020-03-02", "2020-03-09"], {"dated_by": "first_day"}, "2020-03-15", 7),
        ("date", ["2020-02-01", "2020-03-01"], {"dated_by": "first_day"}, "2020-03-31", None),
        ("date", ["01/02/2020", "02/02/2020"], {"time_format": "mdy"}, "2020-02-02", 31),
    ],
)
def test_kinds_of_time(read, header, times, options, last, interval):
    series = read(table(times, header=f"{header};cases"), **options)
    assert (str(series.times[-1]), series.interval) == (last, interval)


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.336", "2,5"], {}, [1336, 2.5]),
        (["1.336", "0.336"], {}, [1.336, 0.336]),
        (["1,336", "1,234,567"], {}, [1336, 1234567]),
        (["1.336", "2"], {"decimal": ","}, [1336, 2]),
        (["1\u00a0336,5", "1\u202f000", "1\u2019000"], {}, [1336.5, 1000, 1000]),
        (["１２", "1.2E+03", "\u22124"], {}, [12, 1200, -4]),
        (["1,23,456", "+7"], {}, [123456, 7]),
        (["1", "#DIV/0!", "n/a"], {}, [1]),
        (["1", "<5", "-99"], {"missing": ["<5", -99]}, [1]),
    ],
)
def test_spellings_of_numbers(read, cells, options, values):
    assert read(table(DAYS, cells), **options).values.tolist() == values


def test_other_rows_and_columns_settle_formats(read):
    text = "date;town;cases;rate\n01/02/2020;A;1.336;1\n02/02/2020;A;7;1\n13/02/2020;B;7;0,5"
    series = read(text, "cases", where={"town": "A"})
    assert (str(series.times[0]), series.values[0]) == ("2020-02-01", 1336)
    assert "'13/02/2020' on line 4" in series.notes[0]
    assert "'0,5' on line 4" in series.notes[-1]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("0,5\n1,6", {}, [0, 1]),
        ("week,2019,2020,2021\n1,4,5,0\n2,5,6,0", {"column": "2020"}, [1, 2]),
        ("town,0,1,2\nA,5,6,NA\nB,1,1,1", {"column": "A"}, [0, 1]),
        (",cases\n0,5\n1,6", {}, [0, 1]),
        ("t,cases\n0,\n1,5\n2,6", {}, [1, 2]),
        ("7,8\nt,cases\n0,5\n1,6", {"header_line": 2}, [0, 1]),
    ],
)
def test_unusual_headers(read, text, options, times):
    series = read(text, **options)
    assert (series.times.tolist(), series.values.tolist()) == (times, [5, 6])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(DAYS, ["1", "1.336"]), {}, r"'1.336' on line 3 .*--decimal"),
        (table(DAYS, ["1.5", "2,5"]), {}, "mixes decimal marks.*line 2.*line 3"),
        (table(DAYS, ["1.5"]), {"decimal": ","}, "line 2 is not a number with a decimal comma"),
        (table(DAYS, ["1", "12¹"]), {}, "line 3 .*--missing"),
        (table(DAYS, ["1", "inf"]), {}, "line 3 .*not a finite number"),
        (table(DAYS, ["about 3", "1", "2"]), {}, "line 2 .*not a finite number"),
        (table(["01/02/2020", "02/02/2020"]), {}, "line 2 is ambiguous.*--time-format dmy"),
        (table(["20-03-13", "20-03-14"]), {}, "ambiguous.*--time-format ymd"),
        (table(["13/02/2020", "02/14/2020"]), {}, "two ways.*line 2.*line 3"),
        (table(["2020-10", "2020-11"], header="week;n"), {}, "iso_week.*mmwr_week"),
        (table([43901, 43902], header="t;n"), {}, "--time-format spreadsheet"),
        (table(["2020-02-28", "2020-02-30"]), {}, "'2020-02-30' on line 3"),
        (table(["2020-02-28", "", "2020-03-01"]), {}, "line 3 .*not a valid time"),
        (table(["5-Mar", "6-Mar"]), {}, "needs its year"),
        (table([DAYS[0]] * 2), {}, "2020-03-11, on lines 2 and 3.*--combine"),
        (CLEAN.replace("1336", "1,336"), {}, "4 cells on line 3"),
        ("t,n,note\n1,5,\n2,1,336,\n3,4,\n", {"column": "n"}, "4 cells on line 3"),
        (CLEAN.replace(",1336", ',"1336'), {}, "line 3 a quotation mark"),
        (CLEAN, {"column": "case"}, "Did you mean 'cases'"),
        (CLEAN, {"where": {"région": "Zurick"}}, "Did you mean 'Zürich'"),
        (CLEAN, {"sheet": "A"}, "does not apply"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 1 is not valid utf-8"),
        ("t,n,n\n1,2,3", {"column": "n"}, "Columns 2 and 3"),
        ("t,a,b\n1,2,3", {}, "--column.*'a' and 'b'"),
        ("onset,report,n\n2020-03-01,2020-03-02,1\n2020-03-02,2020-03-04,1", {}, "--time"),
        ("g,t,n\nA,1,1\n,2,1\nB,1,1\n,2,1", {"where": {"g": "A"}}, "merged cells"),
        ("", {}, "nothing in it"),
        (HEADER, {}, "no rows"),
        ("<!DOCTYPE html>\n<p>Not found", {}, "web page"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as xlsx"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(CaseFileError, match=f"cases.csv: .*{message}"):
        read(text, **options)


@pytest.mark.parametrize("label", ["ZÜRICH", "Zürich*", "<b>Zürich</b>", "Zürich (city)"])
def test_a_label_typed_otherwise_is_pointed_out(read, label):
    series = read(f"{CLEAN}2020-03-14,{label},5", "cases", where={"région": "Zürich"})
    assert len(series) == 3
    assert f"Left out the rows with {label!r}" in " ".join(series.notes)


def test_markup_in_a_header_does_not_make_a_web_page(read):
    assert read("<b>day</b>,cases\n1,5\n2,7").values.tolist() == [5, 7]
