"""Sweeps of a decay whose solution is known. All have chunks of 4, so they share a program."""

import socket

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.special import erfcx

from fitting import StudyError, load_study, sweep
from fitting._formats.study_file.runs import _Spaced
from fitting._scenarios import sweep as _sweep
from tests.fitting.cli.folders import contents
from tests.fitting.studies.texts import DECAY, changed

SWEEP = DECAY + "[sweep]\nchunk = 4\n"
GRID = SWEEP + "[sweep.grid]\nk = { min = 0.25, max = 4, count = 5, log = true }\ngrowth = [0, 9]"


def table_in(folder):
    return pd.read_csv(folder / "sweep.csv")


def check_finals(table):
    np.testing.assert_allclose(table["y.final"], 2 * erfcx(2 * table["k"]), rtol=1e-6)


@pytest.fixture
def solved(monkeypatch):
    """The chunks that get solved from now on."""
    chunks, solve = [], _sweep._solve_chunk

    def counted(*arguments):
        chunks.append(arguments[-1])
        return solve(*arguments)

    monkeypatch.setattr(_sweep, "_solve_chunk", counted)
    return chunks


def test_a_grid_with_scenarios_that_blow_up(run, study, tmp_path):
    assert "Solved 5 of 10" in run("sweep", study(GRID), status=3).stdout
    table = table_in(tmp_path / "results")
    np.testing.assert_allclose(table["k"], np.repeat([0.25, 0.5, 1, 2, 4], 2))
    assert (table["status"] == "success").tolist() == [True, False] * 5
    assert table["y.final"][1::2].isna().all()
    assert table[["y.peak", "y.peak_time"]][::2].values.tolist() == [[2, 0]] * 5
    check_finals(table[::2])
    assert set(contents(tmp_path / "results")) == {"sweep.csv", "plots/sweep.png"}


def test_a_random_design_is_a_seeded_latin_hypercube(run, study, tmp_path):
    path = study(SWEEP + "samples = 8\nseed = 5\n[sweep.random]\nk = { min = 1, max = 9 }")
    run("sweep", path)
    table = table_in(tmp_path / "results")
    assert sorted(table["k"].astype(int)) == list(range(1, 9))
    check_finals(table)
    options = {"times": [0, 1, 4], "random": {"k": (1, 9)}, "samples": 8, "chunk": 4}
    for seed in (5, 6):
        inputs = sweep(load_study(path), seed=seed, **options).inputs["k"]
        assert np.allclose(inputs, table["k"]) == (seed == 5)


def test_a_table_from_a_spreadsheet(run, study, tmp_path):
    rows = "Scenario;k\r\n=1+1;0,5\r\n$a$;\r\nc;1,125\r\nd;3\r\n"
    (tmp_path / "rows.csv").write_bytes(rows.encode("utf-8-sig"))
    run("sweep", study(SWEEP + 'table = "rows.csv"'))
    table = table_in(tmp_path / "results")
    assert table["scenario"].tolist() == ["'=1+1", "$a$", "c", "d"]
    assert table["k"].tolist() == [0.5, 1, 1.125, 3]
    check_finals(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs one of"),
        ({"grid": {"grwth": [1]}}, "sweep.grid: .*Did you mean .growth"),
        ({"grid": {"order": [0.5, 4.5]}}, "sweep.grid.order: .*at most 4"),
        ({"grid": {"k": [1]}, "seed": 1}, "sweep.seed: only for"),
        ({"grid": {"k": range(2000), "growth": range(2000)}}, "limit is 2,000,000"),
        ({"random": {"k": (0, 1, "log")}}, "0 < min < max"),
        ({"table": {"k": [1, 2], "growth": [1]}}, "differ in length"),
    ],
)
def test_mistakes(study, options, message):
    with pytest.raises(StudyError, match=message):
        sweep(load_study(study(DECAY)), **options)


def test_only_whole_chunks_of_the_same_study_are_reused(study, tmp_path, solved):
    def finals(text):
        options = {"times": [0, 1, 4], "grid": {"k": np.arange(8.0)}, "chunk": 4}
        return sweep(load_study(study(text)), checkpoint=tmp_path / "kept", **options).final["y"]

    first = finals(DECAY)
    next((tmp_path / "kept").iterdir()).write_bytes(b"cut short")
    np.testing.assert_array_equal(finals(DECAY), first)
    assert len(solved) == 3
    np.testing.assert_allclose(finals(changed(DECAY, "y = 2", "y = 4")), 2 * first, rtol=1e-6)


_INTERRUPTED_AT_THE_FOURTH_CHUNK = """
import signal, sys
import fitting._cli

def interrupt(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("-3.f64"):
        signal.raise_signal(signal.SIGINT)

# A test run in the background inherits an order to ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
fitting._cli.main()
"""


def test_ctrl_c_keeps_earlier_results_and_the_sweep_resumes(run, start, study, tmp_path, solved):
    out = tmp_path / "results"
    out.mkdir()
    (out / "sweep.csv").write_text("earlier")
    path = study(SWEEP + "[sweep.grid]\nk = { min = 1, max = 2, count = 160 }")
    process = start("sweep", path, python=("-c", _INTERRUPTED_AT_THE_FOURTH_CHUNK))
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 130, errors
    assert "Interrupted" in errors and "resume" in errors and "Traceback" not in errors
    assert (out / "sweep.csv").read_text() == "earlier"
    assert len(list(out.glob("*/*"))) == 3
    assert "Resuming" in run("sweep", path).stderr
    assert len(solved) == 40 - 3
    check_finals(table_in(out))


def test_two_processes_give_the_result_of_one(run, start, study, tmp_path):
    path = study(GRID)
    run("sweep", path, "--out", tmp_path / "one", status=3)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = "--coordinator", address, "--processes", 2, "--process-id"
    pair = [start("sweep", path, "--out", tmp_path / f"of-{k}", *flags, k) for k in (0, 1)]
    errors = [process.communicate(timeout=400)[1] for process in pair]
    assert [process.returncode for process in pair] == [3, 0], errors
    pd.testing.assert_frame_equal(table_in(tmp_path / "of-0"), table_in(tmp_path / "one"))
    assert not (tmp_path / "of-1").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "go together"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:0 --processes 2 --process-id 2", "below 2"),
    ],
)
def test_mistakes_in_the_cluster_flags(run, study, flags, message):
    assert message in run("sweep", study(GRID), *flags.split(), status=1).stderr


def test_a_port_that_is_in_use(run, study):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        flags = "--coordinator", address, "--processes", 2, "--process-id", 0
        assert "another port" in run("sweep", study(GRID), *flags, status=1).stderr


def test_a_logarithmic_grid_is_correctly_rounded_and_so_the_same_everywhere():
    with mpmath.workdps(40):
        exact = [float(0.25 * mpmath.mpf(28) ** (mpmath.mpf(k) / 40)) for k in range(41)]
    assert np.array(_Spaced(0.25, 7, 41, True)).tolist() == exact


def test_the_start_can_be_varied(study):
    fitted = load_study(study(DECAY + "[model]\nstart = { start = 0 }"))
    starts = np.array([-5.0, 0, 3, 0])
    result = sweep(fitted, times=[0, 1, 4], table={"start": starts})
    np.testing.assert_allclose(result.final["y"], 2 * erfcx(np.sqrt(4 - starts)), rtol=1e-6)
    assert result.peak_time["y"].tolist() == starts.tolist()
