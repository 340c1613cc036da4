"""The bands of `reservoir` over all eleven intervals of Table 1 in Alderremy et al. (2021)."""

import time

import numpy as np

import fracjax
from benchmarks._measure import in_fresh_process, timed
from benchmarks._script import Run, duration, error_text, run_script, table, verdict
from fracjax import fuzzy
from fracjax.fuzzy import Interval
from fracjax.models import reservoir

TABLE_1 = {
    "decay": Interval(0.01, 0.1),
    "shed_a": Interval(0.001, 0.01),
    "shed_i": Interval(0.000398, 0.00698),
    "tau": Interval(0.09871, 0.1),
    "tau_a": Interval(0.854302, 1),
    "rho": Interval(0.005, 0.01),
    "omega": Interval(0.0047876, 0.00878),
    "eta_w": Interval(0.000001231, 0.000024),
    "psi": Interval(0.02, 1),
    "eta": Interval(0.05, 0.1),
    "mu": Interval(1 / (365 * 80), 1 / (365 * 75)),
}
DAYS = list(range(0, 101, 2))


def problem(ts: list[int]) -> tuple:
    return reservoir, reservoir.initial_state(), ts, fracjax.AtanganaBaleanu(0.8)


def two_calls() -> list[tuple[float, float, int, int]]:
    """The seconds, CPU seconds, solves and gradients of each call."""
    calls = []
    for _ in range(2):
        start = time.process_time()
        bands, seconds = timed(lambda: fuzzy.bands(*problem(DAYS), TABLE_1))
        counts = bands.stats["solves"], bands.stats["gradients"]
        calls.append((seconds, time.process_time() - start, *counts))
    return calls


def speed(run: Run) -> str:
    if run.quick:
        return "Left out of a quick run."
    names = "First, with compilation", "Second"
    rows = [
        [name, *counts, duration(seconds), duration(cpu), verdict(seconds < 60)]
        for name, (seconds, cpu, *counts) in zip(names, in_fresh_process(two_calls), strict=True)
    ]
    header = [f"{len(DAYS)} output times", "Solves", "Gradients", "Time", "CPU", "Under a minute"]
    return table(header, rows)


def coverage(run: Run) -> str:
    """Random inputs, crowded towards the faces of the box, must stay within the bands."""
    ts, count = ([10, 100], 10) if run.quick else (DAYS, 20_000)
    box = dict(list(TABLE_1.items())[:2]) if run.quick else TABLE_1
    effort = {"samples": 8} if run.quick else {}
    bands = fuzzy.bands(*problem(ts), box, levels=0, **effort)
    lower, upper, random = bands.lower[0], bands.upper[0], np.random.default_rng(0)
    args = {
        name: ends.low + (ends.high - ends.low) * random.beta(0.1, 0.1, count)
        for name, ends in box.items()
    }
    tried = {
        f"{count:,} random inputs": fracjax.solve_batch(*problem(ts), args).ys,
        "All lower ends, and all upper ends": np.concatenate(
            fuzzy.lower_and_upper_ends(*problem(ts), box, levels=0)
        ),
    }
    rows, later = [], np.array(ts) > 0
    for name, ys in tried.items():
        least, most = np.min(ys, axis=0), np.max(ys, axis=0)
        beyond = (np.maximum(lower - least, most - upper) / upper.max(axis=0)).max()
        spanned = ((most - least)[later] / (upper - lower)[later]).min()
        rows.append([name, error_text(max(beyond, 0)), f"{spanned:.1%}"])
    return table(["Solutions", "Furthest outside a band, relative", "Least share of a band"], rows)


if __name__ == "__main__":
    run_script("fuzzy", __doc__, {"speed": speed, "coverage": coverage})
