import os
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fitting._cli import app


@pytest.fixture(scope="session")
def run():
    """Run the command in this process, and check its exit status. A traceback fails the test."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def start():
    """Start Python in a process of its own, which compiles as the tests do."""
    started = []
    inherited = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    inherited |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_PLATFORMS": "cpu"}

    def start(*arguments, python=("-m", "fitting"), env=None, stdout=subprocess.PIPE):
        environment = inherited | (env or {})
        process = subprocess.Popen(
            [sys.executable, *python, *map(str, arguments)],
            cwd=Path(__file__).parents[3],
            env={key: value for key, value in environment.items() if value is not None},
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def study(tmp_path):
    """Write a study file, whose results go to `results` beside it."""

    def write(text):
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    return write
