"""Whatever stops a command, it ends with a plain message, and earlier results stay whole."""

import errno
import json
import os
import sys
from pathlib import Path

import pytest

from tests.fitting.cli.folders import contents
from tests.fitting.studies.texts import CASES, DECAY, changed

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and devices")


@pytest.mark.parametrize("command", ["fit", "simulate", "sweep", "backtest"])
def test_a_mistake_in_the_study(run, study, tmp_path, command):
    result = run(command, study(changed(DECAY, "[initial]", "[intial]")), status=1)
    assert "intial: is not a known key. Did you mean" in result.stderr
    assert not (tmp_path / "results").exists()


def test_a_terminal_does_not_obey_the_users_text(run, study):
    result = run("simulate", study(DECAY + '"\\u001b[2J" = 1'), status=1)
    assert "\\x1b[2J" in result.stderr


@pytest.mark.parametrize(
    ("call", "fault", "status", "message"),
    [
        ("fsync", OSError(errno.ENOSPC, "No space left on device"), 1, "No space left"),
        ("mkdir", OSError(errno.EACCES, "Permission denied"), 1, "Permission denied"),
        ("fsync", KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_failure_to_write(run, study, tmp_path, monkeypatch, call, fault, status, message):
    def fail(*_, **__):
        raise fault

    run("simulate", study(DECAY))
    before = contents(tmp_path / "results")
    path = study(changed(DECAY, "k = 1", "k = 2"))
    monkeypatch.setattr(os, call, fail)
    assert message in run("simulate", path, status=status).stderr
    assert contents(tmp_path / "results") == before


def test_a_folder_that_cannot_be_made_is_found_before_the_work(run, study, monkeypatch):
    monkeypatch.setattr("fitting._inference.fit.fit", pytest.fail)
    path = study(DECAY)
    assert "cannot write" in run("fit", path, "--out", path / "out", status=1).stderr


@on_linux
def test_a_full_disk_under_standard_output(start, tmp_path):
    (tmp_path / "cases.csv").write_text(CASES)
    with Path("/dev/full").open("w") as full:
        process = start("data", tmp_path / "cases.csv", stdout=full)
        errors = process.communicate()[1]
    assert process.returncode == 1
    assert errors.count("No space left") == 1


def _chain(length):
    return "".join(f'a{k} = "a{k + 1} + a{k + 1}"\n' for k in range(length)) + f"a{length} = 1"


_AXIS = "{ min = 1, max = 2, count = 2_000_000 }"
TOO_MUCH = {
    "larger than the limit": DECAY + "#" * 2**21,
    "nests its tables or lists": DECAY + "a = " + "[" * 100_000,
    "more than 16 deep": DECAY + "a" + ".a" * 100_000 + " = 1",
    "too many digits": DECAY + "a = " + "9" * 100_000,
    "parameters.k": changed(DECAY, "k = 1", 'k = "9**9**9**9"'),
    "10,000": changed(DECAY, "k * y", "k" + "+y" * 100_000),
    "flows.decay.rate": changed(DECAY, "k * y", "(" * 4000 + "y" + ")" * 4000),
    "nested too deep": changed(DECAY, "k = 1", 'k = "a0"\n' + _chain(20_000)),
    "1,000 states": changed(DECAY, "y = 2", "".join(f"y{k} = 1\n" for k in range(50_000))),
    "2,000,000": DECAY + f"[sweep.grid]\nk = {_AXIS}\ngrowth = {_AXIS}",
    "100,000 times": changed(DECAY, "times = [0, 1, 4]", "until = 1e15\nstep = 1")
    + "[sweep.grid]\nk = [1]",
    "degree": DECAY + '[model]\nmethod = "legendre_tau"\nmethod_options.degree = 1_000_000_000',
    "256 MiB": DECAY + '[[observe]]\nfile = "huge.csv"\nlevel = "y"',
}
_UNDER_A_CAP = """
import json, logging, resource, sys
import fitting._reports.run_files, fitting._formats.study_file
from fitting._cli import app
from typer.testing import CliRunner
held = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (held + 2**29,) * 2)
compiled = []
log = logging.getLogger("fracjax.runtime")
log.setLevel("INFO")
log.addFilter(lambda record: compiled.append(record.getMessage()))
for path in sys.argv[1:]:
    result = CliRunner().invoke(app, ["sweep", path], catch_exceptions=False)
    print(json.dumps([result.exit_code, result.stderr, compiled]))
"""


@on_linux
def test_refusals_come_before_any_work_under_a_cap_on_memory(start, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**32)
    paths = [tmp_path / f"{number}.toml" for number in range(len(TOO_MUCH))]
    for path, text in zip(paths, TOO_MUCH.values(), strict=True):
        path.write_text(text)
    output, errors = start(*paths, python=("-c", _UNDER_A_CAP)).communicate(timeout=300)
    assert not errors
    for expected, line in zip(TOO_MUCH, output.splitlines(), strict=True):
        status, message, compiled = json.loads(line)
        assert status == 1 and expected in message and len(message) < 1000, message
        assert not compiled, expected
