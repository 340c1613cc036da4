"""The Mittag-Leffler function: time beside pymittagleffler, and error against mpmath."""

import numpy as np

from benchmarks._measure import installed, side_by_side
from benchmarks._script import Run, duration, error_text, figure, run_script, table, verdict
from fracjax import mittag_leffler
from tests.mittag_leffler_reference import sample, scaled_error


def workloads(count: int) -> dict[str, tuple[np.ndarray, float, float]]:
    random = np.random.default_rng(0)
    disc = 10 * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    return {
        "Relaxation: α 0.7, z from −100 to 0": (np.linspace(-100, 0, count), 0.7, 1.0),
        "Oscillation: α 1.8, z from −1000 to 0": (np.linspace(-1000, 0, count), 1.8, 1.0),
        "Growth: α 0.5, β 0.5, z from 0 to 20": (np.linspace(0, 20, count), 0.5, 0.5),
        "Complex: α 0.8, β 1.2, z within 10 of 0": (disc, 0.8, 1.2),
    }


def speed(run: Run) -> str:
    if not installed("pymittagleffler"):
        return "Skipped: it needs pymittagleffler, from the `peers` extra."
    from pymittagleffler import mittag_leffler as peer

    count, rows = 50 if run.quick else 100_000, []
    for name, given in workloads(count).items():
        calls = [lambda f=f, given=given: np.asarray(f(*given)) for f in (mittag_leffler, peer)]
        gap = scaled_error(calls[1](), calls[0]()).max()
        ours, theirs = side_by_side(calls, run.rounds(3))
        times = duration(ours), duration(theirs), figure(theirs / ours)
        rows.append([name, *times, verdict(ours <= theirs), error_text(gap)])
    header = [f"{count:,} points", "fracjax", "pymittagleffler", "Ratio", "As fast", "Difference"]
    return table(header, rows)


def accuracy(run: Run) -> str:
    count, rows = 50 if run.quick else 5000, []
    for three in (False,) if run.quick else (False, True):
        for real in (True, False):
            *arguments, exact = sample(count, 0, real=real, three=three)
            error = scaled_error(mittag_leffler(*arguments), exact)
            family = "Three" if three else "Two", "Real" if real else "Complex"
            sizes = error_text(np.nanmedian(error)), error_text(np.nanmax(error))
            rows.append([*family, count, *sizes, np.sum(error > 1e-12), np.isnan(error).sum()])
    header = ["Parameters", "z", "Points", "Median error", "Largest error", "Above 1e-12", "NaN"]
    return "Errors are in units of |value| + 1e-3.\n\n" + table(header, rows)


if __name__ == "__main__":
    run_script("mittag_leffler", __doc__, {"speed": speed, "accuracy": accuracy})
