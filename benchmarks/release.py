"""This checkout beside the last release, as whole processes that take turns.

The release is unpacked from git's history, and runs on the same packages. The Italian example
needs its case file: set ITALY_CSV, or FRACJAX_CASE_FILES to its folder.
"""

import atexit
import functools
import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks._measure import installed, timed
from benchmarks._script import Run, duration, error_text, megabytes, run_script, table, verdict

RELEASE = "a74d259"
ROOT = Path(__file__).parents[1]
MOST_TIME, MOST_MEMORY = 1, 1.25
MOST_GRADIENT, MOST_BATCH_GRADIENT, MOST_EVERYTHING, MOST_CAMPAIGN = 0.7, 0.5, 3, 2
# A first fit also compiles the mixed model.
MOST_COLD_FIT = 1.2
_ITALY = "dpc-covid19-ita-andamento-nazionale.csv"
_HEADER = ["", "The release", "Now", "Share", "At most", "", "Peak memory, then", "Now"]
_HEADER += [f"At most {MOST_MEMORY} times"]


class Cost(NamedTuple):
    seconds: float
    memory: float
    found: list[float]


@functools.cache
def _scratch() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="fracjax-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def release_source(quick: bool) -> Path:
    """Its source. A quick run makes do with this checkout where there is no history."""
    parts = ["fracjax", "fitting", "notebooks/italy.toml"]
    try:
        archive = subprocess.check_output(
            ["git", "archive", "--format=zip", RELEASE, *parts], cwd=ROOT, stderr=subprocess.PIPE
        )
    except (OSError, subprocess.CalledProcessError):
        if quick:
            return ROOT
        sys.exit(f"This needs git, and a clone whose history holds commit {RELEASE}.")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder := _scratch() / "release")
    return folder


@functools.cache
def _compile_bytecode(source: Path) -> None:
    """As an installer would, so that neither side pays for it in a measured run."""
    packages = [source / "fracjax", source / "fitting"]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)


