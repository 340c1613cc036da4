"""Archives, calendars, spans of dates, absent zeros and revised counts."""

import gzip
import io
import zipfile

import numpy as np
import pytest

from fitting.cases import CaseFileError, _archives

PLAIN = "date,cases\n2023-04-03,4\n2023-04-04,9\n"
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
REVISED = """as_of,date,cases
2023-02-06,2023-02-04,10
2023-02-13,2023-02-04,14
2023-02-13,2023-02-11,20
2023-02-20,2023-02-11,26
2023-02-20,2023-02-04,15
2023-02-20,2023-02-18,
"""


def zipped(**files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(f"{name}.csv", text)
    return stream.getvalue()


def packings(text):
    return gzip.compress(text.encode()), zipped(cases=text)


def test_an_archive_is_read_within_the_limit(read, monkeypatch):
    for packed in packings(PLAIN):
        assert read(packed).values.tolist() == [4, 9]
        with pytest.raises(CaseFileError):
            read(packed[:-12])
    monkeypatch.setattr(_archives, "MAX_BYTES", 2**20)
    for packed in packings(PLAIN + "\n" * 2**22):
        with pytest.raises(CaseFileError, match="unpacks to more than"):
            read(packed)


def test_one_of_an_archives_tables_is_chosen_by_name(read):
    both = zipped(north=PLAIN, south=PLAIN.replace(",9", ",7"))
    with pytest.raises(CaseFileError, match=r"north\.csv.*south\.csv"):
        read(both)
    assert read(both, sheet="south.csv").values.tolist() == [4, 7]


def test_weeks_along_the_header(read):
    text = "District,Week 1,Week 2,Week 3,Total\nHill,2,6,5,13\nCoast,1,1,8,10\n"
    series = read(text, where={"District": "Coast"}, year=2021)
    assert series.values.tolist() == [1, 1, 8]
    assert str(series.times[0]) == "2021-01-10"


def test_years_by_months_either_way_round(read):
    counts = np.arange(24).reshape(2, 12) + 3
    rows = [f"{2020 + k}," + ",".join(map(str, row)) for k, row in enumerate(counts)]
    columns = [f"{name},{a},{b}" for name, a, b in zip(MONTHS.split(","), *counts, strict=True)]
    for lines in ([f"Year,{MONTHS}", *rows], ["Month,2020,2021", *columns]):
        series = read("\n".join(lines))
        assert series.values.tolist() == counts.ravel().tolist()
        assert series.times[[1, -1]].astype(str).tolist() == ["2020-02-29", "2021-12-31"]


def test_a_column_of_start_dates_gives_the_lengths(read):
    text = "start_date,end_date,cases\n2022-01-01,2022-01-31,80\n2022-03-07,2022-03-13,9\n"
    assert read(text).lengths.tolist() == [31, 7]


def test_absent_days_and_dashes_can_count_as_zero(read):
    text = "date,deaths\n2023-05-01,2\n2023-05-02,-\n2023-05-04,1\n2023-05-07,3\n"
    assert read(text).values.tolist() == [2, 1, 3]
    assert read(text, absent="zero").values.tolist() == [2, 0, 0, 1, 0, 0, 3]
    assert read(text, absent="zero", weekly=True).values.tolist() == [6]


def test_revisions_are_never_added_up(read):
    with pytest.raises(CaseFileError, match="latest") as refusal:
        read(REVISED, time="date")
    assert "sum" not in str(refusal.value)
    assert read(REVISED, time="date", combine="latest").values.tolist() == [15, 26]


def test_no_hint_sums_age_groups_that_overlap(read):
    rows = [f"2023-01-0{day},{age},5" for day in (1, 2) for age in ("0-17", "5-11", "18+")]
    with pytest.raises(CaseFileError, match="where") as refusal:
        read("\n".join(["date,age,cases", *rows]))
    assert "combine" not in str(refusal.value)


def test_epidemiological_weeks_name_their_other_reading(read):
    notes = " ".join(read("Epi week,cases\n2021-W05,1\n2021-W06,3\n").notes)
    assert "MMWR" in notes and "iso_week" in notes
