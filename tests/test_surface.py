"""The public surface: its pinned signatures, what importing it does, and the wheel.

`python -m tests.test_surface` pins what has been added.
"""

import dataclasses
import enum
import inspect
import os
import re
import site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import typer

import fitting
import fracjax
from fitting._cli import app

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests" / "data" / "signatures.txt"


def ours(value):
    return getattr(value, "__module__", "").partition(".")[0] in ("fracjax", "fitting")


def arguments(name, function):
    """A line for each argument, so that a new one leaves the others' lines as they were."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        where = "by keyword" if argument.kind >= argument.KEYWORD_ONLY else f"at {place}"
        plain = isinstance(argument.default, int | float | str | tuple | None)
        default = f"={argument.default!r}" if plain else "=..."
        default *= argument.default is not argument.empty
        if not argument.name.startswith("_") and argument.name != "self":
            yield f"{name}({argument.name}{default}) {where}"


def described(name, value):
    yield name
    if inspect.ismodule(value):
        for inner in value.__all__:
            yield from described(f"{name}.{inner}", getattr(value, inner))
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        if not issubclass(value, Exception):
            yield from arguments(name, value)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        members = {field.name: None for field in fields}
        for owner in reversed([*filter(ours, value.__mro__)]):
            members |= vars(owner)
        for inner, member in members.items():
            if not inner.startswith("_"):
                yield f"{name}.{inner}"
                if inspect.isfunction(method := getattr(member, "method", member)):
                    yield from arguments(f"{name}.{inner}", method)
    elif callable(value):
        yield from arguments(name, value)


def surface():
    lines = {*described("fracjax", fracjax), *described("fitting", fitting)}
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"$ fracjax {name} {flag}" for p in command.params for flag in p.opts}
    return lines


def test_nothing_public_has_changed():
    pinned, current = set(PINNED.read_text("utf-8").splitlines()), surface()
    # An argument that was required may gain a default.
    required = {re.sub(r"=.*\) (at|by)", r") \1", line) for line in current}
    assert not pinned - current - required, "Programs rely on these."
    assert not current - pinned, "Pin the new names with: python -m tests.test_surface"


def test_importing_fracjax_loads_no_plots_or_tables_and_sets_nothing():
    code = (
        "import sys, jax, fracjax;"
        "print(jax.config.jax_enable_x64, {'matplotlib', 'pandas', 'fitting'} & {*sys.modules})"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=ROOT)
    assert printed.split() == [b"False", b"set()"]


def test_the_wheel_installs_and_fits_an_example(tmp_path):
    def run(*command):
        environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "XLA_FLAGS")}
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert {"fracjax/py.typed", "fitting/py.typed"} <= {*zipfile.ZipFile(wheel).namelist()}

    venv.create(tmp_path / "clean")
    python, command = (tmp_path / "clean" / "bin" / name for name in ("python", "fracjax"))
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel)
    # The dependencies are borrowed. A path in a .pth file does not bring the checkout with it.
    (packages,) = tmp_path.glob("clean/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    assert run(python, "-c", "import fracjax; print(fracjax.__file__)").startswith(str(packages))
    assert run(command, "--version").startswith("fracjax ")
    run(command, "example", "boarding-school", "school")
    run(command, "fit", "school/study.toml", "--out", "results")
    result = fitting.load_result(tmp_path / "results")
    assert abs(result.parameters["beta"].estimate - 1.669226) < 1e-4


if __name__ == "__main__":
    PINNED.touch()
    kept = set(PINNED.read_text("utf-8").splitlines())
    PINNED.write_text("".join(f"{line}\n" for line in sorted(kept | surface())), "utf-8")
