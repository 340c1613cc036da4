"""How time and memory grow with the members of a batch, the states and the span.

Errors are the largest over all outputs, relative to each component's largest value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks import _solvers as solvers
from benchmarks._fresh import first_call, summaries
from benchmarks._measure import Call, in_fresh_process, side_by_side, warm_up
from benchmarks._problems import (
    SEQIR,
    Problem,
    age_structured,
    batch_of,
    diffusion,
    forced,
    largest_error,
)
from benchmarks._reference import diffused, reference
from benchmarks._script import (
    Run,
    duration,
    error_text,
    figure,
    megabytes,
    run_script,
    table,
    verdict,
)
from fracjax import Radau, solve, solve_batch

# The goal is an error of 1e-8, which this tolerance leaves room for.
_BATCH_RTOL = 1e-7


def members(run: Run) -> str:
    counts = [64, 64, 64] if run.quick else [20_000, 100_000, 1_000_000]
    if run.quick:
        results = summaries(counts, _BATCH_RTOL)
    else:
        results = in_fresh_process(summaries, counts, _BATCH_RTOL)
    rows = [
        [f"{n:,}", error_text(error), duration(seconds), duration(seconds / n), megabytes(memory)]
        for n, (seconds, memory, error) in zip(counts, results, strict=True)
    ]
    rows[0][0] += ", compiling"
    growth = results[2][0] / results[1][0]
    return (
        f"`summarize_batch` on SEQIR at rtol {_BATCH_RTOL:.0e}, with three quantiles, once each in "
        "one new process. The error is that of the peaks and final states of 1,000 members.\n\n"
        + table(["Members", "Error", "Time", "A member", "Peak memory so far"], rows)
        + f"\n\nUnder 2 GB: {verdict(results[2][1] < 2e9)}. The last batch has "
        f"{counts[2] // counts[1]} times the members and takes {figure(growth)} times as long."
    )


def _with_feedback(t: Any, y: Any, parameters: Any, xp: Any) -> Sequence[Any]:
    *rates, feedback = parameters
    return [rate + feedback * y[k] ** 2 for k, rate in enumerate(SEQIR.rates(t, y, rates, xp))]


def failures(run: Run) -> str:
    problem = batch_of(SEQIR, 40 if run.quick else 4096).but(rates=_with_feedback)
    chosen = np.arange(problem.parameters[0].size) % 100 == 30

    def spoilt(feedback: float) -> Call:
        parameters = (*problem.parameters, np.where(chosen, feedback, 0))
        arguments = solvers.posed(problem.but(parameters=parameters))
        return lambda: np.asarray(solve_batch(*arguments, rtol=_BATCH_RTOL, throw=False).success)

    calls = {"None": spoilt(0), "NaN in `args`": spoilt(np.nan), "Blow-up": spoilt(1)}
    failed = [np.sum(~call()) for call in calls.values()]
    times = side_by_side(list(calls.values()), run.rounds(7))
    rows = [
        [name, count, duration(time), figure(time / times[0]), verdict(time <= 2 * times[0])]
        for name, count, time in zip(calls, failed, times, strict=True)
    ]
    header = ["Fault", f"Failed of {chosen.size:,}", "Time", "Against the first row", "At most 2"]
    return table(header, rows)


def _measured(
    cases: Sequence[tuple[Problem, Radau | None, np.ndarray]], run: Run
) -> list[tuple[int, float, float]]:
    """The steps, the error and the warm time of each case, at the default tolerance."""
    calls = [solvers.ours(problem, None, method=method) for problem, method, _ in cases]
    errors = [largest_error(ys, case[2]) for ys, case in zip(warm_up(calls), cases, strict=True)]
    steps = [int(solve(*solvers.posed(p), method=method).stats["steps"]) for p, method, _ in cases]
    return list(zip(steps, errors, side_by_side(calls, run.rounds(5)), strict=True))


def states(run: Run) -> str:
    ages, banded = age_structured(2 if run.quick else 25), Radau(bandwidth=1)
    grids = [(20, banded)] if run.quick else [(250, None), (250, banded), (1000, banded)]
    grids += [] if run.quick else [(4000, banded)]
    cases = [(ages, None, reference(ages))]
    cases += [(diffusion(size), method, diffused(diffusion(size))) for size, method in grids]
    rows = []
    for (problem, method, _), (steps, error, seconds) in zip(
        cases, _measured(cases, run), strict=True
    ):
        size, jacobian = problem.y0.size, "dense" if method is None else "`bandwidth=1`"
        times = duration(seconds), duration(seconds / size)
        rows.append([problem.title, f"{size:,}", jacobian, steps, error_text(error), *times])
    return table(["Problem", "States", "Jacobian", "Steps", "Error", "Time", "A state"], rows)


def span(run: Run) -> str:
    lengths = [2] if run.quick else [20, 200]
    problems = [forced(periods) for periods in lengths]
    results = _measured([(problem, None, reference(problem)) for problem in problems], run)
    rows, peaks = [], []
    for periods, problem, (steps, error, seconds) in zip(lengths, problems, results, strict=True):
        fresh = first_call if run.quick else lambda *given: in_fresh_process(first_call, *given)
        peaks.append(fresh("forced", periods)[2])
        measures = error_text(error), duration(seconds), megabytes(peaks[-1])
        rows.append([problem.title, f"{steps:,}", *measures])
    time, memory = results[-1][2] / results[0][2], peaks[-1] / peaks[0]
    return (
        table(["Problem", "Steps", "Error", "Time", "Peak memory of a new process"], rows)
        + f"\n\n{lengths[-1] // lengths[0]} times the span takes {figure(time)} times the time and "
        f"{figure(memory)} times the memory. At most 12: {verdict(max(time, memory) <= 12)}."
    )


SECTIONS = {section.__name__: section for section in (states, span, members, failures)}

if __name__ == "__main__":
    run_script("scale", __doc__, SECTIONS)
