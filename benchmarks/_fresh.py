"""Measurements that need a process of their own, for `in_fresh_process`."""

import functools
import time
from collections.abc import Callable

from benchmarks import _solvers as solvers
from benchmarks._measure import Call, peak_memory, timed
from benchmarks._problems import ORDINARY, SEQIR, batch_of, forced, largest_error
from benchmarks._reference import over_beta

_CALLS: dict[str, Callable[..., Call]] = {
    "solve": functools.partial(solvers.ours, SEQIR),
    "gradient": solvers.our_gradient,
    "batch": lambda members: solvers.our_batch(batch_of(SEQIR, members), None),
    "forced": lambda periods: solvers.ours(forced(periods), None),
    "diffrax": functools.partial(solvers.diffrax, ORDINARY),
    "diffrax batch": lambda members: solvers.diffrax(batch_of(ORDINARY, members), 1e-7),
    "pycaputo": functools.partial(solvers.pycaputo, SEQIR),
    "odeint": functools.partial(solvers.odeint, ORDINARY),
}


def first_call(name: str, *arguments: float) -> tuple[float, float, float]:
    """Seconds to import and set up, seconds for the first call, and the peak memory."""
    call, set_up = timed(lambda: _CALLS[name](*arguments))
    return set_up, timed(call)[1], peak_memory()


def summaries(counts: list[int], rtol: float) -> list[tuple[float, float, float]]:
    """Seconds, the peak memory so far and the largest error, for ever larger batches."""
    from fracjax import summarize_batch

    rows = []
    for count in counts:
        problem = batch_of(SEQIR, count)
        start = time.perf_counter()
        summary = summarize_batch(*solvers.posed(problem), rtol=rtol)
        seconds, memory = time.perf_counter() - start, peak_memory()
        some = slice(None, None, max(count // 1000, 1))
        expected = over_beta(SEQIR)(problem.parameters[0][some])
        error = max(
            largest_error(summary.peak[some], expected.max(axis=1)),
            largest_error(summary.final[some], expected[:, -1]),
        )
        rows.append((seconds, memory, error))
        del summary
    return rows
