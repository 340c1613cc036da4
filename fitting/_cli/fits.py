"""`fracjax fit`, and the commands that build on a fit."""

import datetime
import importlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fitting
from fitting._base.errors import InputError
from fitting._cli.failures import FAILED, UNRELIABLE
from fitting._cli.terminal import (
    DataPath,
    Formats,
    Out,
    Quiet,
    StudyPath,
    check_formats,
    out_folder,
    progress,
    say,
    show_table,
    tell,
    warn,
    writable,
)

if TYPE_CHECKING:
    from fitting import Backtest, FitResult, Forecast, Hub

FitPath = Annotated[
    Path, typer.Argument(metavar="FIT", help="The folder that `fit` wrote, or its result.json.")
]
OutBesideFit = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write.", show_default="beside the fit")
]
Hold = Annotated[
    bool, typer.Option("--hold", help="In a forecast, a rate from a file keeps its last value.")
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**63 - 1, help="Seeds the draws.")]


def fit(
    study: StudyPath,
    out: Out = None,
    data: DataPath = None,
    forecast: Annotated[
        str | None,
        typer.Option(metavar="HORIZON", help="Add a forecast for so many days, or to this date."),
    ] = None,
    backtest: Annotated[
        float | None,
        typer.Option(metavar="HORIZON", help="Add a backtest that holds out so many days."),
    ] = None,
    quiet: Quiet = False,
    hold: Hold = False,
    formats: Formats = "",
) -> None:
    """Fit a study, print the estimates, and write result.json, fit.csv and report.html."""
    from fitting._formats.study_file import naming
    from fracjax.runtime import meanwhile

    check_formats(formats)
    horizon = None if forecast is None else _time("--forecast", forecast)
    loaded = fitting.load_study(study, data=data)
    folder = out_folder(out, study)
    meanwhile(lambda: importlib.import_module("fitting._reports.saving"))
    with naming(study):
        scored = (
            None
            if backtest is None
            else fitting.backtest(loaded, backtest, progress=progress(quiet))
        )
        result = fitting.fit(loaded, progress=progress(quiet))
    ahead = None
    try:
        ahead = (
            None
            if horizon is None
            else fitting.forecast(result, horizon, progress=progress(quiet), hold=hold)
        )
    except InputError as error:
        tell(f"Error: --forecast: {error} The fit is saved without it.")
    report = fitting.save_result(result, folder, backtest=scored, forecast=ahead, formats=formats)
    _show_fit(result)
    if scored is not None:
        _show_backtest(scored)
    if ahead is not None:
        _show_forecast(ahead, result)
    say(f"Wrote {report}")
    if horizon is not None and ahead is None:
        raise typer.Exit(FAILED)
    if not result.converged:
        raise typer.Exit(UNRELIABLE)


def forecast(
    fit: FitPath,
    horizon: Annotated[
        str, typer.Option(metavar="DAYS", help="How far past the last datum, or the last date.")
    ] = "14",
    change: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A what-if from the last datum on, such as beta=0.5*beta."
        ),
    ] = None,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file of named what-if scenarios.")
    ] = None,
    out: OutBesideFit = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    hold: Hold = False,
    formats: Formats = "",
    hub: Annotated[
        bool, typer.Option("--hub", help="Also write hub.csv, for a forecasting hub.")
    ] = False,
    location: Annotated[
        str | None, typer.Option(metavar="CODE", help="The hub's code for the place, such as US.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="The hub's name for what is forecast.")
    ] = None,
    reference_date: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Of horizon 0.", show_default="the next report's"),
    ] = None,
) -> None:
    """Forecast from a saved fit, with what-if scenarios, and write forecast.csv and a plot."""
    from fitting._formats.study_file.scenarios import read_scenarios

    check_formats(formats)
    named = {} if scenarios is None else read_scenarios(scenarios)
    if change:
        named[", ".join(change)] = fitting.Scenario(changes=_changes(change))
    last = _time("--horizon", horizon)
    result, folder = _saved(fit, out)
    names = _hub(hub, location, target, reference_date)
    if names is not None:
        names.labels(result.study)
    ahead = fitting.forecast(
        result, last, scenarios=named or None, seed=seed, progress=progress(quiet), hold=hold
    )
    written = fitting.save_forecast(ahead, folder, formats=formats, hub=names)
    _show_forecast(ahead, result)
    say(f"Wrote {written}" + f" and {folder / 'hub.csv'}" * hub)


def _hub(wanted: bool, location: str | None, target: str | None, date: str | None) -> "Hub | None":
    if not wanted and (location, target, date) != (None, None, None):
        raise InputError("--location, --target and --reference-date are for --hub, so add that.")
    try:
        day = None if date is None else datetime.date.fromisoformat(date)
    except ValueError:
        raise InputError(
            f"--reference-date takes a date as YYYY-MM-DD, not {date!r:.60}."
        ) from None
    return fitting.Hub(location, target, day) if wanted else None


