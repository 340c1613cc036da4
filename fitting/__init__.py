"""From a case file to a report: studies, fits, uncertainty and forecasts.

Importing this package turns on JAX's 64-bit mode, which fits need.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fitting._errors import InputError as InputError
    from fitting._fit import fit as fit
    from fitting._result import FitResult as FitResult
    from fitting._study import FitOptions as FitOptions
    from fitting._study import Fitted as Fitted
    from fitting._study import Observation as Observation
    from fitting._study import Piecewise as Piecewise
    from fitting._study import Prior as Prior
    from fitting._study import Region as Region
    from fitting._study import Spline as Spline
    from fitting._study import Study as Study
    from fitting._study import StudyError as StudyError
    from fitting._study_file import load_study as load_study
    from fitting.cases import CaseSeries as CaseSeries
    from fitting.cases import read_cases as read_cases

# Names load on first use, so that commands which need no solver start without JAX.
_MODULES = {
    "CaseSeries": "cases",
    "FitOptions": "_study",
    "FitResult": "_result",
    "Fitted": "_study",
    "InputError": "_errors",
    "Observation": "_study",
    "Piecewise": "_study",
    "Prior": "_study",
    "Region": "_study",
    "Spline": "_study",
    "Study": "_study",
    "StudyError": "_study",
    "load_study": "_study_file",
    "fit": "_fit",
    "read_cases": "cases",
}
__all__ = sorted(_MODULES)

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'fitting' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fitting.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
