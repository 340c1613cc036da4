"""Seeded random problems with known answers: how the error compares with the tolerance.

Errors are relative to each component's largest value. Nothing here is timed.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np

import fracjax
from benchmarks._families import EXTRAS, FAMILIES
from benchmarks._script import Run, run_script, table

TOLERANCES = (1e-4, 1e-7, 1e-10)
_STEP = 2e-5


def error_ratio(family, seed, rtol):
    """The error as a multiple of the tolerance; NaN if the solve reports a failure."""
    problem, options, exact = FAMILIES[family](np.random.default_rng(seed))
    solution = fracjax.solve(
        *problem, rtol=rtol, throw=False, **options, **EXTRAS.get(problem[0], {})
    )
    largest = np.maximum(np.max(abs(exact), axis=0), np.abs(problem[1])) + 1e-300
    return float(np.max(abs(solution.ys - exact) / largest)) / rtol if solution.success else np.nan


@functools.partial(jax.jit, static_argnums=(0, 1))
def _total(f, rtol, x, numbers, direction, ts, weights):
    """A weighted sum of the outputs, with every number moved by the share x of its direction."""
    y0, operator, args, options = jax.tree.map(lambda a, b: a * (1 + x * b), numbers, direction)
    operator = fracjax.Caputo(1) if getattr(f, "dwells", None) else operator
    ys = fracjax.solve(f, y0, ts, operator, args, rtol=rtol, **options, **EXTRAS.get(f, {})).ys
    return jnp.sum(weights * ys).real


_slope = jax.jit(jax.grad(_total, 2), static_argnums=(0, 1))


def gradient_error(family, seed):
    """The reverse derivative at the default tolerance, less finite differences at a fine one.

    It is along a random relative change of every number, and relative to the larger of the
    derivative and the solution.
    """
    rng = np.random.default_rng(seed)
    (f, y0, ts, operator, args), options, exact = FAMILIES[family](rng)
    numbers = jax.tree.map(np.asarray, (y0, operator, args, options))
    # A number that is exactly 1 is on its limit.
    direction = jax.tree.map(lambda x: rng.uniform(-1, 1, x.shape) * (x != 1), numbers)
    weights = rng.uniform(-1, 1, exact.shape)
    largest = np.maximum(np.max(abs(exact), axis=0), np.abs(y0))
    weights = weights / np.where(largest > 0, largest, np.inf)
    if "breaks" in options:
        direction[3]["breaks"] = [direction[2]["switch"]]
        # Finite differences must not carry the break past an output.
        weights *= abs(ts / args["switch"] - 1) > 100 * _STEP
    given = numbers, direction, ts, weights
    a, b, c, d = (_total(f, 1e-12, x * _STEP, *given) for x in (-2, -1, 1, 2))
    expected = (8 * (c - b) - d + a) / (12 * _STEP)
    return float(abs(_slope(f, 1e-8, 0.0, *given) - expected) / max(abs(expected), 1))


def _row(name, ratios):
    spread = [f"{x:.2g}" for x in np.nanquantile(ratios, [0.5, 0.9, 0.99, 1])]
    return [name, len(ratios), np.isnan(ratios).sum(), *spread]


def _table(families, each, measure, bound):
    """`measure(family, seed)` for `each` seeds of every family. Those above `bound` are named."""
    found, notes = collections.defaultdict(list), []
    for seed in range(each * len(families)):
        family = families[seed % len(families)]
        found[family].append(value := measure(family, seed))
        if not value <= bound:
            outcome = "reported a failure" if np.isnan(value) else f"{value:.3g}"
            notes.append(f"\n\nSeed {seed} ({family}): {outcome}.")
    found["All"] = sum(found.values(), [])
    header = ["Family", "Problems", "Failed", "Median", "90%", "99%", "Worst"]
    return table(header, [_row(*entry) for entry in found.items()]) + "".join(notes)


def sweep(run: Run) -> str:
    if run.quick:
        return _table([*FAMILIES][:1], 4, functools.partial(error_ratio, rtol=1e-7), 1)

    def measure(family, seed):
        return error_ratio(family, seed, TOLERANCES[seed // len(FAMILIES) % len(TOLERANCES)])

    return _table([*FAMILIES], 125, measure, 1)


def gradients(run: Run) -> str:
    if run.quick:
        return _table(["oscillation and growth"], 4, gradient_error, 1e-6)
    return _table([*FAMILIES], 40, gradient_error, 1e-6)


if __name__ == "__main__":
    run_script("reliability", __doc__, {"sweep": sweep, "gradients": gradients})
