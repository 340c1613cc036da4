"""The Mittag-Leffler function: time beside pymittagleffler, and error against mpmath.

python -m benchmarks.mittag_leffler [--quick] [--only time|error] [--points N] [--seed S]
"""

import argparse
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fracjax import mittag_leffler
from tests.mittag_leffler_reference import sample, scaled_error

OUT = Path(__file__).parent / "out"


def workloads(count: int) -> dict[str, tuple[np.ndarray, float, float]]:
    random = np.random.default_rng(0)
    disc = 10 * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    return {
        "Relaxation: α 0.7, z from −100 to 0": (np.linspace(-100, 0, count), 0.7, 1.0),
        "Oscillation: α 1.8, z from −1000 to 0": (np.linspace(-1000, 0, count), 1.8, 1.0),
        "Growth: α 0.5, β 0.5, z from 0 to 20": (np.linspace(0, 20, count), 0.5, 0.5),
        "Complex: α 0.8, β 1.2, z within 10 of 0": (disc, 0.8, 1.2),
    }


def milliseconds(function: Callable[..., Any], *arguments: Any) -> float:
    return 1e3 * min(timeit.repeat(lambda: np.asarray(function(*arguments)), number=1, repeat=3))


def time_table(count: int) -> Iterator[str]:
    try:
        from pymittagleffler import mittag_leffler as peer
    except ImportError:
        raise SystemExit('Timing needs pymittagleffler: pip install ".[peers]"') from None
    yield f"| {count:,} points | fracjax, ms | pymittagleffler, ms | Ratio | Largest difference |"
    yield "|---|---|---|---|---|"
    for name, arguments in workloads(count).items():
        gap = scaled_error(peer(*arguments), np.asarray(mittag_leffler(*arguments))).max()
        ours, theirs = (milliseconds(function, *arguments) for function in (mittag_leffler, peer))
        yield f"| {name} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.1f} | {gap:.0e} |"


def error_table(count: int, seed: int, quick: bool) -> Iterator[str]:
    yield "| Parameters | z | Points | Median error | Largest error | Above 1e-12 | NaN |"
    yield "|---|---|---|---|---|---|---|"
    for three in (False,) if quick else (False, True):
        for real in (True, False):
            *arguments, exact = sample(count, seed, real=real, three=three)
            error = scaled_error(mittag_leffler(*arguments), exact)
            yield (
                f"| {'Three' if three else 'Two'} | {'Real' if real else 'Complex'} | {count:,} "
                f"| {np.nanmedian(error):.0e} | {np.nanmax(error):.1e} | {np.sum(error > 1e-12)} "
                f"| {np.isnan(error).sum()} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few points, two parameters only")
    parser.add_argument("--only", choices=["time", "error"])
    parser.add_argument("--points", type=int, default=2000, help="in each row of the error table")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timed, checked = (50, 50) if options.quick else (100_000, options.points)
    tables = {"time": time_table(timed), "error": error_table(checked, options.seed, options.quick)}
    OUT.mkdir(exist_ok=True)
    for name in [options.only] if options.only else tables:
        text = "\n".join(tables[name]) + "\n"
        print(text)
        (OUT / f"mittag_leffler_{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
