"""`fracjax simulate` and `fracjax sweep`."""

import datetime
import os
import re
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fitting
from fitting._base.errors import InputError
from fitting._cli.failures import UNRELIABLE
from fitting._cli.terminal import (
    DataPath,
    Formats,
    Out,
    Quiet,
    StudyPath,
    check_formats,
    out_folder,
    progress,
    say,
    show_table,
    tell,
    warn,
)

if TYPE_CHECKING:
    from fitting import Simulation, Study, Sweep

CHECKPOINT = "sweep-in-progress"
_MOST_SHOWN = 30
_CLUSTER = "Several machines"

SavedFit = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Use the estimates of this saved fit, not the starting values."
    ),
]


def simulate(
    study: StudyPath,
    out: Out = None,
    fit: SavedFit = None,
    data: DataPath = None,
    quiet: Quiet = False,
    runs: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="Add so many stochastic outbreaks, at order 1."),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Seeds them.")] = None,
    formats: Formats = "",
) -> None:
    """Solve a study, and write trajectories.csv and a plot; also fuzzy bands or stochastic runs."""
    from fitting._base.files import replace_files
    from fitting._formats.study_file import naming, read_study_file
    from fitting._reports.run_files import simulation_files
    from fitting._studies.failures import failure
    from fracjax import SolveError

    check_formats(formats)
    file = read_study_file(study, data)
    values, folder = saved_estimates(fit, file.study), out_folder(out, study)
    options: dict[str, Any] = file.simulate | {
        k: v for k, v in (("runs", runs), ("seed", seed)) if v is not None
    }
    with naming(study):
        try:
            result = fitting.simulate(file.study, values=values, fuzzy=file.fuzzy, **options)
        except SolveError as error:
            raise InputError(failure(error.status, error.time, file.study.start)) from None
    files = simulation_files(result, formats)
    replace_files(folder, files)
    _show_simulation(result)
    say(f"Wrote {', '.join(name for name in files if files[name] is not None)} to {folder}")


def sweep(
    study: StudyPath,
    out: Out = None,
    fit: SavedFit = None,
    data: DataPath = None,
    coordinator: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Where process 0 listens.", rich_help_panel=_CLUSTER
        ),
    ] = None,
    processes: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="How many take part.", rich_help_panel=_CLUSTER),
    ] = None,
    process_id: Annotated[
        int | None,
        typer.Option(metavar="K", min=0, help="This one, from 0.", rich_help_panel=_CLUSTER),
    ] = None,
    quiet: Quiet = False,
    formats: Formats = "",
) -> None:
    """Run a grid, a random design or a table of scenarios, and write sweep.csv and a plot.

    After an interruption, the same command resumes.
    """
    import jax

    from fitting._base.files import replace_files
    from fitting._formats.study_file import naming, read_study_file
    from fitting._reports.run_files import sweep_files
    from fitting._scenarios.chunks import discard_chunks

    check_formats(formats)
    _join_cluster(coordinator, processes, process_id)
    file = read_study_file(study, data)
    values = saved_estimates(fit, file.study)
    shared = ("until", "step", "times", "outputs")
    timing = {key: value for key, value in file.simulate.items() if key in shared}
    options = {"values": values, "progress": progress(quiet), **timing, **file.sweep}
    if process_id:
        with naming(study):
            fitting.sweep(file.study, **options)
        jax.distributed.shutdown()
        return
    folder = out_folder(out, study)
    try:
        with naming(study):
            result = fitting.sweep(file.study, checkpoint=folder / CHECKPOINT, **options)
        # The other processes are done, and need not wait for the files.
        jax.distributed.shutdown()
        replace_files(folder, sweep_files(result, formats))
    except (KeyboardInterrupt, OSError) as error:
        error.add_note("Run the same command again to resume.")
        raise
    discard_chunks(folder / CHECKPOINT)
    for note in () if quiet else result.notes:
        tell(f"Note: {note}")
    _show_sweep(result)
    say(f"Wrote sweep.csv and plots/sweep.png to {folder}")
    if result.status.any():
        raise typer.Exit(UNRELIABLE)


def saved_estimates(fit: Path | None, study: "Study") -> dict[str, float]:
    from fitting._studies.resolution import resolve

    if fit is None:
        return {}
    result = fitting.load_result(fit)
    known = {parameter.name for parameter in resolve(study).parameters}
    if missing := [name for name in result.parameters if name not in known]:
        raise InputError(
            f"--fit: {fit} estimates {missing[0]}, which is not a number of this study. Give the "
            "study that was fitted, or one with the same parameters."
        )
    # Times count from each study's own start.
    shift = 0
    if isinstance(study.start, datetime.date) and isinstance(result.study.start, datetime.date):
        shift = (result.study.start - study.start).days
    return {name: each.estimate + shift * each.is_time for name, each in result.parameters.items()}


def _join_cluster(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together.")
    if process_id >= processes:
        raise InputError(f"--process-id counts from 0, so it must be below {processes}.")
    address = re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})", coordinator)
    if not address or not 0 < int(address[2]) < 2**16:
        raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r:.60}.")
    loopback = address[1] in ("localhost", "127.0.0.1", "[::1]")
    if process_id == 0:
        _check_port(address[1].strip("[]"), int(address[2]), loopback)
    # That service would swallow the signal by which a scheduler ends a job.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if loopback else None,
    )
    # The first use of a device waits for every process, so let that be now.
    jax.devices()


def _check_port(host: str, port: int, loopback: bool) -> None:
    """JAX crashes if it cannot listen there."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host if loopback else "", port), family=family).close()
    except OSError as error:
        raise InputError(
            f"--coordinator: cannot listen on port {port} ({os.strerror(error.errno or 0)}). "
            "Give every process another port."
        ) from None


def _show_rows(header: Sequence[str], rows: Sequence[Any]) -> None:
    more = [[f"and {len(rows) - _MOST_SHOWN:,} more"]] if len(rows) > _MOST_SHOWN else []
    show_table(header, [*rows[:_MOST_SHOWN], *more])


def _show_simulation(result: "Simulation") -> None:
    from fitting._base.words import moment
    from fitting._reports.summaries import of_runs, of_simulation

    times, start = result.times, result.study.start
    _show_rows(*of_simulation(result))
    if result.runs:
        _show_rows(*of_runs(result))
    if result.units:
        say(result.units)
    warn(*result.notes)
    for name, ys in list(result.trajectories.items())[:_MOST_SHOWN]:
        if (
            result.study.model.compartmental
            and ys[0] >= 0
            and (below := ys < -1e-6 * abs(ys).max()).any()
        ):
            warn(f"{name} is below 0 at {moment(times[below.argmax()], start)}.")


def _show_sweep(result: "Sweep") -> None:
    import numpy as np

    from fitting._base.words import counted
    from fitting._reports.summaries import of_sweep
    from fitting._studies.failures import advice
    from fracjax import Status

    if solved := int((result.status == 0).sum()):
        _show_rows(*of_sweep(result))
    say(f"Solved {solved:,} of {counted(len(result.status), 'scenario')}.")
    for code, count in zip(*np.unique(result.status, return_counts=True), strict=True):
        if status := Status(code):
            warn(f"{counted(count, 'scenario')} failed ({status.name.lower()}). {advice(status)}")
