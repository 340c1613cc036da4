"""What commands print, and the arguments that they share. Users' text is shown, never obeyed."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, in TOML.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where to write.", show_default="results, beside the study"),
]
DataPath = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A case file to read in place of every stream's own."),
]
Formats = Annotated[
    str,
    typer.Option(
        metavar="LIST", help="Also save plots as pdf or svg, and tables as tex: pdf,svg,tex."
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress, notes or tips.")]

_SECONDS_BETWEEN_LINES = 5


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda m: repr(m[0])[1:-1], text)


def say(text: str = "") -> None:
    """Print a result."""
    print(_printable(text))


def tell(text: str) -> None:
    """Print a remark, on standard error."""
    print(_printable(text), file=sys.stderr)


def warn(*texts: str) -> None:
    for text in texts:
        tell(f"Warning: {text}")


def progress(quiet: bool) -> bool | Callable[[str, int, int], None]:
    """A bar on a terminal. A log, such as a scheduler's, gets a plain line now and then."""
    if quiet or sys.stderr.isatty():
        return not quiet
    due = 0.0

    def log(stage: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            tell(f"{stage}: {done:,} of {total:,}")

    return log


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = (Column(Text(name), overflow="fold") for name in header)
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 120).print(table)
    say()


def writable(folder: Path) -> Path:
    """Make the folder and try it, so that a fault shows before the work and not after."""
    from fitting._base.files import replace_files

    replace_files(folder, {})
    return folder


def check_formats(formats: str) -> None:
    """So that a slip shows before the work. Most runs give none, and need no plots loaded yet."""
    if formats:
        from fitting._reports.printing import checked_formats

        checked_formats(formats)


def out_folder(out: Path | None, study: Path) -> Path:
    return writable(study.parent / "results" if out is None else out)
