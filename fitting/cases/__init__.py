"""Case files as they come: one reader for the command, studies and Python."""

from fitting.cases._errors import CaseFileError
from fitting.cases._options import ReadOptions
from fitting.cases._read import read_cases
from fitting.cases._series import CaseSeries, Version

__all__ = ["CaseFileError", "CaseSeries", "ReadOptions", "Version", "read_cases"]
