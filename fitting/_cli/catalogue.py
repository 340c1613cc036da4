"""`fracjax example` and `fracjax models`: what ships with the package."""

import enum
import importlib.resources
import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from fitting._base.errors import InputError
from fitting._cli.terminal import Quiet, say, show_table


class Example(enum.StrEnum):
    BOARDING_SCHOOL = "boarding-school"
    SIMULATED_OUTBREAK = "simulated-outbreak"
    VACCINATION_DAY = "vaccination-day"
    DRUG_KINETICS = "drug-kinetics"
    DWELL_TIMES = "dwell-times"
    WEEKLY_ADMISSIONS = "weekly-admissions"


def example(
    name: Annotated[Example, typer.Argument(metavar="NAME", help=f"One of {', '.join(Example)}.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    force: Annotated[bool, typer.Option("--force", help="Replace files of its names.")] = False,
    quiet: Quiet = False,
) -> None:
    """Write out an example study and its data, to run and to edit."""
    from fitting._base.files import replace_files

    source = importlib.resources.files("fitting") / "_examples" / name.value
    files = {file.name: file.read_bytes() for file in source.iterdir() if file.is_file()}
    for file in sorted(files):
        if os.path.lexists(folder / file) and not force:
            raise InputError(f"{folder / file} exists. Choose another folder, or add --force.")
    replace_files(folder, files)
    say(f"Wrote {' and '.join(sorted(files))} to {folder}.{'' if quiet else ' To fit it:'}")
    if not quiet:
        say(f"  fracjax fit {shlex.quote(str(folder / 'study.toml'))}")


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Show this model's flows and defaults.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """List the built-in models, with their states, parameters and sources."""
    from fracjax.models import BUILT_IN, quoted, suggestion

    if name is not None and name not in BUILT_IN:
        raise InputError(f"There is no model {quoted(name)}. {suggestion(name, BUILT_IN)}")
    for model in BUILT_IN.values() if name is None else [BUILT_IN[name]]:
        say(model.name)
        say(f"  states      {', '.join(model.states)}")
        say(f"  parameters  {', '.join(model.parameters)}")
        say(f"  source      {model.citation}\n")
    if name is None:
        return
    show_table(
        ["flow", "from", "to", "rate"],
        ([key, f.source or "", f.target or "", str(f)] for key, f in model.flows.items()),
    )
    for heading, values in (("parameter", model.parameters), ("state", model.initial)):
        rows = ([key, str(value).removesuffix(".0")] for key, value in values.items())
        show_table([heading, "default"], rows)
