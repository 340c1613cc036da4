"""The `[strata]` tables of a study file, with their mixing matrices typed in or read from files."""

from pathlib import Path
from typing import Any

from fitting._formats.study_file.toml import as_path, as_table
from fitting._studies.data import StudyError
from fitting.cases import CaseFileError, ReadOptions
from fitting.cases._columns import FORMAT_OPTIONS
from fitting.cases._errors import without_flags
from fitting.cases._matrix import read_matrix
from fracjax.models import MAX_STATES, Groups, Stratum

_MOST_STRATA = 6


def read_strata(given: Any, folder: Path) -> Groups:
    strata, size = dict[str, Any](), 1
    for name, entry in as_table("strata", given).items():
        key = f"strata.{name}"
        table = as_table(key, entry, ("groups", "mixing"), ["groups"])
        try:
            groups = Stratum(table["groups"]).groups
            if (size := size * len(groups)) > MAX_STATES or len(strata) == _MOST_STRATA:
                raise ValueError(
                    f"at most {_MOST_STRATA} strata, with {MAX_STATES:,} states in all."
                )
            mixing = {
                label: _matrix(f"{key}.mixing.{label}", matrix, groups, folder)
                for label, matrix in as_table(f"{key}.mixing", table.get("mixing", {})).items()
            }
            strata[name] = Stratum(groups, mixing)
            Groups(strata)
        except StudyError:
            raise
        except (TypeError, ValueError) as error:
            raise StudyError(f"{key}: {error}") from None
    return Groups(strata)


def _matrix(key: str, given: Any, groups: tuple[str, ...], folder: Path) -> Any:
    if not isinstance(given, dict):
        return given
    options = as_table(key, given, ("file", *FORMAT_OPTIONS), ["file"])
    path = as_path(f"{key}.file", options.pop("file"), folder)
    try:
        return read_matrix(path, ReadOptions(**options), groups)
    except CaseFileError as error:
        raise StudyError(f"{key}: {str(path)[:300]}: {without_flags(str(error))}") from None
