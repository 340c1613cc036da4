"""`fracjax data`: print a series as the reader sees it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fitting._base.errors import InputError
from fitting._cli.terminal import Quiet, tell

if TYPE_CHECKING:
    from fitting.cases import Version

_CHOOSE, _FORMAT, _CHANGE = "Choosing the series", "The file's format", "Changing the series"


def _flag(panel: str, metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel)


def data(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="CSV, TSV or xlsx, plain or in gzip or zip.")
    ],
    column: Annotated[str | None, _flag(_CHOOSE, "C", "The column of values.")] = None,
    time: Annotated[
        list[str] | None,
        _flag(_CHOOSE, "C", "The column of times. Repeat for year and week, or year, month, day."),
    ] = None,
    where: Annotated[
        list[str] | None,
        _flag(_CHOOSE, "K=V", "Keep rows whose column K is V. Repeat for more columns or values."),
    ] = None,
    sheet: Annotated[
        str | None, _flag(_CHOOSE, "NAME", "A sheet, or a file in a zip archive.")
    ] = None,
    header_line: Annotated[
        int | None, _flag(_FORMAT, "N", "The line that names the columns; 0 if there is none.")
    ] = None,
    encoding: Annotated[str | None, _flag(_FORMAT, "NAME", "Such as cp1250.")] = None,
    separator: Annotated[
        str | None, _flag(_FORMAT, "MARK", "The mark between cells, or tab or space.")
    ] = None,
    decimal: Annotated[str | None, _flag(_FORMAT, "MARK", "The decimal mark: '.' or ','.")] = None,
    time_format: Annotated[
        str | None,
        _flag(
            _FORMAT,
            "FORMAT",
            "One of dmy, mdy, ymd, iso_week, mmwr_week, month, spreadsheet, number.",
        ),
    ] = None,
    dated_by: Annotated[
        str | None, _flag(_FORMAT, "DAY", "Weeks or months go by their last_day or first_day.")
    ] = None,
    missing: Annotated[
        list[str] | None, _flag(_FORMAT, "TEXT", "A cell that stands for a missing value.")
    ] = None,
    combine: Annotated[
        str | None,
        _flag(
            _CHANGE, "HOW", "For rows of one time: sum, sum_present, first, last, latest, count."
        ),
    ] = None,
    cumulative: Annotated[
        bool,
        typer.Option(
            "--cumulative", help="Turn running totals into new counts.", rich_help_panel=_CHANGE
        ),
    ] = False,
    negatives: Annotated[
        str, _flag(_CHANGE, "HOW", "For negative values: keep, drop, zero, spread.")
    ] = "keep",
    since: Annotated[
        str | None, _flag(_CHANGE, "TIME", "The first time to keep: YYYY-MM-DD or a number.")
    ] = None,
    until: Annotated[str | None, _flag(_CHANGE, "TIME", "The last time to keep.")] = None,
    weekly: Annotated[
        bool,
        typer.Option("--weekly", help="Sum counts over whole weeks.", rich_help_panel=_CHANGE),
    ] = False,
    week_ends: Annotated[str, _flag(_CHANGE, "DAY", "The last day of those weeks.")] = "sunday",
    covers: Annotated[
        str | None,
        _flag(
            _FORMAT, "LENGTH", "The days that a count covers: a number, a column, or since_last."
        ),
    ] = None,
    year: Annotated[
        int | None, _flag(_FORMAT, "YYYY", "The earliest row's year, if the times have none.")
    ] = None,
    first_time: Annotated[
        str | None, _flag(_FORMAT, "TIME", "The first row's time, if no column holds times.")
    ] = None,
    time_step: Annotated[
        str | None, _flag(_FORMAT, "STEP", "From row to row then: a number, day, week or month.")
    ] = None,
    lengths: Annotated[
        bool, typer.Option("--lengths", help="Add a column: the days that each count covers.")
    ] = False,
    absent: Annotated[
        str, _flag(_FORMAT, "WHAT", "No row, an empty cell or a dash is: missing, zero.")
    ] = "missing",
    quiet: Quiet = False,
    versions: Annotated[
        str | None,
        _flag(_CHOOSE, "C", "The column of dates of publication. Says how complete counts are."),
    ] = None,
) -> None:
    """Print a series from a case file as it is read, oldest first.

    Rows of time,value go to standard output, and notes on what was done to standard error.
    """
    from fitting._base.files import csv_text
    from fitting.cases import read_cases
    from fitting.cases._intervals import lengths_of

    series = read_cases(
        file,
        column,
        time=time or None,
        where=_conditions(where or []),
        sheet=sheet,
        header_line=header_line,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        time_format=time_format,
        dated_by=dated_by,
        missing=missing or (),
        combine=combine,
        cumulative=cumulative,
        negatives=negatives,
        since=since,
        until=until,
        weekly=weekly,
        week_ends=week_ends,
        covers=covers,
        year=year,
        first_time=first_time,
        time_step=time_step,
        absent=absent,
        versions=versions,
    )
    notes = list(series.notes)
    if versions is not None:
        notes.append(_about_revisions(series.versions))
    columns = {"time": series.times, "value": series.values}
    if lengths:
        columns["length"] = lengths_of(series)
    elif series.lengths is not None:
        notes.append("--lengths shows the interval that each count covers.")
    for note in () if quiet else notes:
        tell(f"Note: {note}")
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    print(csv_text(list(columns), rows), end="")


def _about_revisions(versions: "tuple[Version, ...]") -> str:
    from fitting.cases._revisions import chain_ladder

    if len(versions) < 2:
        return "There is only one version, so nothing shows how counts are revised."
    if not (shares := chain_ladder(versions)):
        return f"In these {len(versions)} versions, counts did not rise once they were published."
    return (
        f"By these {len(versions)} versions, the last counts are still incomplete. Under "
        f"[[observe]], write: complete = [{', '.join(map(str, shares))}]"
    )


def _conditions(pairs: list[str]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {pair!r:.60}.")
        conditions.setdefault(column, []).append(value)
    return conditions
