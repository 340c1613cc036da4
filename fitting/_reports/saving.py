"""Saving what a fit, a forecast, a backtest or a sampler found."""

import os
import re
import tempfile
from pathlib import Path

from fitting._base.errors import InputError
from fitting._base.files import replace_files
from fitting._formats.result_file import FILE_NAME, ResultFileError, read_document, result_text
from fitting._inference.posterior.sampling import Posterior
from fitting._inference.result import FitResult
from fitting._reports import figures, tables
from fitting._reports.page import report_page
from fitting._scenarios.backtest import Backtest
from fitting._scenarios.forecast import Forecast
from fracjax.models import quoted

_OUR_FILES = re.compile(r"plots/[a-z0-9_-]{1,200}\.png|forecast\.csv|backtest\.csv")


def save_result(
    result: FitResult,
    directory: str | os.PathLike[str],
    *,
    forecast: Forecast | None = None,
    backtest: Backtest | None = None,
) -> Path:
    """Write `result.json`, `fit.csv`, `report.html` and `plots/`, and return the report's path.

    Either all are written or, after a failure or an interruption, none is. They replace the files
    of an earlier result in that folder; other files stay.

    Args:
        result: A fit.
        directory: The folder, which is made if need be.
        forecast: One to show in the report, and to write as `save_forecast` does.
        backtest: Likewise.

    Raises:
        OSError: A file could not be written.
    """
    _check_kind("result", result, FitResult)
    pictures = figures.fit_pictures(result)
    files: dict[str, str | bytes | None] = {"fit.csv": tables.fit_csv(result)}
    if forecast is not None:
        _check_kind("forecast", forecast, Forecast)
        pictures["forecast"] = figures.forecast_pictures(forecast)
        files["forecast.csv"] = tables.forecast_csv(forecast)
    if backtest is not None:
        _check_kind("backtest", backtest, Backtest)
        pictures["backtest"] = figures.backtest_pictures(backtest)
        files["backtest.csv"] = tables.backtest_csv(backtest)
    files["report.html"] = report_page(result, pictures, forecast, backtest)
    files |= {picture.file: picture.png for kind in pictures.values() for picture in kind}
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


def save_forecast(forecast: Forecast, directory: str | os.PathLike[str]) -> Path:
    """Write `forecast.csv` and a plot of each stream, all or none, and return the table's path."""
    _check_kind("forecast", forecast, Forecast)
    pictures = figures.forecast_pictures(forecast)
    return _save_table(Path(directory, "forecast.csv"), tables.forecast_csv(forecast), pictures)


def save_backtest(backtest: Backtest, directory: str | os.PathLike[str]) -> Path:
    """Write `backtest.csv` and a plot of each stream, all or none, and return the table's path."""
    _check_kind("backtest", backtest, Backtest)
    pictures = figures.backtest_pictures(backtest)
    return _save_table(Path(directory, "backtest.csv"), tables.backtest_csv(backtest), pictures)


def _save_table(path: Path, text: str, pictures: list[figures.Picture]) -> Path:
    replace_files(path.parent, {path.name: text, **{each.file: each.png for each in pictures}})
    return path


def save_posterior(posterior: Posterior, directory: str | os.PathLike[str]) -> Path:
    """Write the summary `posterior.csv`, and `posterior.nc` for ArviZ, whose path is returned."""
    _check_kind("posterior", posterior, Posterior)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "posterior.nc")
        posterior.to_arviz().to_netcdf(str(file), engine="h5netcdf")
        content = file.read_bytes()
    replace_files(directory, {file.name: content, "posterior.csv": tables.posterior_csv(posterior)})
    return Path(directory, file.name)
