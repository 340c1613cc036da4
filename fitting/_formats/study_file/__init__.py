"""Study files: TOML in, a checked `Study` out."""

import contextlib
import dataclasses
import os
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from fitting._base.errors import InputError
from fitting._formats.study_file.events import read_events
from fitting._formats.study_file.model import MODEL_KEYS, read_model, with_dwell_parameters
from fitting._formats.study_file.parameters import (
    READING,
    read_initial,
    read_parameter,
    read_parameters,
    read_series,
    read_value,
)
from fitting._formats.study_file.runs import read_analysis, read_fuzzy, read_simulate, read_sweep
from fitting._formats.study_file.strata import read_strata
from fitting._formats.study_file.toml import as_path, as_table, read_toml
from fitting._studies.checks import as_list
from fitting._studies.data import Delay, FitOptions, Observation, Region, StudyError
from fitting._studies.failures import respelled
from fitting._studies.groups import spread_parameters
from fitting._studies.study import Study

MAX_STREAMS = 5_000


def _fields(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


_TABLES = (
    *(
        "title",
        "model",
        "flows",
        "equations",
        "strata",
        "event",
        "initial",
        "parameters",
        "regions",
        "observe",
    ),
    *("fit", "simulate", "fuzzy", "sweep", "analysis"),
)
_SETTINGS = (
    *("operator", "start", "weight", "phases", "local", "pooled", "units"),
    *("method", "method_options", "rtol", "max_steps"),
)
_OBSERVING = tuple(name for name in _fields(Observation) if name != "data")
_HOMES = {
    **dict.fromkeys((*MODEL_KEYS, *_SETTINGS), "under [model]"),
    **dict.fromkeys(_fields(FitOptions), "under [fit]"),
    **dict.fromkeys(("file", "column", "level", "incidence", "likelihood"), "under [[observe]]"),
    **dict.fromkeys(("order", "time_scale"), "under [parameters]"),
    **dict.fromkeys(("format", "title"), "at the top of the file, before any [table]"),
}


class StudyFile(NamedTuple):
    """A study, and the keywords that its file gives for `simulate`, `sweep` and `analyze`."""

    study: Study
    simulate: dict[str, Any]
    fuzzy: dict[str, Any]
    sweep: dict[str, Any]
    analysis: dict[str, Any]


def load_study(
    path: str | os.PathLike[str], *, data: str | os.PathLike[str] | None = None
) -> Study:
    """Read a study file and the case files that it names.

    Args:
        path: The study file.
        data: A case file to read in place of every stream's `file`.

    Raises:
        StudyError: There is a mistake in any of them. The message names the key.
    """
    return read_study_file(Path(path), None if data is None else Path(data)).study


def read_study_file(path: Path, data: Path | None = None) -> StudyFile:
    with naming(path):
        document = as_table("", read_toml(path), _TABLES, homes=_HOMES)
        return StudyFile(
            _study(document, path.parent, data),
            read_simulate(document.get("simulate", {})),
            read_fuzzy(document.get("fuzzy", {})),
            read_sweep(document.get("sweep", {}), path.parent),
            read_analysis(document.get("analysis", {})),
        )


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any mistake found meanwhile."""
    try:
        yield
    except InputError as error:
        raise StudyError(f"{str(path)[:300]}: {error}") from None
    except ValueError as error:
        # The solver refuses what it cannot take, such as breaks in a method of equal steps.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals["__name__"].startswith("fracjax."):
            raise
        raise StudyError(f"{str(path)[:300]}: model: {respelled(str(error))}") from error


def _study(document: dict[str, Any], folder: Path, data: Path | None) -> Study:
    model = as_table("model", document.get("model", {}), MODEL_KEYS + _SETTINGS, homes=_HOMES)
    settings = {name: model[name] for name in _SETTINGS if name in model}
    settings["start"] = read_value("model.start", settings.get("start", 0.0))
    document = with_dwell_parameters(document)
    shared = _region("", {key: document.get(key, {}) for key in _fields(Region)}, folder)
    regions = {
        name: _region(f"regions.{name}.", table, folder)
        for name, table in as_table("regions", document.get("regions", {})).items()
    }
    scopes = [shared, *regions.values()]
    states = dict.fromkeys(name for scope in scopes for name in scope.initial)
    groups = read_strata(document.get("strata", {}), folder)
    tables = {"parameters": shared.parameters}
    tables |= {f"regions.{name}.parameters": region.parameters for name, region in regions.items()}
    written = spread_parameters(tables, (), groups)[0].values()
    parameters = dict.fromkeys(name for table in written for name in table)
    options = as_table("fit", document.get("fit", {}), _fields(FitOptions), homes=_HOMES)
    options["profile"] = as_list("fit.profile", options.get("profile", ()))
    return Study(
        read_model(model, document, groups, states, parameters, settings["start"]),
        shared.parameters,
        shared.initial,
        _observations(document.get("observe", []), folder, data),
        regions=regions,
        options=FitOptions(**options),
        title=document.get("title", ""),
        events=read_events(document.get("event", [])),
        **settings,
    )


def _region(prefix: str, given: Any, folder: Path) -> Region:
    table = as_table(prefix[:-1], given, _fields(Region))
    return Region(
        read_parameters(f"{prefix}parameters", table.get("parameters", {}), folder),
        read_initial(f"{prefix}initial", table.get("initial", {})),
    )


def _observations(given: Any, folder: Path, data: Path | None) -> tuple[Observation, ...]:
    tables = [given] if isinstance(given, dict) else as_list("observe", given)
    if len(tables) > MAX_STREAMS:
        raise StudyError(f"observe: at most {MAX_STREAMS:,} streams, got {len(tables):,}.")
    return tuple(
        _observation(f"observe[{number}]", table, folder, data)
        for number, table in enumerate(tables, 1)
    )


def _observation(key: str, given: Any, folder: Path, data: Path | None) -> Observation:
    reading = as_table(key, given, ("file", *_OBSERVING, *READING), ["file"], _HOMES)
    path = as_path(f"{key}.file", reading.pop("file"), folder)
    fields = {name: reading.pop(name) for name in _OBSERVING if name in reading}
    for name, value in fields.items():
        if isinstance(value, list):
            fields[name] = tuple(value)
        elif name == "delay" and isinstance(value, dict) and value.keys() & {*_fields(Delay)}:
            table = as_table(f"{key}.delay", value, _fields(Delay), ["distribution"])
            fields[name] = Delay(**{k: read_value(f"{key}.delay.{k}", x) for k, x in table.items()})
        elif name == "reporting":
            fields[name] = read_parameter(f"{key}.reporting", value, folder)
        elif name in ("sigma", "overdispersion", "delay", "correlation"):
            fields[name] = read_value(f"{key}.{name}", value)
    if reading.get("cumulative") is True and str(fields.get("level")).strip().endswith(".total"):
        raise StudyError(
            f"{key}.cumulative: turns the totals into new counts, which a `level` of a total does "
            "not describe. Give the flow as `incidence`, or leave out `cumulative`."
        )
    return Observation(read_series(key, data or path, reading), **fields)
