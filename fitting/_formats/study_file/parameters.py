"""The forms that a parameter takes in a study file. `Study` checks their values."""

import dataclasses
from pathlib import Path
from typing import Any

from fitting._formats.study_file.toml import as_path, as_table, unquote_date
from fitting._studies.checks import as_list
from fitting._studies.data import Covariate, Fitted, Piecewise, Prior, Spline, StudyError, Walk
from fitting.cases import CaseFileError, CaseSeries, ReadOptions, read_cases
from fitting.cases._errors import without_flags

_FITTED = ("start", "min", "max", "prior")
_VARYING = ("values", "breaks", "knots")
_WALK = ("walk", "every", "sd", "half_life")
_COVARIATE = ("between", "gaps", "beyond")
READING = tuple(field.name for field in dataclasses.fields(ReadOptions))
_HOMES = dict.fromkeys(
    ("interval", "triangular", "trapezoidal"), "under [fuzzy], as a list of 2, 3 or 4 numbers"
)


def read_value(key: str, given: Any) -> Any:
    """A number, a date or an expression as it is; a table as a `Fitted`."""
    if isinstance(given, list):
        return tuple(read_value(f"{key}[{index}]", item) for index, item in enumerate(given))
    if not isinstance(given, dict):
        return unquote_date(key, given)
    table = as_table(key, given, _FITTED, homes=_HOMES)
    fields = {name: unquote_date(f"{key}.{name}", value) for name, value in table.items()}
    if "prior" in fields:
        known = ("distribution", "mean", "sd")
        fields["prior"] = Prior(**as_table(f"{key}.prior", fields["prior"], known, known[:2]))
    return Fitted(**fields)


def read_series(key: str, source: Any, options: dict[str, Any]) -> CaseSeries:
    try:
        series = read_cases(source, **options)
    except CaseFileError as error:
        raise StudyError(f"{key}: {without_flags(str(error))}") from None
    return dataclasses.replace(series, notes=tuple(map(without_flags, series.notes)))


def _covariate(key: str, given: dict[str, Any], folder: Path) -> Covariate:
    sources = ("file", *READING) if "file" in given else ("times", "values")
    needed = sources[:1] if "file" in given else sources
    table = as_table(key, given, tuple(dict.fromkeys([*sources, *_COVARIATE, "covers"])), needed)
    if "between" not in table:
        raise StudyError(
            f'{key}.between: is missing. Write "linear" to join the rows, or "constant" if a value '
            "holds until the next row."
        )
    choices = {name: table.pop(name) for name in _COVARIATE if name in table}
    if "file" in table:
        return Covariate(
            read_series(key, as_path(f"{key}.file", table.pop("file"), folder), table), **choices
        )
    try:
        rows = key.rpartition(".")[2], table["times"], table["values"]
        lengths = table.get("covers")
        return Covariate(CaseSeries(*rows, lengths=lengths, periods="covers" in table), **choices)
    except CaseFileError as error:
        raise StudyError(f"{key}: {error}") from None


def read_parameter(key: str, given: Any, folder: Path) -> Any:
    """A value, or a rate that changes with time; or a list of those, for the groups."""
    if isinstance(given, list):
        return tuple(read_parameter(f"{key}[{k}]", item, folder) for k, item in enumerate(given))
    if isinstance(given, dict) and given.keys() & {"file", "times", "column", "between"}:
        return _covariate(key, given, folder)
    if not isinstance(given, dict):
        return read_value(key, given)
    if given.keys() & {"walk", "every"}:
        table = as_table(key, given, _WALK, _WALK[:2])
        return Walk(**table | {"walk": read_value(f"{key}.walk", table["walk"])})
    if not as_table(key, given, _FITTED + _VARYING, homes=_HOMES).keys() & _VARYING:
        return read_value(key, given)
    if "values" not in given or len(given) != 2 or given.keys() & _FITTED:
        raise StudyError(
            f"{key}: a rate that changes takes `values` and either `breaks` or `knots`, and "
            "nothing else. To fit a value, write a table in its place in `values`."
        )
    lists = {
        name: tuple(
            read_value(f"{key}.{name}[{index}]", item)
            for index, item in enumerate(as_list(f"{key}.{name}", items))
        )
        for name, items in given.items()
    }
    return Piecewise(**lists) if "breaks" in lists else Spline(**lists)


def read_parameters(key: str, given: Any, folder: Path) -> dict[str, Any]:
    return {
        name: read_parameter(f"{key}.{name}", v, folder) for name, v in as_table(key, given).items()
    }


def read_initial(key: str, given: Any) -> dict[str, Any]:
    return {name: read_value(f"{key}.{name}", v) for name, v in as_table(key, given).items()}
