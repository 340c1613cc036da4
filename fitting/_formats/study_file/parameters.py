"""The forms that a parameter takes in a study file. `Study` checks their values."""

from typing import Any

from fitting._formats.study_file.toml import as_table, unquote_date
from fitting._studies.checks import as_list
from fitting._studies.data import Fitted, Piecewise, Prior, Spline, StudyError

_FITTED = ("start", "min", "max", "prior")
_VARYING = ("values", "breaks", "knots")
_HOMES = dict.fromkeys(
    ("interval", "triangular", "trapezoidal"), "under [fuzzy], as a list of 2, 3 or 4 numbers"
)


def read_value(key: str, given: Any) -> Any:
    """A number, a date or an expression as it is; a table as a `Fitted`."""
    if not isinstance(given, dict):
        return unquote_date(key, given)
    table = as_table(key, given, _FITTED, homes=_HOMES)
    fields = {name: unquote_date(f"{key}.{name}", value) for name, value in table.items()}
    if "prior" in fields:
        known = ("distribution", "mean", "sd")
        fields["prior"] = Prior(**as_table(f"{key}.prior", fields["prior"], known, known[:2]))
    return Fitted(**fields)


def read_parameter(key: str, given: Any) -> Any:
    """A value, or a rate that changes with time."""
    if not isinstance(given, dict):
        return read_value(key, given)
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


def read_parameters(key: str, given: Any) -> dict[str, Any]:
    return {name: read_parameter(f"{key}.{name}", v) for name, v in as_table(key, given).items()}


def read_initial(key: str, given: Any) -> dict[str, Any]:
    return {name: read_value(f"{key}.{name}", v) for name, v in as_table(key, given).items()}
