"""What the solver's benchmark scripts share: their command line and their Markdown."""

import argparse
import importlib.metadata
import math
import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks._measure import timed

OUT = Path(__file__).parent / "out"
_LIBRARIES = ["jax", "numpy", "scipy", "pycaputo", "diffrax", "FDEint", "torch"]


class Run(NamedTuple):
    """How a section is to run."""

    #: Small sizes and one round: a check that the benchmark works, whose times mean nothing.
    quick: bool
    out: Path

    def rounds(self, full: int) -> int:
        return 1 if self.quick else full


def duration(seconds: float) -> str:
    unit, scale = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1)
    return f"{figure(seconds * scale)} {unit}"


def figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 99.95 else f"{number:#.3g}"


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"


def error_text(error: float) -> str:
    return f"{error:.1e}" if math.isfinite(error) else "failed"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine() -> str:
    versions = []
    for name in _LIBRARIES:
        try:
            versions.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"no {name}")
    return (
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores. "
        f"JAX devices: {jax.device_count()} × {jax.devices()[0].device_kind}. "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def run_script(
    name: str,
    description: str | None,
    sections: Mapping[str, Callable[[Run], str]],
    argv: Sequence[str] | None = None,
) -> None:
    """Run the sections named on the command line. Each is printed and saved as it ends."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all if none")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--out", type=Path, default=OUT, help="the folder for tables and plots")
    options = parser.parse_args(argv)
    if unknown := [section for section in options.sections if section not in sections]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(sections)}")
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    run = Run(options.quick, options.out)
    setting = machine() + (" A quick run: its times mean nothing." if run.quick else "")
    print(setting, end="\n\n")
    for section in options.sections or sections:
        body, seconds = timed(lambda: sections[section](run))  # noqa: B023
        text = f"## {section}\n\n{body}\n\nThis section took {duration(seconds)}.\n"
        print(text, flush=True)
        (run.out / f"{name}-{section}.md").write_text(f"{text}\n{setting}\n", encoding="utf-8")
