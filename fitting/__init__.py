"""From a case file to a report: studies, fits, uncertainty and forecasts.

Importing this package turns on JAX's 64-bit mode, which fits need.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fitting._backtest import Backtest as Backtest
    from fitting._backtest import backtest as backtest
    from fitting._errors import InputError as InputError
    from fitting._fit import fit as fit
    from fitting._forecast import Forecast as Forecast
    from fitting._forecast import forecast as forecast
    from fitting._plots import plot_backtest as plot_backtest
    from fitting._plots import plot_fit as plot_fit
    from fitting._plots import plot_forecast as plot_forecast
    from fitting._plots import plot_profile as plot_profile
    from fitting._plots import plot_rate as plot_rate
    from fitting._plots import plot_reproduction as plot_reproduction
    from fitting._plots import plot_residuals as plot_residuals
    from fitting._posterior import Posterior as Posterior
    from fitting._posterior import sample_posterior as sample_posterior
    from fitting._report import save_backtest as save_backtest
    from fitting._report import save_forecast as save_forecast
    from fitting._report import save_posterior as save_posterior
    from fitting._report import save_result as save_result
    from fitting._result import FitResult as FitResult
    from fitting._result_file import ResultFileError as ResultFileError
    from fitting._result_file import load_result as load_result
    from fitting._scenario import Scenario as Scenario
    from fitting._simulate import Simulation as Simulation
    from fitting._simulate import simulate as simulate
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
    from fitting._sweep import Sweep as Sweep
    from fitting._sweep import sweep as sweep
    from fitting.cases import CaseSeries as CaseSeries
    from fitting.cases import read_cases as read_cases

# Names load on first use, so that commands which need no solver start without JAX.
_MODULES = {
    "Backtest": "_backtest",
    "CaseSeries": "cases",
    "FitOptions": "_study",
    "FitResult": "_result",
    "Fitted": "_study",
    "Forecast": "_forecast",
    "InputError": "_errors",
    "Observation": "_study",
    "Piecewise": "_study",
    "Posterior": "_posterior",
    "Prior": "_study",
    "Region": "_study",
    "ResultFileError": "_result_file",
    "Scenario": "_scenario",
    "Simulation": "_simulate",
    "Spline": "_study",
    "Study": "_study",
    "StudyError": "_study",
    "Sweep": "_sweep",
    "backtest": "_backtest",
    "fit": "_fit",
    "forecast": "_forecast",
    "load_result": "_result_file",
    "load_study": "_study_file",
    "plot_backtest": "_plots",
    "plot_fit": "_plots",
    "plot_forecast": "_plots",
    "plot_profile": "_plots",
    "plot_rate": "_plots",
    "plot_reproduction": "_plots",
    "plot_residuals": "_plots",
    "read_cases": "cases",
    "sample_posterior": "_posterior",
    "save_backtest": "_report",
    "save_forecast": "_report",
    "save_posterior": "_report",
    "save_result": "_report",
    "simulate": "_simulate",
    "sweep": "_sweep",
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
