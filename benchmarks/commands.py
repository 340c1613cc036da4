"""Whole `fracjax` commands, with an empty compilation cache and again.

Each takes the boarding school, or SEQIR where it says so. `analyze` takes 2,000 samples.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import _solvers as solvers
from benchmarks._measure import timed
from benchmarks._problems import SEQIR
from benchmarks._script import Run, duration, megabytes, run_script, table, verdict

COLD_FIT_SECONDS, COLD_FIT_BYTES, SECOND_RUN_SHARE = 30, 1.5e9, 0.5
_SEQIR = 'format = 1\n[model]\nname = "seqir"\n[parameters]\norder = 0.85\n[simulate]\nuntil = 120'
_FITTED_SEQIR = """format = 1
[model]
name = "seqir"
[parameters]
order = { start = 0.9, min = 0.5, max = 1 }
beta = { start = 0.1 }
[[observe]]
file = "seqir.csv"
column = "E"
level = "E"
"""
_COMMANDS = ["fit", "simulate", "sweep", "fit SEQIR", "analyze SEQIR"]
_MAIN = """
from benchmarks._measure import peak_memory
from fitting._cli import main
try:
    main()
finally:
    print(peak_memory())
"""


class Cost(NamedTuple):
    seconds: float
    memory: float


def _fracjax(cache: Path, *arguments: str | Path) -> Cost:
    call = functools.partial(
        subprocess.run,
        [sys.executable, "-c", _MAIN, *arguments],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    done, seconds = timed(call)
    if done.returncode:
        raise RuntimeError(f"fracjax {arguments[0]} failed:\n{done.stderr}")
    return Cost(seconds, float(done.stdout.split()[-1]))


@functools.cache
def _seqir_data() -> str:
    exposed = np.asarray(solvers.ours(SEQIR, 1e-8)())[:, 1]
    noisy = exposed + np.random.default_rng(0).normal(0, 0.02 * exposed.max(), len(exposed))
    return "day,E\n" + "".join(f"{t:g},{x:.6f}\n" for t, x in zip(SEQIR.ts, noisy, strict=True))


def _twice(task: str) -> list[Cost]:
    command = task.split()[0]
    with tempfile.TemporaryDirectory() as name:
        cache, study = Path(name, "cache"), Path(name, "study.toml")
        _fracjax(cache, "example", "boarding-school", name)
        if task == "analyze SEQIR":
            study.write_text(_SEQIR)
        if task == "fit SEQIR":
            study.write_text(_FITTED_SEQIR)
            Path(name, "seqir.csv").write_text(_seqir_data())
        arguments = Path(name, "school.csv") if command == "data" else study
        return [_fracjax(cache, command, arguments) for _ in range(2)]


def runs(run: Run) -> str:
    rows, notes, colds = [], [], {}
    commands = ["data"] if run.quick else _COMMANDS
    # They take turns, since the machine's speed drifts.
    turns = [list(map(_twice, commands)) for _ in range(run.rounds(5))]
    for command, *rounds in zip(commands, *turns, strict=True):
        cold, second = (
            Cost(statistics.median(c.seconds for c in costs), max(c.memory for c in costs))
            for costs in zip(*rounds, strict=True)
        )
        share, colds[command] = second.seconds / cold.seconds, cold.seconds
        rows.append(
            [f"`{command}`", duration(cold.seconds), megabytes(cold.memory)]
            + [duration(second.seconds), megabytes(second.memory)]
            + [f"{share:.2f}", verdict(share <= SECOND_RUN_SHARE)]
        )
        if command == "fit":
            met = cold.seconds <= COLD_FIT_SECONDS and cold.memory < COLD_FIT_BYTES
            goal = f"{COLD_FIT_SECONDS} s and {megabytes(COLD_FIT_BYTES)}"
            notes.append(f"A cold fit within {goal}: {verdict(met)}.")
        if command == "analyze SEQIR":
            ratio = cold.seconds / colds["fit SEQIR"]
            notes.append(f"`analyze` is {ratio:.2f} cold fits; at most 1: {verdict(ratio <= 1)}.")
    header = ["Command", "Cold", "Peak memory", "Second run", "Peak memory", "Second / cold"]
    method = f"Whole processes, imports included; medians of {len(turns)}."
    text = table([*header, f"At most {SECOND_RUN_SHARE}"], rows)
    return f"{text}\n\n{' '.join([method, *notes])}"


if __name__ == "__main__":
    run_script("commands", __doc__, {"runs": runs})
