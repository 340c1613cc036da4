"""From weekly admissions to R(t), a methods paragraph and a file for a forecasting hub."""

import pandas as pd
import pytest

from tests.fitting.cases.test_versions import published

# As FluSight's tasks.json lists them.
LEVELS = [0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99]


@pytest.fixture(scope="module")
def results(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub") / "admissions"
    run("example", "weekly-admissions", folder)
    output = run("fit", folder / "study.toml", "--forecast", 28).output
    assert "At the last datum, 2025-02-15, R(t) is 0." in " ".join(output.split())
    return folder / "results"


def test_a_fit_gives_r_for_each_day_and_its_methods(results):
    table = pd.read_csv(results / "reproduction.csv")
    assert list(table.time) == [str(x.date()) for x in pd.date_range("2024-09-28", "2025-02-15")]
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    page = (results / "report.html").read_text("utf-8")
    assert "knots every 7 days" in page and "with a half-life of 4 days" in page


def test_the_hubs_file(run, results):
    run(
        "forecast",
        results,
        "--horizon",
        28,
        "--hub",
        "--location",
        "06",
        "--target",
        "wk inc flu hosp",
    )
    table = pd.read_csv(results / "hub.csv", dtype={"location": str}, parse_dates=[0, 3])
    assert list(table) == [
        *("reference_date", "target", "horizon", "target_end_date", "location"),
        *("output_type", "output_type_id", "value"),
    ]
    named = table[["target", "location", "output_type"]].drop_duplicates()
    assert named.values.tolist() == [["wk inc flu hosp", "06", "quantile"]]
    assert (table.reference_date == "2025-02-22").all()
    assert ((table.target_end_date - table.reference_date).dt.days == 7 * table.horizon).all()
    assert list(table.horizon.unique()) == [0, 1, 2, 3] and table.value.dtype.kind == "i"
    for _, rows in table.groupby("horizon"):
        assert list(rows.output_type_id) == LEVELS and rows.value.is_monotonic_increasing
    assert list(table.value[table.output_type_id == 0.5]) == list(
        pd.read_csv(results / "forecast.csv")["median"]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--location", "US"], "are for --hub"),
        (["--hub", "--reference-date", "soon"], "takes a date as YYYY-MM-DD"),
        (["--hub", "--reference-date", "2025-02-20"], "must fall whole steps of 7 days"),
        (["--hub", "--target", " "], "must be text"),
    ],
)
def test_mistakes(run, results, flags, message):
    assert message in run("forecast", results, "--horizon", 28, *flags, status=1).output


def test_data_says_how_complete_the_last_counts_are(run, tmp_path):
    output = run("data", published(tmp_path / "a.csv", range(8)), "--versions", "as_of").output
    assert "complete = [0.5, 0.8, 0.9]" in output
