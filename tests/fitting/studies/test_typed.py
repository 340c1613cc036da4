"""A date is never arithmetic, a path keeps its name, and advice can be followed from a study."""

import re

import pytest

from fitting import StudyError
from fitting._scenarios.design import table_design
from fitting._scenarios.run import Run, output_times
from fitting._studies.failures import advice
from fracjax import Status
from tests.fitting.studies.texts import SCHOOL, changed

DATED = 'format = 1\n[model]\nname = "sir"\nstart = 2021-10-01\n[parameters]\nN = 20_000\n'
SPELLINGS = [
    *("15/11/21", "15/11/2021", "11/15/21", "1/11/21", "15.11.21", "15-11-21", "2021/11/15"),
    *("2021-11", "11/2021", "15/11", "05/11", "2021 - 11 - 15", "20211115", "15112021", "211115"),
    "44515",
]


@pytest.mark.parametrize("date", [*SPELLINGS, "15 Nov 2021", "2021-W46"])
def test_a_mistyped_break_is_refused_with_the_spelling(read, date):
    typed = date if date.isdigit() else f'"{date}"'
    for text in (
        f"beta = {{ values = [1, 2], breaks = [{typed}] }}",
        f"beta = {{ values = [1, 2], breaks = [{{ start = 5, max = {typed} }}] }}",
        f"beta = {{ values = [1, 2], knots = [0, {typed}] }}",
        f'day = {typed}\nlater = "day + 1"\nbeta = "step(t - later)"',
    ):
        with pytest.raises(StudyError, match="parameters.*YYYY-MM-DD"):
            read(DATED + text)


@pytest.mark.parametrize("date", [*SPELLINGS, "2021-11-15"])
def test_a_date_in_an_expression_is_refused_with_the_cure(read, date):
    own = DATED.replace('name = "sir"\n', "") + "[initial]\nI = 1\n[flows]\n"
    for text in (
        DATED + f'beta = "1 - step(t - {date})"',
        DATED + f'beta = "step(({date}) - t)"',
        own + f'loss = {{ from = "I", rate = "N * step(t-{date})" }}',
    ):
        with pytest.raises(StudyError, match="looks like a date.*`day = "):
            read(text)


@pytest.mark.parametrize(
    "rate",
    [
        *("1/70/365", "1/7/24", "1/12/22", "2000-10", "3/14", "20211115", "15.0/11/21", "1e-05"),
        *("step(t - 1/2)", "step(t - 10-5)", "step(t - 36500)", "0.5-0.05", "N-100-10"),
    ],
)
def test_arithmetic_stays_arithmetic(read, rate):
    assert read(DATED + f'beta = "{rate}"').study.parameters["beta"] == rate


def test_the_cure_gives_the_break_and_other_times_are_checked_too(read):
    run = Run(read(DATED + 'day = 2021-11-15\nbeta = "step(t - day)"').study)
    assert run.values[run.places("", ["day"])] == 45
    with pytest.raises(StudyError, match="simulate.until.*YYYY-MM-DD"):
        output_times(run, 20211115, None, None, 400)
    with pytest.raises(StudyError, match="model.start.*YYYY-MM-DD"):
        read(DATED.replace("2021-10-01", "20211001"))


def test_a_backslash_is_named_or_read_as_on_windows(read):
    for path in ("data\\new.csv", "C:\\cases.csv"):
        with pytest.raises(StudyError, match="backslash") as caught:
            read(changed(SCHOOL, "school.csv", path))
        assert "\n" not in str(caught.value)
    assert read(changed(SCHOOL, '"school.csv"', "'.\\school.csv'")).study.observations


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ('level = "infection"', 'level = "infection.total"'),
        ('incidence = "infection.total"', "cumulative = true"),
        ('level = "infection.total"\ncumulative = true', "leave out `cumulative`"),
        ('level = "infecton.total"', "Did you mean 'infection.total'"),
        ('level = "I"\ncombine = "add"', r"`combine` must be"),
    ],
)
def test_mistakes_in_a_stream_are_put_in_a_studys_words(read, new, message):
    with pytest.raises(StudyError, match=message):
        read(changed(SCHOOL, 'level = "I"', new))


@pytest.mark.parametrize("status", Status)
def test_no_failure_is_explained_in_python(status):
    assert not re.search(r"fracjax\.|jnp|`(f|y0|ts|t0|args|breaks|atol)`|\w=\w", advice(status))


def test_a_study_can_set_max_steps(read):
    assert (
        Run(read(changed(SCHOOL, "[model]", "[model]\nmax_steps = 7")).study).options["max_steps"]
        == 7
    )


@pytest.fixture
def design(read, tmp_path):
    def design(table, keys=""):
        (tmp_path / "rows.csv").write_text(table)
        more = 'beta = { values = [1, 2], breaks = [9] }\n[sweep]\ntable = "rows.csv"\n'
        file = read(DATED + more + keys)
        return table_design(
            Run(file.study), file.sweep["table"], file.sweep.get("table_options", {})
        )

    return design


@pytest.mark.parametrize(
    ("table", "keys", "column"),
    [
        ("gamma;N\n0,2;10.000\n0,25;30.000", "", [10_000, 30_000]),
        ("N\n10.000\n30.000", "", [10_000, 30_000]),
        ("scenario,N\na,100\nb,200\nTotal,300", "", [100, 200]),
        ("N\n1.000\n1.500", 'decimal = ","', [1_000, 1_500]),
        ("beta[0]\n1.125\n1.250", "", [1.125, 1.25]),
        ("gamma\n0,5\n0,25", "", [0.5, 0.25]),
        ('Plans, 2021\n\nscenario,N\na,"1,500.5"\nb,\n\nSource: ours', "", [1500.5, 20_000]),
        ("scenario,beta.breaks[0]\na,15/10/21\nb,02/11/21\nc,5\nd,", "", [14, 32, 5, 9]),
        ("beta.breaks[0]\n20211015\n20211102", "", [14, 32]),
        ('beta.breaks[0]\n"Oct 15, 2021"', "", [14]),
        ("beta.breaks[0]\n11/10/2021", 'time_format = "dmy"', [10]),
    ],
)
def test_a_sweeps_table_is_read_as_any_case_file(design, table, keys, column):
    assert design(table, keys).rows[:, -1].tolist() == column


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("N\n1.000\n1.500", 'Set decimal = "." or decimal = ","'),
        ("beta.breaks[0]\n11/10/2021", 'time_format = "dmy" for 2021-10-11'),
        ("beta.breaks[0]\n15 Oct", "not a date with its year"),
        ("gamma,N\n1,NA", "'NA' on line 2 is not a number"),
        ("gamma,N\n1,10,000", "a column that has no name"),
        ("gama,N\n1,", "Did you mean 'gamma'"),
    ],
)
def test_what_a_sweeps_table_does_not_settle_is_refused(design, table, message):
    with pytest.raises(StudyError, match=message):
        design(table)
