"""A study solved for many scenarios, a chunk at a time."""

import dataclasses
import functools
import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting._base.progress import Progress
from fitting._prediction.ensemble import starts_quickly
from fitting._scenarios.chunks import Checkpoint, run_chunks
from fitting._scenarios.design import (
    MAX_SCENARIOS,
    Design,
    grid_design,
    random_design,
    table_design,
    whole_number,
)
from fitting._scenarios.outcomes import SUMMARIES, peak_times, summarize_rows
from fitting._scenarios.run import Run, equation_at, output_times
from fitting._studies.data import StudyError, Time
from fitting._studies.study import Study
from fracjax import runtime

_STEPS, _GPU_CHUNKS = 400, 32


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The result of `sweep`: arrays with an entry for each scenario, NaN where it failed.

    Attributes:
        study: What was swept.
        times: The times at which each trajectory was read.
        labels: The scenarios' names, if a table gave them.
        inputs: The numbers that were varied, by name.
        peak: For each output, its largest value up to the last of `times`, between them too.
        peak_time: The time at which it has that value.
        final: Its value at the last of `times`.
        status: The `fracjax.Status` code of each scenario; 0 is success.
        notes: What was done in reading a table's file.
    """

    study: Study
    times: np.ndarray
    labels: tuple[str, ...]
    inputs: Mapping[str, np.ndarray]
    peak: Mapping[str, np.ndarray]
    peak_time: Mapping[str, np.ndarray]
    final: Mapping[str, np.ndarray]
    status: np.ndarray
    notes: tuple[str, ...] = ()


@runtime.preferring_cpu()
def sweep(
    study: Study,
    until: Time | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    table: Any = None,
    samples: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    times: Sequence[Time] | None = None,
    outputs: Sequence[str] | None = None,
    values: Mapping[str, Any] | None = None,
    chunk: int = 4096,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Progress | None = None,
    table_options: Mapping[str, Any] | None = None,
) -> Sweep:
    """Solve a study for each scenario of a `grid`, a `random` design or a `table`.

    After `jax.distributed.initialize` every process makes the same call, solves its share of the
    chunks and gets the whole result. The arguments not listed here are those of `simulate`.

    Args:
        grid: The values of each name. Every combination is run.
        random: For each name, `(min, max)` or `(min, max, "log")`, for a Latin hypercube.
        table: A CSV or xlsx file's path, a frame or a dictionary of columns, with a row for each
            scenario. A column named `scenario` labels the rows.
        samples: The size of the random design; 1,000 by default.
        seed: Its seed; 0 by default.
        chunk: How many scenarios a process solves at a time. A GPU takes 32 times as many.
        checkpoint: A folder in which to keep each finished chunk. The same call resumes from it.
        progress: As for `fit`.
        table_options: How the table's file is written, as for `read_cases`: `sheet`, `header_line`,
            `encoding`, `separator`, `decimal`, `time_format` and `missing`.
    """
    run = Run(study, outputs, values)
    if table_options and not isinstance(table, str | os.PathLike):
        raise StudyError(f"sweep.{min(table_options)}: only for a `table` that is a file.")
    design = _design(run, grid, random, table, samples, seed, table_options or {})
    if (start := run.plan.start) is not None and start in design.places:
        run.values[start] = design.rows[:, design.places.index(start)].min()
    clock = output_times(run, until, step, times, _STEPS)
    count = len(design.rows)
    size, quick = (
        whole_number("sweep.chunk", chunk, 1, MAX_SCENARIOS),
        starts_quickly(run.plan, count),
    )
    size = min(count, size * (_GPU_CHUNKS if not quick and runtime.goes_to_gpu(count) else 1))
    store = Checkpoint(checkpoint, _fingerprint(run, design, clock, size))
    solve = functools.partial(_solve_chunk, run, design.places, quick, clock)
    width = 1 + len(SUMMARIES) * len(run.outputs)
    results = run_chunks(solve, design.rows, size, width, store, progress)
    columns = results[:, 1:].reshape(count, -1, len(SUMMARIES)).T
    peak, peak_time, final = (dict(zip(run.outputs, part, strict=True)) for part in columns)
    inputs = {
        run.parameters[place].name: design.rows[:, k] for k, place in enumerate(design.places)
    }
    status = results[:, 0].astype(int)
    return Sweep(
        run.study, clock, design.labels, inputs, peak, peak_time, final, status, design.notes
    )


def _design(
    run: Run,
    grid: Any,
    random: Any,
    table: Any,
    samples: Any,
    seed: Any,
    reading: Mapping[str, Any],
) -> Design:
    if sum(design is not None for design in (grid, random, table)) != 1:
        raise StudyError(
            "sweep: needs one of `grid`, `random` and `table`. For a grid, write [sweep.grid] and "
            "under it a line such as: beta = { min = 1, max = 2, count = 11 }"
        )
    if random is not None:
        return random_design(run, random, 1000 if samples is None else samples, seed or 0)
    if samples is not None or seed is not None:
        raise StudyError(f"sweep.{'seed' if samples is None else 'samples'}: only for `random`.")
    return table_design(run, table, reading) if grid is None else grid_design(run, grid)


def _solve_chunk(
    run: Run, places: list[int], quick_start: bool, times: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """For each row: its status, and then the summaries of each output in turn."""
    starts = np.full(len(rows), run.start)
    if run.plan.start is not None and run.plan.start in places:
        starts = rows[:, places.index(run.plan.start)]
    # The members of a batch share their start.
    results = np.empty((len(rows), 1 + len(SUMMARIES) * len(run.outputs)))
    for start in np.unique(starts).tolist():
        own, later = starts == start, np.maximum(peak_times(run, times), start)
        status, found = summarize_rows(run, places, rows[own], later, quick_start=quick_start)
        wanted = found[:, :, list(run.columns.values())]
        results[own] = np.column_stack([status, wanted.reshape(len(status), -1)])
    return results


def _fingerprint(run: Run, design: Design, times: np.ndarray, size: int) -> str:
    """A digest of all that decides the results. A traced program shows Python rates too."""

    def evaluate(values: Array, t: Array) -> list[Any]:
        found = []
        for region in run.regions.values():
            rhs, own = region.rhs, equation_at(run.plan, region, values)
            past = jnp.tile(own.y0, (len(rhs.model.lags), 1))
            outflows = jnp.ones(len(rhs.dwelling.sources)) if rhs.dwelling else None
            found.append((rhs.movement(t, own.y0, past, outflows, own.args).change, own))
        return found

    program = jax.make_jaxpr(evaluate)(run.values, times[0])
    study = run.study
    settings = study.operator, study.start, study.method, study.method_options, study.rtol
    settings += study.events, study.model.lags  # type: ignore[assignment]
    settings += tuple(str(x) for x in study.model.flows.values() if x.dwell)  # type: ignore[assignment]
    text = repr((str(program), settings, study.max_steps, design.places, run.columns, size))
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", text).encode())
    digest.update(repr(design.recipe).encode())
    for array in (*program.consts, run.values, times, () if design.recipe else design.rows):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:24]
