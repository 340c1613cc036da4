"""Saving what a fit, or any other run, has found."""

import os
import re
import tempfile
from collections.abc import Collection
from pathlib import Path

from fitting._base.errors import InputError
from fitting._base.files import replace_files
from fitting._formats.result_file import FILE_NAME, ResultFileError, read_document, result_text
from fitting._inference.posterior.sampling import Posterior
from fitting._inference.result import FitResult
from fitting._reports import figures, summaries, tables
from fitting._reports.analysis_files import analysis_files
from fitting._reports.comparison_files import comparison_files
from fitting._reports.hub import Hub, hub_csv
from fitting._reports.page import report_page
from fitting._reports.printing import Files, checked_formats, picture_files, table_files
from fitting._scenarios.analysis.analyze import Analysis
from fitting._scenarios.backtest import Backtest
from fitting._scenarios.forecast import Forecast
from fitting._scenarios.ranking import Comparison
from fracjax.models import quoted

Folder = str | os.PathLike[str]
_OUR_FILES = re.compile(
    r"(plots|tables)/[a-z0-9_-]{1,200}\.(png|pdf|svg|tex)|(forecast|backtest|reproduction)\.csv"
)


def save_result(
    result: FitResult,
    directory: Folder,
    *,
    forecast: Forecast | None = None,
    backtest: Backtest | None = None,
    formats: Collection[str] = (),
) -> Path:
    """Write `result.json`, `report.html`, tables and `plots/`, and return the report's path.

    Either all are written or, after a failure or an interruption, none is. They replace the files
    of an earlier result in that folder; other files stay.

    Args:
        result: A fit.
        directory: The folder, which is made if need be.
        forecast: One to show in the report, and to write as `save_forecast` does.
        backtest: Likewise.
        formats: `pdf` and `svg` add each plot in that form, and `tex` each table, in `tables/`.

    Raises:
        OSError: A file could not be written.
    """
    _check_kind("result", result, FitResult)
    formats = checked_formats(formats)
    pictures, shown = figures.fit_pictures(result, formats), summaries.of_fit(result)
    files: Files = {
        "fit.csv": tables.fit_csv(result),
        "reproduction.csv": tables.reproduction_csv(result),
    }
    if forecast is not None:
        _check_kind("forecast", forecast, Forecast)
        pictures["forecast"] = figures.forecast_pictures(forecast, formats)
        files["forecast.csv"], shown["forecast"] = (
            tables.forecast_csv(forecast),
            summaries.of_forecast(forecast),
        )
    if backtest is not None:
        _check_kind("backtest", backtest, Backtest)
        pictures["backtest"] = figures.backtest_pictures(backtest, formats)
        files["backtest.csv"], shown["backtest"] = (
            tables.backtest_csv(backtest),
            summaries.of_backtest(backtest),
        )
    files["report.html"] = report_page(result, pictures, forecast, backtest)
    files |= picture_files(each for kind in pictures.values() for each in kind) | table_files(
        shown, formats
    )
    # What an earlier result left is cleared by its own list, so that no other file is.
    files = {name: content for name, content in files.items() if content is not None}
    files[FILE_NAME] = result_text(result, list(files))
    replace_files(directory, dict.fromkeys(_saved_before(Path(directory))) | files)
    return Path(directory, "report.html")


def _check_kind(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name}: must be a {kind.__name__}, got {quoted(value)}.")


def _saved_before(directory: Path) -> list[str]:
    """The files of an earlier result, which would be taken for the new one's if they stayed."""
    try:
        names = read_document(directory / FILE_NAME).get("files")
    except ResultFileError:
        return []
    names = names if isinstance(names, list) else []
    return [name for name in names if isinstance(name, str) and _OUR_FILES.fullmatch(name)]


def save_forecast(
    forecast: Forecast, directory: Folder, *, formats: Collection[str] = (), hub: Hub | None = None
) -> Path:
    """Write `forecast.csv` and a plot of each stream, all or none, and return the table's path.

    With a `hub`, also write `hub.csv`, which holds all 23 quantiles as the hubverse asks.
    """
    _check_kind("forecast", forecast, Forecast)
    files = picture_files(figures.forecast_pictures(forecast, formats := checked_formats(formats)))
    files |= table_files({"forecast": summaries.of_forecast(forecast)}, formats)
    if hub is not None:
        _check_kind("hub", hub, Hub)
        files["hub.csv"] = hub_csv(forecast, hub)
    return _saved(directory, {"forecast.csv": tables.forecast_csv(forecast), **files})


def save_backtest(backtest: Backtest, directory: Folder, *, formats: Collection[str] = ()) -> Path:
    """Write `backtest.csv` and a plot of each stream, all or none, and return the table's path."""
    _check_kind("backtest", backtest, Backtest)
    files = picture_files(figures.backtest_pictures(backtest, formats := checked_formats(formats)))
    files |= table_files({"backtest": summaries.of_backtest(backtest)}, formats)
    return _saved(directory, {"backtest.csv": tables.backtest_csv(backtest), **files})


def save_posterior(
    posterior: Posterior, directory: Folder, *, formats: Collection[str] = ()
) -> Path:
    """Write the summary `posterior.csv`, and `posterior.nc` for ArviZ, whose path is returned."""
    _check_kind("posterior", posterior, Posterior)
    files = table_files({"posterior": summaries.of_posterior(posterior)}, checked_formats(formats))
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "posterior.nc")
        posterior.to_arviz().to_netcdf(str(file), engine="h5netcdf")
        content = file.read_bytes()
    return _saved(
        directory, {file.name: content, "posterior.csv": tables.posterior_csv(posterior), **files}
    )


def save_analysis(analysis: Analysis, directory: Folder, *, formats: Collection[str] = ()) -> Path:
    """Write `analysis.html`, whose path is returned, `analysis.json`, `samples.csv` and plots."""
    _check_kind("analysis", analysis, Analysis)
    return _saved(directory, analysis_files(analysis, checked_formats(formats)))


def save_comparison(
    comparison: Comparison, directory: Folder, *, formats: Collection[str] = ()
) -> Path:
    """Write `compare.html`, whose path is returned, `compare.csv` and the plots."""
    _check_kind("comparison", comparison, Comparison)
    return _saved(directory, comparison_files(comparison, checked_formats(formats)))


def _saved(directory: Folder, files: Files) -> Path:
    """The path of the first."""
    replace_files(directory, files)
    return Path(directory, next(iter(files)))
