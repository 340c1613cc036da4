"""Files are written whole or not at all, and results load back as they were."""

import csv
import dataclasses
import datetime
import errno
import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fitting
from fitting import CaseSeries, Fitted, Observation, Piecewise, Region, Spline, Study
from fitting._base.files import csv_text, replace_files, write_atomically
from fitting._formats.result_file import result_text
from fitting._formats.study_text import study_text
from fitting._inference.result import Estimate
from fitting._reports.tables import fit_csv
from fitting.cases._intervals import lengths_of
from fracjax.models import Flow, Model, seir, sidarthe, sir
from tests.fitting.made_up import START, daily, full_result, result_of, small_result
from tests.reference import DATA

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def assert_same(first, second):
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        first, second = vars(first), vars(second)
    if isinstance(first, dict):
        assert list(first) == list(second)
        first, second = tuple(first.values()), tuple(second.values())
    if isinstance(first, tuple):
        for one, other in zip(first, second, strict=True):
            assert_same(one, other)
    elif isinstance(first, np.ndarray | float):
        np.testing.assert_array_equal(first, second, strict=isinstance(first, np.ndarray))
    else:
        assert first == second


def reloaded(result, folder, **options):
    write_atomically(folder / "result.json", result_text(result))
    return fitting.load_result(folder, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("turn", range(3))
def test_a_fault_at_any_point_leaves_the_earlier_files(tmp_path, monkeypatch, fault, call, turn):
    replace_files(tmp_path, {"gone": "0", "a": "1", "plots/b": "2", "other": "3"})
    before, real, calls = contents(tmp_path), getattr(os, call), iter(range(100))

    def failing(*arguments):
        if next(calls) == turn:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(type(fault)):
        replace_files(tmp_path, {"gone": None, "a": "new", "c": "new", "plots/b": "new"})
    assert contents(tmp_path) == before


def test_a_file_that_is_held_open_is_named_and_nothing_is_left(tmp_path, monkeypatch):
    replace_files(tmp_path, {"a": "1", "fit.csv": "2"})
    before, real = contents(tmp_path), os.replace

    def held(source, target):
        if target.name == "fit.csv":
            raise PermissionError(errno.EACCES, "In use", str(source))
        real(source, target)

    monkeypatch.setattr(os, "replace", held)
    with pytest.raises(PermissionError, match="fit.csv"):
        replace_files(tmp_path, {"a": "new", "fit.csv": "new"})
    assert contents(tmp_path) == before and len(list(tmp_path.iterdir())) == 2


def test_what_is_in_the_way_is_named(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(IsADirectoryError, match="report.html"):
        replace_files(tmp_path, {"fit.csv": "1", "report.html": "2"})
    assert not contents(tmp_path)
    with pytest.raises(NotADirectoryError, match="not a folder"):
        replace_files(write_atomically(tmp_path / "file", "1"), {"fit.csv": "1"})


def test_no_text_becomes_a_formula_and_numbers_keep_their_digits():
    cells = ["=1+1", " @a", "-x", "+1", "a;=1", "a-b", -0.1 - 0.2, 3.0, np.nan, None]
    (row,) = csv.reader(csv_text(cells, []).splitlines())
    assert row[:6] == ["'=1+1", "' @a", "'-x", "'+1", "a;'=1", "a-b"]
    assert row[6:] == ["-0.30000000000000004", "3", "", ""]


def test_a_saved_result_is_strict_json_with_the_promised_keys(tmp_path):
    result = full_result()
    assert fitting.save_result(result, tmp_path) == tmp_path / "report.html"
    saved = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    promised = {key: saved[key] for key in ("format", "converged", "log_likelihood", "aic", "rmse")}
    assert list(promised.values()) == [3, True, -60.0, 128.0, {"in_bed": 1.5}]
    order = saved["parameters"]["order"]
    assert [order["estimate"], order["stderr"], order["interval"]] == [0.9, 0.1, [0.7, 1.1]]
    assert_same(result, fitting.load_result(tmp_path))
    rows = list(csv.DictReader((tmp_path / "fit.csv").read_text().splitlines()))
    assert [rows[1][key] for key in ("time", "observed", "fitted")] == ["1978-01-23", "8", "7.2"]

    (tmp_path / "plots" / "mine.png").write_text("")
    fitting.save_result(small_result("../Fälle"), tmp_path)
    plots = sorted(path.name for path in (tmp_path / "plots").iterdir())
    assert plots == ["fit-f-lle.png", "mine.png", "residuals-f-lle.png"]


@st.composite
def studies(draw):
    dated, name = draw(st.booleans()), draw(st.text(min_size=1, max_size=8))
    rate = st.floats(1e-6, 1e6)
    value = (
        rate | st.builds(Fitted, rate, max=st.sampled_from([None, np.inf, 1e7])) | st.just("inf")
    )
    times = [START + datetime.timedelta(days) if dated else days + 0.1 for days in (2, 5)]
    beta = (
        value
        | st.builds(Piecewise, st.tuples(value, value), st.just((Fitted(times[0]),)))
        | st.builds(Spline, st.tuples(value, value), st.just(tuple(times)))
    )
    values = draw(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=5))
    data = daily(values, name) if dated else CaseSeries(name, np.arange(len(values)) / 3, values)
    regions = draw(st.sampled_from([{}, {"é": Region({"N": 5}, {"I": Fitted(2.0)})}]))
    return Study(
        draw(st.sampled_from([sir, seir, seir.replace(changes={2.5: {"sigma": "sigma / 2"}})])),
        {"beta": draw(beta), "inf": 2, "gamma": "inf / 4"},
        observations=(Observation(data, level="I", region=next(iter(regions), None)),),
        start=START if dated else -1.5,
        regions=regions,
        title=draw(st.text(max_size=8)),
    )


@SEEDED
@given(studies(), st.lists(st.floats(), min_size=1, max_size=4))
def test_any_result_loads_back_whole(tmp_path_factory, study, numbers):
    result = result_of(study)
    draws = {name: np.array(numbers) for name in result.parameters}
    result = dataclasses.replace(result, draws=draws, aic=numbers[0])
    assert_same(result, reloaded(result, tmp_path_factory.getbasetemp()))


NUMBERS = st.floats(allow_nan=False)
ESTIMATES = st.builds(
    Estimate,
    NUMBERS,
    stderr=st.none() | NUMBERS,
    interval=st.none() | st.tuples(NUMBERS, NUMBERS),
    reason=st.none() | st.text() | st.sampled_from(["nan", "inf", "\ud800"]),
    identified=st.booleans(),
    is_time=st.booleans(),
)


@SEEDED
@given(st.text(min_size=1), st.data())
def test_any_estimates_load_back_whole_and_save_to_the_same_text(tmp_path_factory, name, data):
    result = full_result(name)
    size = len(result.parameters)
    result = dataclasses.replace(
        result,
        parameters={key: data.draw(ESTIMATES) for key in result.parameters},
        derived=data.draw(st.dictionaries(st.text() | st.just("date"), ESTIMATES, max_size=2)),
        correlations=data.draw(arrays(float, (size, size))),
    )
    loaded = reloaded(result, tmp_path_factory.getbasetemp())
    assert_same(result, loaded)
    assert result_text(loaded) == result_text(result)


def test_a_result_with_nothing_fitted_loads_back(tmp_path):
    stream = Observation(daily(), level="I", likelihood="poisson")
    result = result_of(Study(sir, observations=(stream,), start=START))
    assert_same(result, reloaded(result, tmp_path))


def test_a_python_rate_is_not_saved_but_can_be_given_back(tmp_path):
    model = Model(["I"], {"decay": Flow(lambda v: v["k"] * v["I"], "I")}, {"k": 1.0}, {"I": 5})
    result = result_of(Study(model, observations=(Observation(daily(), level="I"),), start=START))
    with pytest.raises(fitting.InputError, match="model=your_model"):
        reloaded(result, tmp_path).study.model(0.0, [1.0])
    assert_same(result, reloaded(result, tmp_path, model=model))
    with pytest.raises(fitting.InputError, match="differs from the fitted one in its initial"):
        reloaded(result, tmp_path, model=model.replace(initial={"I": 6}))


def test_a_result_of_format_1_still_opens():
    result = fitting.load_result(DATA / "result-format-1.json")
    assert result.parameters["beta"].estimate == pytest.approx(1.669226, rel=1e-5)
    assert result.parameters["order"].on_bound == "max"
    assert result.study.model == sir and result.study.start == START
    assert result.study.observations[0].data.values.sum() == 1559
    assert result.memory_test.fit.aic == pytest.approx(result.aic - 2)


def test_a_result_of_format_2_still_opens():
    """Made-up totals on irregular days, from a start at −2.5 with a rate of 0.5."""
    result = fitting.load_result(DATA / "result-format-2.json")
    for name, truth in {"start": -2.5, "beta[0]": 0.5}.items():
        low, high = result.parameters[name].interval
        assert low < truth < high
    assert result.derived["R0"].time == result.values["start"] and "R0" in result.profiles
    assert (result.study.fitted_start.min.day, result.study.max_steps) == (20, 5000)
    data = result.study.observations[0].data
    assert (data.values.sum(), data.lengths.sum()) == (16468, 49)
    assert result.search.endings == ()


def test_a_result_of_format_3_still_opens():
    result = fitting.load_result(DATA / "result-format-3.json")
    assert result.parameters["beta"].estimate == pytest.approx(1.669226, rel=1e-5)
    assert len(result.search.endings) == 16 and result.search.endings[0] == "converged"


def test_a_result_of_format_3_with_a_walk_still_opens_and_forecasts():
    result = fitting.load_result(DATA / "result-format-3-walk.json")
    (stream,), beta = result.study.observations, result.study.parameters["beta"]
    assert (beta.every, stream.complete, len(stream.data.versions)) == (7, (0.8,), 2)
    ahead = fitting.forecast(result, 7).scenarios["baseline"]["admissions"]
    assert ahead.lower[0] < stream.data.values[-1] / 0.8 * 1.2 < ahead.upper[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 3', '"format": 4', "of format 4, and this fracjax reads up to format 3"),
        ('"format": 3', '"format": true', "not a fracjax result"),
        ('"format": 3,', '"format": 3', "not JSON"),
        ('"aic": 128.0,', "", "aic: is missing"),
        ('"converged": true', '"converged": "yes"', "converged: must be true or false"),
        ('"stderr"', '"sterr"', "'sterr' is not known"),
        ('"observed": [3.0, ', '"observed": [', "streams.in_bed: must hold lists"),
        ("gamma * I", "__import__('os')", "study.model: Flow 'recovery'"),
        ('{\n      "date": "1978-01-21"', '{"date": "1978-13-21"', "study.start: month"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    text = result_text(full_result())
    assert old in text
    (tmp_path / "result.json").write_text(text.replace(old, new))
    with pytest.raises(fitting.ResultFileError, match=message):
        fitting.load_result(tmp_path)


def test_a_missing_or_bottomless_file_is_named(tmp_path):
    with pytest.raises(fitting.ResultFileError, match="result.json cannot be read"):
        fitting.load_result(tmp_path)
    with pytest.raises(fitting.ResultFileError, match="not JSON"):
        fitting.load_result(write_atomically(tmp_path / "deep.json", "[" * 100_000))


def places(node):
    keys = node if isinstance(node, dict) else range(min(2, len(node)))
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_any_wrong_value_gives_a_result_or_our_own_error(tmp_path):
    document = json.loads(result_text(dataclasses.replace(full_result(), memory_test=None)))
    wrong = [None, "x", -1, 10**400, [], [[1]], {}, {"date": 1}, {"kind": "fitted"}, True, "nan"]
    refused = 0
    for number, (parent, key) in enumerate(list(places(document))):
        kept = parent[key]
        for value in wrong[number % 3 :: 3]:
            parent[key] = value
            (tmp_path / "result.json").write_text(json.dumps(document))
            try:
                fitting.load_result(tmp_path)
            except fitting.ResultFileError:
                refused += 1
        parent[key] = kept
    assert refused > 500


OWN = Model(["I"], {"a b": Flow("k * I", "I", new_infection=False)}, {"k": 1.0}, {"I": "5 * k"})
NUMBERED = CaseSeries("x", [2001.0, 2002.0, 2003.0], [1.336, 2.5, 1e-7], 1.0)


@pytest.mark.parametrize(
    "study",
    [
        full_result('=cases, "all"').study,
        Study(OWN, observations=(Observation(NUMBERED, level="I", sigma=0.1),), start=2000),
        Study(
            sidarthe,
            {"tau": Spline((Fitted(0.1), 0.2), (0, 9)), "order": 0.9},
            observations=(Observation(daily(), incidence="death", weekday=True, region="a b"),),
            start=START,
            regions={"a b": Region(initial={"I": Fitted(1e-6)}), "c": Region()},
            local=("tau",),
            rtol=1e-6,
            options=fitting.FitOptions(seed=3, profile=("a b.tau[0]",)),
        ),
    ],
)
def test_the_study_in_the_report_reads_back_as_the_same_problem(tmp_path, study):
    replace_files(tmp_path, {"a.toml": study_text(study), "fit.csv": fit_csv(result_of(study))})
    again = fitting.load_study(tmp_path / "a.toml")
    assert result_of(again).values == result_of(study).values
    assert (again.options, again.rtol, again.title) == (study.options, study.rtol, study.title)
    assert again.model.flows == study.model.flows
    for first, second in zip(study.observations, again.observations, strict=True):
        assert_same(first.data.times, second.data.times)
        assert_same(first.data.values, second.data.values)
        assert dataclasses.replace(first, data=second.data, name=first.label) == second


@pytest.mark.parametrize(
    "timing", [{"interval": 1.0}, {}, {"interval": 1.0, "lengths": [2, 1, 3]}, {"interval": 0.5}]
)
def test_the_study_in_the_report_keeps_each_interval_and_a_fitted_start(tmp_path, timing):
    days = np.array(["1978-01-27", "1978-01-28", "1978-01-31"], "datetime64[D]")
    stream = Observation(CaseSeries("n", days, [5, 6, 7], **timing), incidence="infection")
    start = Fitted(START, min=datetime.date(1978, 1, 1))
    study = Study(sir, observations=(stream,), start=start, max_steps=500)
    replace_files(tmp_path, {"a.toml": study_text(study), "fit.csv": fit_csv(result_of(study))})
    for again in (
        fitting.load_study(tmp_path / "a.toml"),
        reloaded(result_of(study), tmp_path).study,
    ):
        assert (again.start, again.fitted_start, again.max_steps) == (START, start, 500)
        assert_same(lengths_of(again.observations[0].data), lengths_of(stream.data))


def as_format_1(document):
    """The document as the first release wrote it, without the keys that came later."""
    del document["study"]["max_steps"], document["study"]["fitted_start"]
    del document["study"]["observations"][0]["data"]["lengths"]
    return json.dumps(document | {"format": 1})


def test_the_curve_of_irregular_counts_in_format_1_becomes_one_per_day(tmp_path):
    stream = Observation(CaseSeries("n", [2.0, 5, 10], [20, 60, 150]), incidence="infection")
    result = result_of(Study(sir, observations=(stream,)))
    write_atomically(tmp_path / "result.json", as_format_1(json.loads(result_text(result))))
    migrated = fitting.load_result(tmp_path).streams["n"]
    assert migrated.curve.upper.tolist() == [10, 20, 30]
    assert migrated.curve.times.tolist() == [1.5, 4, 8]
    assert_same(migrated.fitted, result.streams["n"].fitted)


def test_a_result_of_format_1_opens_though_its_study_took_a_date_for_a_sum(tmp_path):
    document = json.loads(result_text(small_result()))
    document["study"]["parameters"]["N"] = "763 + 2020-03-15"
    del document["values"]["N"]
    write_atomically(tmp_path / "result.json", as_format_1(document))
    assert fitting.load_result(tmp_path).study.parameters["N"] == "763 + 2020-03-15"


@pytest.mark.parametrize("name", ["forecast", "backtest", "posterior"])
def test_saving_the_wrong_thing_is_named_and_writes_nothing(tmp_path, name):
    with pytest.raises(fitting.InputError, match=f"{name}: must be a {name.title()}"):
        getattr(fitting, f"save_{name}")(small_result(), tmp_path)
    assert not contents(tmp_path)


def test_a_result_of_format_2_keeps_its_noise_and_its_verdict():
    """Made-up totals of an outbreak with chance, fitted with correlated errors."""
    result = fitting.load_result(DATA / "result-format-2-noise.json")
    assert result.study.observations[0].errors == "correlated"
    assert result.noise.totals == ("cases",) and result.noise.errors["cases"][0].size > 0
    assert len(result.noise.head_starts[""]) == len(result.draws["beta"]) == 20
    assert result.memory_test.outcome != "memory" and result.memory_test.nominal_p_value > 0
    assert result.parameters["beta"].interval[0] < 0.6 < result.parameters["beta"].interval[1]


def test_a_result_of_format_2_keeps_its_strata_its_event_and_its_rate_s_file():
    """Made-up counts in two age groups, with beta = 0.17 and a made-up series of mobility."""
    path = DATA / "result-format-2-strata.json"
    result, saved = fitting.load_result(path), json.loads(path.read_text("utf-8"))
    study = result.study
    assert tuple(study.model.groups.strata["age"].groups) == ("kids", "adults")
    assert (study.events[0].at, study.events[0].source) == (30.5, "S_adults")
    assert len(study.parameters["mobility"].data) == 101
    assert result.parameters["beta"].interval[0] < 0.17 < result.parameters["beta"].interval[1]
    streams = json.loads(result_text(result, saved["files"]))["streams"]
    assert all(stream["curve"].pop("median") is None for stream in streams.values())
    assert streams == saved["streams"]
