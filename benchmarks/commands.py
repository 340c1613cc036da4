"""Whole `fracjax` commands, with an empty compilation cache and again.

`analyze` takes SEQIR with 2,000 samples, and the others the boarding school.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks._measure import timed
from benchmarks._script import Run, duration, megabytes, run_script, table, verdict

COLD_FIT_SECONDS, COLD_FIT_BYTES, SECOND_RUN_SHARE = 30, 1.5e9, 0.5
_SEQIR = 'format = 1\n[model]\nname = "seqir"\n[parameters]\norder = 0.85\n[simulate]\nuntil = 120'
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


def _twice(command: str) -> list[Cost]:
    with tempfile.TemporaryDirectory() as name:
        cache, study = Path(name, "cache"), Path(name, "study.toml")
        _fracjax(cache, "example", "boarding-school", name)
        if command == "analyze":
            study.write_text(_SEQIR)
        arguments = Path(name, "school.csv") if command == "data" else study
        return [_fracjax(cache, command, arguments) for _ in range(2)]


def runs(run: Run) -> str:
    rows, notes = [], []
    for command in ["data"] if run.quick else ["fit", "simulate", "sweep", "analyze"]:
        rounds = [_twice(command) for _ in range(run.rounds(3))]
        cold, second = (
            Cost(statistics.median(c.seconds for c in costs), max(c.memory for c in costs))
            for costs in zip(*rounds, strict=True)
        )
        share = second.seconds / cold.seconds
        rows.append(
            [f"`{command}`", duration(cold.seconds), megabytes(cold.memory)]
            + [duration(second.seconds), megabytes(second.memory)]
            + [f"{share:.2f}", verdict(share <= SECOND_RUN_SHARE)]
        )
        if command == "fit":
            met = cold.seconds <= COLD_FIT_SECONDS and cold.memory < COLD_FIT_BYTES
            goal = f"{COLD_FIT_SECONDS} s and {megabytes(COLD_FIT_BYTES)}"
            notes.append(f"A cold fit within {goal}: {verdict(met)}.")
    header = ["Command", "Cold", "Peak memory", "Second run", "Peak memory", "Second / cold"]
    method = f"Whole processes, imports included; medians of {run.rounds(3)}."
    text = table([*header, f"At most {SECOND_RUN_SHARE}"], rows)
    return f"{text}\n\n{' '.join([method, *notes])}"


if __name__ == "__main__":
    run_script("commands", __doc__, {"runs": runs})
