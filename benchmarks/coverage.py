"""How often memory is claimed, and how often 95% intervals hold the truth, under real noise.

The outbreaks of `_outbreaks.py` are fitted with the order free up to 1: totals by least squares,
and the others with a negative binomial likelihood. The options are the defaults, less the draws,
on which none of these figures depends. Each is saved as it ends, so a run resumes where it
stopped; delete out/coverage-*.jsonl to begin again.
"""

import dataclasses
import functools
import json
from typing import Any

import numpy as np

import fitting
import fracjax
from benchmarks._outbreaks import KINDS, Outbreak, outbreak
from benchmarks._script import Run, run_script, table, verdict
from fitting import Fitted

OUTBREAKS = 200
# One in so many is fitted again with `intervals = "profile"`, to compare the widths.
_COMPARED = 3
_LEAST_COVERAGE, _LEAST_POWER = 0.88, 0.9


def study_of(kind: str, drawn: Outbreak) -> fitting.Study:
    data = fitting.CaseSeries("cases", drawn.days, drawn.counts, interval=float(drawn.days[0]))
    stream = fitting.Observation(data, incidence="infection", likelihood="negative_binomial")
    fitted = {"beta": Fitted(0.4), "gamma": Fitted(0.15), "order": Fitted(0.9, 0.3, 1)}
    return fitting.Study(
        fracjax.models.sir,
        {"N": drawn.population, **fitted},
        {"S": drawn.population - drawn.first_cases, "I": drawn.first_cases},
        (fitting.Observation(data, level="infection.total") if kind == "totals" else stream,),
    )


def _intervals(result: fitting.FitResult) -> dict[str, Any]:
    found = {**result.parameters, **result.derived}
    return {
        k: found[k].interval or found[k].one_sided for k in ("beta", "R0", "order") if k in found
    }


def fit_outbreak(kind: str, number: int) -> dict[str, Any]:
    drawn = outbreak(kind, number)
    result = fitting.fit(study := study_of(kind, drawn), progress=False, draws=0)
    assert (test := result.memory_test) is not None
    found = {
        "truth": {"beta": drawn.beta, "R0": drawn.beta / drawn.gamma, "order": drawn.order},
        "converged": result.converged,
        "outcome": test.outcome,
        "nominal": test.nominal_p_value,
        "intervals": _intervals(result),
    }
    if number % _COMPARED == 0:
        again = dataclasses.replace(study, options=fitting.FitOptions(draws=0, compare=False))
        found["textbook"] = _intervals(fitting.fit(again, progress=False, intervals="profile"))
    return found


def _fits(kind: str, run: Run) -> list[dict[str, Any]]:
    if run.quick:
        return [fit_outbreak(kind, 0)]
    path = run.out / f"coverage-{kind}.jsonl"
    saved = path.read_text() if path.exists() else ""
    # An interrupted run can leave half a line.
    lines = saved.split("\n")[:-1]
    path.write_text("".join(f"{line}\n" for line in lines))
    for number in range(len(lines), OUTBREAKS):
        lines.append(json.dumps(fit_outbreak(kind, number)))
        with path.open("a") as file:
            file.write(f"{lines[-1]}\n")
    return [json.loads(line) for line in lines]


def _held(fits: list[dict[str, Any]], key: str, name: str) -> float:
    """A fit without an interval counts as a miss."""
    ends = [(fit[key].get(name) or (np.nan,) * 2, fit["truth"][name]) for fit in fits]
    return float(np.mean([low <= truth <= high for (low, high), truth in ends]))


def _widths(fits: list[dict[str, Any]], key: str, name: str) -> np.ndarray:
    """The logarithm of the upper end over the lower."""
    ends = np.array([fit[key].get(name) or (np.nan,) * 2 for fit in fits])
    with np.errstate(all="ignore"):
        return np.log(ends[:, 1] / ends[:, 0])


def row_of(kind: str, run: Run) -> str:
    fits = _fits(kind, run)
    compared, rows = [fit for fit in fits if "textbook" in fit], []
    has_memory = fits[0]["truth"]["order"] < 1
    for name in ("beta", "R0", "order")[: 2 + has_memory]:
        held = _held(fits, "intervals", name)
        ours, theirs = (_widths(compared, key, name) for key in ("intervals", "textbook"))
        with np.errstate(invalid="ignore"):
            widths = [*np.exp(np.nanmedian([ours, theirs], axis=1)), np.nanmedian(ours / theirs)]
        shares = (
            f"{held:.1%}",
            verdict(held >= _LEAST_COVERAGE),
            f"{_held(compared, 'textbook', name):.0%}",
        )
        rows.append([name, *shares, *(f"{width:.2f}" for width in widths)])
    header = ["", "Holds the truth", "At least 88%", "By the profile alone"]
    header += ["Median upper ÷ lower end", "By the profile alone", "Median ratio of log widths"]
    claimed, unsure = (
        np.mean([fit["outcome"] == x for fit in fits]) for x in ("memory", "cannot tell")
    )
    met = claimed >= _LEAST_POWER if has_memory else claimed <= (0.08 if kind == KINDS[0] else 0.1)
    nominal = np.mean([fit["nominal"] is not None and fit["nominal"] < 0.05 for fit in fits])
    return (
        f"{len(fits)} outbreaks, of which {sum(fit['converged'] for fit in fits)} converged. "
        f"Memory is claimed in {claimed:.1%} ({verdict(met)}), and {unsure:.1%} cannot tell. The "
        f"likelihood alone would claim it in {nominal:.1%}.\n\n{table(header, rows)}"
    )


if __name__ == "__main__":
    sections = {kind.replace(" ", "-"): functools.partial(row_of, kind) for kind in KINDS}
    run_script("coverage", __doc__, sections)
