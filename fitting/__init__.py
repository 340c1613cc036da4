"""From a case file to a report: studies, fits, uncertainty and forecasts.

Importing this package turns on JAX's 64-bit mode, which fits need.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fitting._base.errors import InputError as InputError
    from fitting._formats.result_file import ResultFileError as ResultFileError
    from fitting._formats.result_file import load_result as load_result
    from fitting._formats.study_file import load_study as load_study
    from fitting._inference.fit import fit as fit
    from fitting._inference.posterior.sampling import Posterior as Posterior
    from fitting._inference.posterior.sampling import sample_posterior as sample_posterior
    from fitting._inference.result import FitResult as FitResult
    from fitting._reports.hub import Hub as Hub
    from fitting._reports.plots import plot_backtest as plot_backtest
    from fitting._reports.plots import plot_fit as plot_fit
    from fitting._reports.plots import plot_forecast as plot_forecast
    from fitting._reports.plots import plot_profile as plot_profile
    from fitting._reports.plots import plot_rate as plot_rate
    from fitting._reports.plots import plot_reproduction as plot_reproduction
    from fitting._reports.plots import plot_residuals as plot_residuals
    from fitting._reports.saving import save_analysis as save_analysis
    from fitting._reports.saving import save_backtest as save_backtest
    from fitting._reports.saving import save_comparison as save_comparison
    from fitting._reports.saving import save_forecast as save_forecast
    from fitting._reports.saving import save_posterior as save_posterior
    from fitting._reports.saving import save_result as save_result
    from fitting._scenarios.analysis.analyze import Analysis as Analysis
    from fitting._scenarios.analysis.analyze import analyze as analyze
    from fitting._scenarios.backtest import Backtest as Backtest
    from fitting._scenarios.backtest import backtest as backtest
    from fitting._scenarios.compare import compare as compare
    from fitting._scenarios.forecast import Forecast as Forecast
    from fitting._scenarios.forecast import forecast as forecast
    from fitting._scenarios.ranking import Comparison as Comparison
    from fitting._scenarios.simulate import Simulation as Simulation
    from fitting._scenarios.simulate import simulate as simulate
    from fitting._scenarios.sweep import Sweep as Sweep
    from fitting._scenarios.sweep import sweep as sweep
    from fitting._scenarios.what_if import Scenario as Scenario
    from fitting._studies.data import Covariate as Covariate
    from fitting._studies.data import Delay as Delay
    from fitting._studies.data import Event as Event
    from fitting._studies.data import FitOptions as FitOptions
    from fitting._studies.data import Fitted as Fitted
    from fitting._studies.data import Observation as Observation
    from fitting._studies.data import Piecewise as Piecewise
    from fitting._studies.data import Prior as Prior
    from fitting._studies.data import Region as Region
    from fitting._studies.data import Spline as Spline
    from fitting._studies.data import StudyError as StudyError
    from fitting._studies.data import Walk as Walk
    from fitting._studies.study import Study as Study
    from fitting.cases import CaseSeries as CaseSeries
    from fitting.cases import read_cases as read_cases

# Names load on first use, so that commands which need no solver start without JAX.
_MODULES = {
    "Analysis": "_scenarios.analysis.analyze",
    "Backtest": "_scenarios.backtest",
    "CaseSeries": "cases",
    "Comparison": "_scenarios.ranking",
    "Covariate": "_studies.data",
    "Event": "_studies.data",
    "FitOptions": "_studies.data",
    "FitResult": "_inference.result",
    "Delay": "_studies.data",
    "Fitted": "_studies.data",
    "Forecast": "_scenarios.forecast",
    "Hub": "_reports.hub",
    "InputError": "_base.errors",
    "Observation": "_studies.data",
    "Piecewise": "_studies.data",
    "Posterior": "_inference.posterior.sampling",
    "Prior": "_studies.data",
    "Region": "_studies.data",
    "ResultFileError": "_formats.result_file",
    "Scenario": "_scenarios.what_if",
    "Simulation": "_scenarios.simulate",
    "Spline": "_studies.data",
    "Study": "_studies.study",
    "StudyError": "_studies.data",
    "Sweep": "_scenarios.sweep",
    "Walk": "_studies.data",
    "analyze": "_scenarios.analysis.analyze",
    "backtest": "_scenarios.backtest",
    "compare": "_scenarios.compare",
    "fit": "_inference.fit",
    "forecast": "_scenarios.forecast",
    "load_result": "_formats.result_file",
    "load_study": "_formats.study_file",
    "plot_backtest": "_reports.plots",
    "plot_fit": "_reports.plots",
    "plot_forecast": "_reports.plots",
    "plot_profile": "_reports.plots",
    "plot_rate": "_reports.plots",
    "plot_reproduction": "_reports.plots",
    "plot_residuals": "_reports.plots",
    "read_cases": "cases",
    "sample_posterior": "_inference.posterior.sampling",
    "save_analysis": "_reports.saving",
    "save_backtest": "_reports.saving",
    "save_comparison": "_reports.saving",
    "save_forecast": "_reports.saving",
    "save_posterior": "_reports.saving",
    "save_result": "_reports.saving",
    "simulate": "_scenarios.simulate",
    "sweep": "_scenarios.sweep",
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