def backtest(
    study: StudyPath,
    horizon: Annotated[
        float, typer.Option(metavar="DAYS", help="How much of the end to hold out.")
    ] = 7,
    folds: Annotated[
        int, typer.Option(metavar="N", min=1, help="How many times, each a horizon earlier.")
    ] = 1,
    out: Out = None,
    data: DataPath = None,
    quiet: Quiet = False,
    formats: Formats = "",
) -> None:
    """Score forecasts of held-out data, beside order 1 and a naive forecast."""
    from fitting._formats.study_file import naming

    check_formats(formats)
    loaded = fitting.load_study(study, data=data)
    folder = out_folder(out, study)
    with naming(study):
        scored = fitting.backtest(loaded, horizon, folds=folds, progress=progress(quiet))
    written = fitting.save_backtest(scored, folder, formats=formats)
    _show_backtest(scored)
    say(f"Wrote {written}")


def sample(
    fit: FitPath,
    draws: Annotated[int, typer.Option(metavar="N", help="Draws to keep in each chain.")] = 1000,
    warmup: Annotated[int, typer.Option(metavar="N", help="Tuning steps in each chain.")] = 500,
    chains: Annotated[int, typer.Option(metavar="N", help="How many chains.")] = 4,
    target_acceptance: Annotated[
        float, typer.Option(metavar="P", help="Raise it towards 1 if there are divergences.")
    ] = 0.8,
    out: OutBesideFit = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    formats: Formats = "",
) -> None:
    """Sample the posterior of a saved fit by NUTS. Needs the bayes extra."""
    from fitting._reports.summaries import of_posterior

    check_formats(formats)
    result, folder = _saved(fit, out)
    posterior = fitting.sample_posterior(
        result,
        draws=draws,
        warmup=warmup,
        chains=chains,
        seed=seed,
        target_acceptance=target_acceptance,
        progress=progress(quiet),
    )
    written = fitting.save_posterior(posterior, folder, formats=formats)
    show_table(*of_posterior(posterior))
    warn(
        *(text.replace("`target_acceptance`", "--target-acceptance") for text in posterior.warnings)
    )
    say(f"Wrote {written}")
    if not posterior.converged:
        raise typer.Exit(UNRELIABLE)


def _saved(fit: Path, out: Path | None) -> tuple["FitResult", Path]:
    result = fitting.load_result(fit)
    return result, writable(out or (fit if fit.is_dir() else fit.parent))


def _time(flag: str, text: str) -> datetime.date | float:
    try:
        if text.count("-") == 2:
            return datetime.date.fromisoformat(text)
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{flag} takes a positive number or a date as YYYY-MM-DD, not {text!r:.60}.")


def _changes(pairs: list[str]) -> dict[str, Any]:
    changes = {}
    for pair in pairs:
        name, _, value = map(str.strip, pair.partition("="))
        if not value or name in changes:
            raise InputError(f"--change takes NAME=VALUE, once for each name, not {pair!r:.60}.")
        changes[name] = value
    return changes


def _show_fit(result: "FitResult") -> None:
    from fitting._reports.summaries import estimates, with_noise
    from fitting._reports.wording import (
        estimate_name,
        estimate_rows,
        is_mixed,
        noise_name,
        notes,
        summary,
    )

    if mixed := is_mixed(result):
        say(f"{estimate_name(result).capitalize()}:")
    show_table(*estimates(result))
    say(f"Log-likelihood {result.log_likelihood:.3f}, AIC {result.aic:.2f}.")
    if mixed:
        say(f"\nThe fit with {noise_name(result)}, whose intervals are the ones to report:")
        show_table(*with_noise(result))
    for note in notes(estimate_rows({**result.parameters, **result.derived}, result.study.start)):
        say(note)
    say(summary(result)[0])
    if result.memory_test is not None:
        say(result.memory_test.verdict)
    warn(*result.warnings)


def _show_forecast(ahead: "Forecast", result: "FitResult") -> None:
    from fitting._reports.summaries import of_forecast
    from fitting.cases._intervals import common_length, ends_months, usual_length

    start = result.study.start
    show_table(*of_forecast(ahead))
    for each in result.study.observations:
        if each.incidence is not None and common_length(each.data) and not ends_months(each.data):
            unit = "day" if isinstance(start, datetime.date) else "time unit"
            length = usual_length(each.data)
            say(f"Each future count of {each.label} covers {length:g} {unit}{'s' * (length != 1)}.")
    warn(*ahead.warnings)


def _show_backtest(scored: "Backtest") -> None:
    from fitting._reports.summaries import of_backtest

    show_table(*of_backtest(scored))
    say(scored.verdict)
    warn(*scored.warnings)
