"""Run the benchmarks, each in its own process, and gather what they print in out/report.md."""

import argparse
import pkgutil
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
# They take files from the user, so they run only by name, as `python -m benchmarks.italy`.
_NEEDS_A_FILE = {"italy", "published"}


def scripts() -> list[str]:
    """The names of the benchmarks, the solver's first."""
    found = {module.name for module in pkgutil.iter_modules([str(FOLDER)])} - _NEEDS_A_FILE
    first = ["targets", "peers", "scale"]
    return first + sorted(name for name in found - set(first) if not name.startswith("_"))


def _run(name: str, quick: bool) -> tuple[str, int]:
    command = [sys.executable, "-u", "-m", f"benchmarks.{name}", *(["--quick"] if quick else [])]
    lines = [f"# {name}\n\n"]
    print(lines[0], end="", flush=True)
    with subprocess.Popen(command, cwd=FOLDER.parent, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        lines.append(f"\n**This benchmark failed, with exit status {process.returncode}.**\n")
    return "".join(lines), process.returncode


def main() -> None:
    known = scripts()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all if none")
    parser.add_argument("--quick", action="store_true", help="only check that they run")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {', '.join(known)}")
    report = FOLDER / "out" / "report.md"
    report.parent.mkdir(exist_ok=True)
    texts, failed = [], []
    for name in options.names or known:
        text, status = _run(name, options.quick)
        texts.append(text)
        failed += [name] if status else []
        report.write_text("\n".join(texts), encoding="utf-8")
    print(f"Tables and plots: {report}")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
