"""The `fracjax` command. Each command imports what it needs when it runs, so `--help` is quick."""

import gc
import io
import os
import sys
from typing import Annotated, Any

import typer

from fitting._cli import catalogue, data, fits, papers, runs
from fitting._cli.cache import compiling, enable_compilation_cache
from fitting._cli.failures import abandon_unfinished_work, plainly, watch_for_interrupts

app = typer.Typer(
    name="fracjax",
    help="Fit fractional epidemic models to case data, and simulate them.",
    epilog=(
        "To begin:\n\nfracjax example boarding-school school\n\nfracjax fit school/study.toml\n\n"
        "Then open school/results/report.html. `fracjax COMMAND --help` lists a command's options."
    ),
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PANELS: dict[str, tuple[Any, ...]] = {
    "Prepare": (catalogue.example, catalogue.models, data.data),
    "Fit to data": (fits.fit, fits.forecast, fits.backtest, fits.sample),
    "Explore": (runs.simulate, runs.sweep),
    "Publish": (papers.analyze, papers.compare),
}
for panel, commands in _PANELS.items():
    for command in commands:
        solves = panel != "Prepare"
        app.command(rich_help_panel=panel)(plainly(compiling(command) if solves else command))


def _show_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(f"fracjax {importlib.metadata.version('fracjax-solver')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. All that affects the whole process is set here, not in `app`."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Importing JAX and tracing make millions of lasting objects, which are not worth searching.
    gc.set_threshold(100_000)
    # Nobody reads where in Python a compiled operation came from, and noting it slows lowering.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Our matrices are small, and the linear algebra's idle threads would spin on our cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Starting a GPU takes seconds, and only a large batch repays them. Others may share its memory.
    if sys.argv[1:2] not in (["sweep"], ["analyze"]):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    watch_for_interrupts()
    enable_compilation_cache()
    try:
        app(prog_name="fracjax")
    except SystemExit as end:
        abandon_unfinished_work(end.code)
        gc.freeze()
        raise
