"""The files that `simulate` and `sweep` write."""

import datetime
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fitting._base.clock import to_dates
from fitting._base.files import csv_text
from fitting._reports import summaries
from fitting._reports.plot_style import styled
from fitting._reports.printing import Files, Picture, picture_files, table_files
from fitting._reports.run_plots import bands_figure, runs_figure, sweep_figure, trajectories_figure
from fitting._scenarios.design import LABEL
from fitting._scenarios.outcomes import SUMMARIES
from fitting._scenarios.simulate import Simulation
from fitting._scenarios.sweep import Sweep
from fracjax import Status


def simulation_files(result: Simulation, formats: Collection[str] = ()) -> Files:
    """By name. None stands for a file of an earlier run that would no longer belong."""
    with styled():
        figures = {
            "trajectories": trajectories_figure(result),
            "bands": bands_figure(result) if result.levels else None,
            "runs": runs_figure(result) if result.runs else None,
        }
        pictures = [Picture.of(stem, stem, figure, formats) for stem, figure in figures.items()]
    tables = {"trajectories": summaries.of_simulation(result), "runs": summaries.of_runs(result)}
    return {
        "trajectories.csv": _table(_time_columns(result), result.trajectories),
        "bands.csv": _bands_table(result) if result.levels else None,
        "runs.csv": _runs_table(result) if result.runs else None,
        **picture_files(pictures),
        **table_files(tables, formats),
    }


def sweep_files(result: Sweep, formats: Collection[str] = ()) -> Files:
    names = {int(status): status.name.lower() for status in Status}
    table = _table(
        {LABEL: result.labels or range(1, len(result.status) + 1)},
        result.inputs,
        {"status": [names[code] for code in result.status.tolist()]},
        {
            f"{name}.{kind}": getattr(result, kind)[name]
            for name in result.peak
            for kind in SUMMARIES
        },
    )
    with styled():
        picture = Picture.of("sweep", "sweep", sweep_figure(result), formats)
    return {
        "sweep.csv": table,
        **picture.files,
        **table_files({"sweep": summaries.of_sweep(result)}, formats),
    }


def _table(*groups: Mapping[str, Any]) -> str:
    """Columns side by side. A state may be called `time`, so the groups are not merged."""
    columns = [column for group in groups for column in group.values()]
    return csv_text([name for group in groups for name in group], zip(*columns, strict=True))


def _time_columns(result: Simulation) -> dict[str, np.ndarray]:
    if not isinstance(result.study.start, datetime.date):
        return {"time": result.times}
    unit: Any = "s" if (result.times % 1).any() else "D"
    dates = np.datetime_as_string(to_dates(result.study.start, result.times), unit)
    return {"time": result.times, "date": dates}


def _bands_table(result: Simulation) -> str:
    kinds = ["lower", "upper", *(["lower_ends", "upper_ends"] if result.lower_ends else [])]
    return _table(
        {"level": np.repeat(result.levels, len(result.times))},
        {name: np.tile(times, len(result.levels)) for name, times in _time_columns(result).items()},
        {
            f"{name}.{kind}": getattr(result, kind)[name].ravel()
            for name in result.lower
            for kind in kinds
        },
    )


def _runs_table(result: Simulation) -> str:
    count = len(next(iter(result.runs.values())))
    return _table(
        {"run": np.repeat(np.arange(1, count + 1), len(result.times))},
        {name: np.tile(times, count) for name, times in _time_columns(result).items()},
        {name: ys.ravel() for name, ys in result.runs.items()},
    )
