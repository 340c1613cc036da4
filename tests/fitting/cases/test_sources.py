"""Frames, arrays, workbooks and publishers' files, and the limits on their size."""

import datetime
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fitting.cases import CaseFileError, _table, read_cases
from tests.reference import CASE_FILES

DATES = pd.date_range("2020-03-01", periods=3)
VALUES = [1.336, np.nan, 5]
FRAME = pd.DataFrame({"date": DATES, "cases": VALUES})
ROWS = [["date", "cases"], [datetime.date(2020, 3, 1), 1.336], [datetime.date(2020, 3, 2), 5]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(book, old, new):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(book)) as source,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.set_index("date"),
        FRAME.set_index("date").T,
        FRAME.to_dict("list"),
        FRAME.to_records(index=False),
        pd.Series(VALUES, DATES.tz_localize("Asia/Tokyo")),
        pd.Series(VALUES, DATES.to_period()),
        (DATES.to_numpy(), np.array(VALUES)),
        (FRAME["date"], pd.Series(VALUES, [9, 8, 7])),
        (list(DATES.date), np.ma.masked_equal([1.336, -1, 5], -1)),
        (["2020-03-01", "2020-03-02", "2020-03-03"], [1.336, None, 5]),
    ],
)
def test_data_in_memory(source):
    series = read_cases(source)
    assert series.times.astype(str).tolist() == ["2020-03-01", "2020-03-03"]
    assert (series.values.tolist(), series.interval) == ([1.336, 5], 1)


@pytest.mark.parametrize(
    "source",
    [None, 3, [], ([1, 2], [1, 2, 3]), [[1, 2], [3, 4]], np.ones((2, 2, 2)), "absent", "."],
)
def test_unusable_sources(source):
    with pytest.raises(CaseFileError):
        read_cases(source)


def test_sheets(read):
    series = read(workbook(Notes=[["About this file"]], Data=[["Flu"], [], *ROWS]))
    assert series.values.tolist() == [1.336, 5]
    assert series.notes[0] == "Read the sheet 'Data'."
    two = workbook(A=ROWS, B=ROWS[:2])
    assert len(read(two, sheet="b")) == 1
    with pytest.raises(CaseFileError, match="'A' and 'B'.*--sheet"):
        read(two)


def test_missing_extra_is_named(read, monkeypatch):
    book = workbook(A=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(CaseFileError, match="extra `xlsx`"):
        read(book)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 20_000_000, "unpacks to"),
        (b"<worksheet ", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet ', "entities"),
        (b'<row r="3"', b'<row r="2000000000"', "1,048,576 rows"),
        (b"</sheetData>", b"", "damaged"),
    ],
    ids=["expansion", "entities", "far row", "broken"],
)
def test_hostile_workbooks(read, old, new, message):
    with pytest.raises(CaseFileError, match=message):
        read(edited(workbook(A=ROWS), old, new))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("\n" * 5_000_001, "5,000,000 rows"),
        ("a," * 20_001, "20,000 columns"),
        ("a," * 19_000 + "\n1,2" * 3_000, "50,000,000 cells"),
        ("a" * (2**20 + 1), "1,048,576 characters"),
    ],
    ids=["rows", "columns", "cells", "line"],
)
def test_limits(read, text, limit):
    with pytest.raises(CaseFileError, match=limit):
        read(text)


def test_file_size_limit(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(_table.MAX_BYTES + 1)
    with pytest.raises(CaseFileError, match="256 MiB"):
        read_cases(tmp_path / "huge.csv")


def test_rows_keep_their_lines_across_chunks(read, monkeypatch):
    monkeypatch.setattr(_table, "_CHUNK_CELLS", 7)
    text = 't,n,note\n0,0,"two\nlines"\n' + "".join(f"{t},{t % 3},\n" for t in range(1, 40))
    assert read(text).values.tolist() == [t % 3 for t in range(40)]
    with pytest.raises(CaseFileError, match="'x' on line 43"):
        read(text + "40,x,\n")


published = pytest.mark.skipif(not CASE_FILES.is_dir(), reason="needs the publishers' files")
JOHNS_HOPKINS = "time_series_covid19_confirmed_global.csv"


@published
@pytest.mark.parametrize(
    ("file", "column", "where", "first", "length", "total"),
    [
        ("dpc-*-nazionale.csv", "nuovi_positivi", {}, "2020-02-24", 1781, 26_661_679),
        (
            "dpc-*-regioni.csv",
            "nuovi_positivi",
            {"denominazione_regione": "Lombardia"},
            "2020-02-24",
            120,
            93_105,
        ),
        ("ecdc_*.csv", "cases", {"geoId": "NA"}, "2020-03-15", 184, 9_719),
        ("Nowcasting_*.csv", "Schätzer_Neuerkrankungen", {}, "2020-03-02", 360, 2_411_556),
        (
            "IfSG_*.tsv",
            "Fallzahl",
            {"Region": "Deutschland", "Altersgruppe": "00+"},
            "2020-01-05",
            338,
            1_368_191,
        ),
    ],
)
def test_published_series(file, column, where, first, length, total):
    series = read_cases(next(CASE_FILES.glob(file)), column, where=where)
    assert (str(series.times[0]), len(series), series.values.sum()) == (first, length, total)


@published
@pytest.mark.parametrize(("country", "last"), [("Korea, South", 140_340), ("Canada", 1_386_358)])
def test_published_wide_series(country, last):
    series = read_cases(
        CASE_FILES / JOHNS_HOPKINS, where={"Country/Region": country}, combine="sum"
    )
    assert (len(series), series.values[-1]) == (495, last)


@published
def test_published_totals_are_found():
    with pytest.raises(CaseFileError, match="'Deutschland'.*twice"):
        read_cases(CASE_FILES / "IfSG_Influenzafaelle.tsv", "Fallzahl", combine="sum")
