"""The commands that need no solver."""

import importlib.metadata

import pytest
import typer

from fitting import load_study
from fitting._cli import app
from fitting._cli.catalogue import Example
from fracjax.models import BUILT_IN

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


def test_version(run):
    assert run("--version").stdout == f"fracjax {importlib.metadata.version('fracjax-solver')}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help(run, command):
    assert command in run("--help").stdout
    assert f"{command} [OPTIONS]" in run(command, "--help").stdout


def test_help_loads_no_heavy_library(start):
    code = "import sys, fitting._cli; print({'jax', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert start(python=("-c", code)).communicate()[0] == "set()\n"


@pytest.mark.parametrize("name", Example)
def test_an_example_opens_and_overwrites_nothing_unasked(run, tmp_path, name):
    run("example", name, tmp_path)
    study = tmp_path / "study.toml"
    assert len(load_study(study).observations) == 1 + (name in ("vaccination-day", "dwell-times"))
    study.write_text("mine")
    assert "--force" in run("example", name, tmp_path, status=1).stderr
    assert study.read_text() == "mine"
    run("example", name, tmp_path, "--force")
    assert "format = 1" in study.read_text()


def test_models(run):
    assert set(BUILT_IN) <= set(run("models").stdout.splitlines())
    assert "beta * S * I / N" in run("models", "sir").stdout
    assert "Did you mean" in run("models", "sier", status=1).stderr


def test_every_command_takes_quiet():
    for name, command in typer.main.get_command(app).commands.items():
        assert any("--quiet" in option.opts for option in command.params), name
