"""The search on four epidemic models of the PEtab benchmark collection, beside pyPESTO.

Set FRACJAX_PUBLISHED to a folder that holds each as a study with its data (rahman.toml,
oliveira.toml, okuonghae.toml, giordano.toml and giordano-steps.toml), and the collection's own
folders under petab/. pyPESTO is in the extra `pypesto`.
"""

import functools
import os
import re
import shutil
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fitting
from benchmarks._measure import in_fresh_process, installed
from benchmarks._pypesto import cpu_seconds, multistart
from benchmarks._script import Run, duration, run_script, table, verdict

#: Grein et al. (2026) call a run solved within this of the best log-likelihood known.
SOLVED = 1.92
STARTS, SEEDS, NEAR = 64, 5, 3
MOST_SHARE, MOST_FOR_STEPS = 1 / 3, 1.3
# The CPU seconds that pyPESTO gets on a problem, unless it takes more to settle the target.
_LEAST_BUDGET = 450


class Problem(NamedTuple):
    name: str
    #: The best log-likelihood known, from Grein et al. (2026).
    best: float
    #: What the default options must reach.
    least: float
    #: Its name in the collection, if it is timed beside pyPESTO.
    petab: str = ""


PROBLEMS = [
    Problem("rahman", -21.153, -21.153 - 0.15),
    Problem("oliveira", -7904.934, -7904.934 - 0.15),
    Problem("okuonghae", -373.548, -384.2, "Okuonghae_ChaosSolitonsFractals2020"),
    Problem("giordano", 3488.341, 3482, "Giordano_Nature2020"),
]


class Fit(NamedTuple):
    log_likelihood: float
    converged: bool
    #: CPU time. A process's first fit has its imports and compilation in it.
    seconds: float


def _folder() -> Path:
    return Path(os.environ["FRACJAX_PUBLISHED"]).resolve()


def moved_starts(text: str, seed: int) -> str:
    """A study whose starting values are each off by about 20%, within their bounds."""
    generator = np.random.default_rng(seed)

    def moved(match: re.Match[str]) -> str:
        start, lower, upper = map(float, match.groups())
        start = np.clip(start * np.exp(0.2 * generator.standard_normal()), lower, upper)
        return f"start = {start}, min = {lower}, max = {upper}"

    return re.sub(r"start = (\S+), min = (\S+), max = ([^\s}]+)", moved, text)


def searches(path: str, near: int, options: dict[str, Any]) -> list[Fit]:
    """Fits from the study's values and then from so many sets near them."""
    found, before = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        for data in Path(path).parent.glob("*.csv"):
            shutil.copy(data, folder)
        text, copy = Path(path).read_text("utf-8"), Path(folder, "study.toml")
        for seed in range(near + 1):
            copy.write_text(moved_starts(text, seed) if seed else text, "utf-8")
            result = fitting.fit(fitting.load_study(copy), **options)
            found.append(Fit(result.log_likelihood, result.converged, cpu_seconds() - before))
            before = cpu_seconds()
    return found


def _searched(name: str, near: int = 0, **options: Any) -> list[Fit]:
    path, options = str(_folder() / f"{name}.toml"), {"intervals": "none"} | options
    return [Fit(*fit) for fit in in_fresh_process(searches, path, near, options)]


def _ends(fits: list[Fit]) -> str:
    return ", ".join(f"{fit.log_likelihood:.2f}{'' if fit.converged else '*'}" for fit in fits)


def defaults(run: Run) -> str:
    rows = []
    for problem in PROBLEMS:
        first, *near = fits = _searched(problem.name, NEAR)
        met = all(fit.converged and fit.log_likelihood >= problem.least for fit in fits)
        warm = statistics.median(fit.seconds for fit in near)
        ends = [problem.best, _ends([first]), _ends(near), f"{problem.least:.2f}", verdict(met)]
        rows.append([problem.name, *ends, duration(first.seconds), duration(warm)])
    header = ["Study", "Best known", "From the paper's values", "From others near", "At least", ""]
    return table([*header, "CPU time, cold", "Warm"], rows) + "\n\n* marks one not converged."


@functools.cache
def _many(problem: Problem) -> list[Fit]:
    return [_searched(problem.name, starts=STARTS, seed=seed)[0] for seed in range(SEEDS)]


def _solved(problem: Problem, ends: list[float]) -> int:
    return sum(end >= problem.best - SOLVED for end in ends)


def starts(run: Run) -> str:
    rows = []
    for problem in PROBLEMS:
        fits = _many(problem)
        solved = _solved(problem, [fit.log_likelihood for fit in fits])
        seconds = duration(statistics.mean(fit.seconds for fit in fits))
        met = [f"{solved} of {SEEDS}", verdict(solved >= SEEDS - 1)]
        rows.append([problem.name, problem.best, _ends(fits), *met, seconds])
    header = ["Study", "Best known", f"{STARTS} starts, by seed", f"Within {SOLVED}", ""]
    return table([*header, "CPU time, cold"], rows)


def peer(run: Run) -> str:
    if not installed("pypesto"):
        return "Not measured: install the extra `pypesto`."
    rows = []
    for problem in (problem for problem in PROBLEMS if problem.petab):
        fits = _many(problem)
        solved = _solved(problem, [fit.log_likelihood for fit in fits])
        ours = sum(fit.seconds for fit in fits) / solved if solved else np.inf
        path = _folder() / "petab" / problem.petab / f"{problem.petab}.yaml"
        budget = max(_LEAST_BUDGET, 1.1 * statistics.mean(fit.seconds for fit in fits) / MOST_SHARE)
        compiling, tries = in_fresh_process(multistart, str(path), budget)
        seconds, ends = map(list, zip(*tries, strict=True))
        hits = _solved(problem, ends)
        theirs = compiling + sum(seconds) / max(hits, 1)
        share = f"{'' if hits else 'under '}{ours / theirs:.2f}"
        rows.append(
            [problem.name, duration(ours), f"{'' if hits else 'over '}{duration(theirs)}"]
            + [share, verdict(ours <= MOST_SHARE * theirs), duration(compiling)]
            + [duration(statistics.mean(seconds)), f"{hits} of {len(ends)}", f"{max(ends):.2f}"]
        )
    header = ["Study", "fracjax", "pyPESTO", "Share", "At most a third", "pyPESTO compiles"]
    note = (
        f"CPU time to come within {SOLVED} of the best known: that of all tries, divided by those "
        "that did. fracjax compiles in each try, and pyPESTO once."
    )
    return f"{table([*header, 'A start', 'Starts that did', 'Its best'], rows)}\n\n{note}"


def steps(run: Run) -> str:
    names = "giordano", "giordano-steps"
    pieces, stepped = (_searched(name, intervals="auto")[0] for name in names)
    ratio = stepped.seconds / pieces.seconds
    rows = [
        [names[0], _ends([pieces]), duration(pieces.seconds), "", ""],
        [names[1], _ends([stepped]), duration(stepped.seconds), f"{ratio:.2f}"]
        + [verdict(ratio <= MOST_FOR_STEPS)],
    ]
    header = [
        "Study",
        "Log-likelihood",
        "CPU time with intervals",
        "Ratio",
        f"At most {MOST_FOR_STEPS}",
    ]
    return table(header, rows)


if __name__ == "__main__":
    if "FRACJAX_PUBLISHED" not in os.environ:
        sys.exit(__doc__)
    sections = {"defaults": defaults, "steps": steps, "starts": starts, "peer": peer}
    run_script("published", __doc__, sections)