def _process(run: Run, source: Path, *arguments: str | Path, cache: Path | None = None) -> Cost:
    """A task of `_user.py`, on the fracjax in `source`, with JAX's default settings."""
    _compile_bytecode(source)
    dropped = () if run.quick else ("JAX_", "XLA_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    kept |= {"JAX_ENABLE_X64": "1", "PYTHONPATH": os.pathsep.join(map(str, [source, ROOT]))}
    if cache is not None:
        kept["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    command = [sys.executable, "-m", "benchmarks._user", *map(str, arguments)]
    done, seconds = timed(
        lambda: subprocess.run(command, env=kept, cwd=_scratch(), capture_output=True, text=True)
    )
    if done.returncode:
        raise RuntimeError(f"{arguments} failed on {source}:\n{done.stderr}")
    memory, found, package = json.loads(done.stdout.splitlines()[-1])
    if package is not None and Path(package).resolve().parents[1] != source.resolve():
        raise RuntimeError(f"Meant to measure {source}, but ran {package}.")
    return Cost(seconds, memory, found)


def _typical(costs: Sequence[Cost]) -> Cost:
    seconds, memory, found = zip(*costs, strict=True)
    return Cost(statistics.median(seconds), max(memory), found[0])


def _both(
    run: Run, rounds: int, measure: Callable[[Path], list[Cost]], compiles: bool = False
) -> list[tuple[Cost, Cost]]:
    """For each cost that `measure` gives, the release's and this checkout's."""
    if run.quick and compiles:  # one side shows that the task runs
        return [(cost, cost) for cost in measure(ROOT)]
    sources = release_source(run.quick), ROOT
    turns = [[measure(source) for source in sources] for _ in range(run.rounds(rounds))]
    then, now = ([*map(_typical, zip(*side, strict=True))] for side in zip(*turns, strict=True))
    return list(zip(then, now, strict=True))


def _row(title: str, then: Cost, now: Cost, most: float = MOST_TIME) -> list[str]:
    share = now.seconds / then.seconds
    times = [duration(then.seconds), duration(now.seconds), f"{share:.2f}", f"{most:.2f}"]
    memory = [megabytes(then.memory), megabytes(now.memory)]
    lean = now.memory <= MOST_MEMORY * then.memory
    return [title, *times, verdict(share <= most), *memory, verdict(lean)]


def _difference(one: Cost, other: Cost) -> str:
    return error_text(np.abs(np.subtract(one.found, other.found)).max() / np.abs(one.found).max())


def gradient(run: Run) -> str:
    orders = ["1"] if run.quick else ["0.85", "1"]
    pairs = _both(
        run, 3, lambda source: [_process(run, source, "gradient", a) for a in orders], compiles=True
    )
    rows = [_row(f"Order {a}", *pair, MOST_GRADIENT) for a, pair in zip(orders, pairs, strict=True)]
    note = (
        "A script that takes SEQIR's value and its gradient in 12 rates, with no cache. The two "
        f"differ by {' and '.join(_difference(*pair) for pair in pairs)} of the largest entry."
    )
    if installed("diffrax"):
        peer = _typical([_process(run, ROOT, "diffrax_gradient") for _ in range(run.rounds(3))])
        note += (
            f" With diffrax, at order 1, it takes {duration(peer.seconds)} and "
            f"{megabytes(peer.memory)}, and differs by {_difference(peer, pairs[-1][1])}."
        )
    return f"{table(_HEADER, rows)}\n\n{note}"


_PROGRAMS = {
    "A gradient": (("0", "", "jit"), MOST_GRADIENT),
    "With a lag, a condition and a fractal dimension": (("0", "everything", "jit"), MOST_TIME),
    "A batch": (("4096", "", "values"), MOST_TIME),
    "With a timed event": (("4096", "campaign", "values"), None),
    "A batch's gradient": (("4096", "", "grad"), MOST_BATCH_GRADIENT),
    "Under `jit`": (("4096", "", "jit"), MOST_BATCH_GRADIENT),
}


def programs(run: Run) -> str:
    cases = list(_PROGRAMS.items())[: 1 if run.quick else None]

    def measure(source: Path) -> list[Cost]:
        costs = (_process(run, source, "cold_and_warm", *task) for _, (task, _) in cases)
        return [cost._replace(seconds=cost.seconds - cost.found[1]) for cost in costs]

    pairs, rows = _both(run, 1, measure, compiles=True), []
    for (title, (_, most)), (then, now) in zip(cases, pairs, strict=True):
        share, warm = now.seconds / then.seconds, now.found[0] / then.found[0]
        cold = [duration(then.seconds), duration(now.seconds), f"{share:.2f}"]
        goal = f"{most:.2f}, {verdict(share <= most)}" if most else ""
        times = [duration(then.found[0]), duration(now.found[0]), verdict(warm <= MOST_TIME)]
        rows.append([title, *cold, goal, *times, error_text(abs(now.found[2] / then.found[2] - 1))])
    header = [*_HEADER[:5], "Warm, then", "Now", "No slower", "They differ by"]
    note = "SEQIR, as a whole process with no cache; a batch has 4,096 members."
    if not run.quick:
        plain, everything, batch, campaign = (now for _, now in pairs[:4])
        first, warm = everything.seconds / plain.seconds, campaign.found[0] / batch.found[0]
        note += (
            f" The second gradient takes {first:.1f} times as long as the first: "
            f"{verdict(first <= MOST_EVERYTHING)}. The event makes a warm batch take {warm:.1f} "
            f"times as long: {verdict(warm <= MOST_CAMPAIGN)}."
        )
    return f"{table(header, rows)}\n\n{note}"


def _commands(
    run: Run, source: Path, times: int, arguments: Callable[[Path], list[str | Path]]
) -> list[Cost]:
    """A command so many times over, from an empty cache."""
    folder = Path(tempfile.mkdtemp(dir=_scratch()))
    given = arguments(folder)
    return [_process(run, source, "command", *given, cache=folder / "cache") for _ in range(times)]


def school(run: Run) -> str:
    def measure(source: Path) -> list[Cost]:
        example = source / "fitting" / "_examples" / "boarding-school"
        if run.quick:
            return _commands(run, source, 2, lambda _: ["data", example / "school.csv"])
        return _commands(run, source, 2, lambda out: ["fit", example / "study.toml", "--out", out])

    cold, second = _both(run, 3, measure)
    rows = [_row("Cold", cold[0], cold[1], MOST_COLD_FIT), _row("A second time", *second)]
    note = f"`fracjax {'data' if run.quick else 'fit'}` on the boarding school."
    return f"{table(_HEADER, rows)}\n\n{note}"


def italy(run: Run) -> str:
    folder = os.environ.get("FRACJAX_CASE_FILES", ".")
    data = Path(os.environ.get("ITALY_CSV") or Path(folder, _ITALY)).resolve()
    if not data.exists():
        return f"Not measured: set ITALY_CSV to the path of {_ITALY}."

    def measure(source: Path) -> list[Cost]:
        study = source / "notebooks" / "italy.toml"
        if run.quick:
            return _commands(run, source, 2, lambda _: ["data", data, "--column", "deceduti"])
        return _commands(run, source, 2, lambda out: ["fit", study, "--data", data, "--out", out])

    cold, second = _both(run, 1, measure)
    rows = [_row("Cold", cold[0], cold[1], MOST_COLD_FIT), _row("A second time", *second)]
    note = f"`fracjax {'data' if run.quick else 'fit'}` on the Italian example, once."
    return f"{table(_HEADER, rows)}\n\n{note}"


def warm(run: Run) -> str:
    orders = ["1"] if run.quick else ["0.85", "1"]

    def measure(source: Path) -> list[Cost]:
        costs = (_process(run, source, "warm", order, str(run.rounds(20))) for order in orders)
        return [Cost(cost.found[0], cost.memory, cost.found[1:]) for cost in costs]

    pairs = _both(run, 3, measure, compiles=True)
    rows = [_row(f"Order {order}", *pair) for order, pair in zip(orders, pairs, strict=True)]
    differences = " and ".join(_difference(*pair) for pair in pairs)
    return f"{table(_HEADER, rows)}\n\nOne warm solve of SEQIR. The two differ by {differences}."


if __name__ == "__main__":
    sections = {each.__name__: each for each in (gradient, programs, school, italy, warm)}
    run_script("release", __doc__, sections)
