"""`fracjax analyze` and `fracjax compare`."""

import importlib
from pathlib import Path
from typing import Annotated

import typer

import fitting
from fitting._cli.failures import UNRELIABLE
from fitting._cli.runs import SavedFit, saved_estimates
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
    warn,
)


def analyze(
    study: StudyPath,
    out: Out = None,
    fit: SavedFit = None,
    data: DataPath = None,
    formats: Formats = "",
    quiet: Quiet = False,
) -> None:
    """Write analysis.html: the diagram, equations, R0, equilibria, orders and sensitivity."""
    from fitting._base.words import number
    from fitting._formats.study_file import naming, read_study_file
    from fracjax.runtime import meanwhile

    check_formats(formats)
    file = read_study_file(study, data)
    values, folder = saved_estimates(fit, file.study), out_folder(out, study)
    timing = {
        key: value for key, value in file.simulate.items() if key in ("until", "step", "times")
    }
    meanwhile(lambda: importlib.import_module("scipy.stats"))
    meanwhile(lambda: importlib.import_module("fitting._reports.saving"))
    with naming(study):
        found = fitting.analyze(
            file.study, values=values, progress=progress(quiet), **timing, **file.analysis
        )
    from fitting._reports.analysis_files import analysis_tables, cautions, growth_sentence

    page = fitting.save_analysis(found, folder, formats=formats)
    for name, table in analysis_tables(found).items():
        if name in ("ranges", "sensitivity-1", "sensitivity-2") and table.rows:
            show_table(*table)
    for line in [
        *(
            []
            if found.R0 is None
            else [f"R0 is {number(found.R0, 6)}. {growth_sentence(found)}".strip()]
        ),
        *found.notes.values(),
    ]:
        say(line)
    warn(*cautions(found))
    say(f"Wrote {page}")
    if found.sensitivity and found.sensitivity.failures:
        raise typer.Exit(UNRELIABLE)


def compare(
    studies: Annotated[
        list[Path],
        typer.Argument(metavar="STUDY...", help="One study, or several of the same data."),
    ],
    out: Out = None,
    operators: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="Fit the first study under these operators, gamma_recovery or "
            "mittag_leffler_recovery; or `all`.",
            show_default="for one study, those two, caputo, atangana_baleanu and caputo_fabrizio",
        ),
    ] = None,
    backtest: Annotated[
        float | None,
        typer.Option(metavar="HORIZON", help="Also score forecasts of so many last days."),
    ] = None,
    data: DataPath = None,
    formats: Formats = "",
    quiet: Quiet = False,
) -> None:
    """Rank operators or studies by AIC, beside rivals without memory, and write compare.html."""
    from fitting._reports.comparison_files import cautions, ranking
    from fitting._scenarios.recovery import RECOVERIES
    from fitting._scenarios.rivals import OPERATORS

    check_formats(formats)
    stems = [path.stem for path in studies]
    names = stems if len(set(stems)) == len(stems) else list(map(str, studies))
    loaded = {
        name: fitting.load_study(path, data=data) for name, path in zip(names, studies, strict=True)
    }
    folder = out_folder(out, studies[0])
    chosen = (
        [*OPERATORS, *RECOVERIES]
        if operators == "all"
        else operators and operators.replace(",", " ").split()
    )
    found = fitting.compare(
        loaded, operators=chosen or None, backtest=backtest, progress=progress(quiet)
    )
    page = fitting.save_comparison(found, folder, formats=formats)
    show_table(*ranking(found))
    say(found.verdict)
    warn(*cautions(found))
    say(f"Wrote {page}")
